//! Opaque identifiers for proxies and origin servers.

use std::fmt;
use std::fs;
use std::hash::Hasher;
use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use siphasher::sip::SipHasher13;

/// Identifies a proxy. It survives a reload or restart, and differs between two proxies that run at
/// the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feeder(u64);

impl Feeder {
    /// `place` is an absolute path that no other proxy on this system uses, such as the main
    /// configuration file. Containers share paths, so the hash also covers the host name, the
    /// network namespace and the inode of the path's directory.
    pub fn at(place: &Path) -> Self {
        let mut hasher = SipHasher13::new();
        hasher.write(place.as_os_str().as_encoded_bytes());
        let host = nix::unistd::gethostname().unwrap_or_default();
        hasher.write(host.as_encoded_bytes());
        for path in place
            .parent()
            .into_iter()
            .chain([Path::new("/proc/self/ns/net")])
        {
            if let Ok(file) = fs::metadata(path) {
                hasher.write_u64(file.dev());
                hasher.write_u64(file.ino());
            }
        }
        Self(hasher.finish())
    }
}

impl fmt::Display for Feeder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The server that an object came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Origin(pub NonZeroU32);

impl Origin {
    /// `None` for an empty name.
    pub fn named(host: &[u8]) -> Option<Self> {
        let digest = SipHasher13::new().hash(host) as u32;
        (!host.is_empty()).then(|| Self(NonZeroU32::new(digest).unwrap_or(NonZeroU32::MIN)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_feeder_outlasts_an_edit_of_its_file_and_differs_from_its_neighbours() {
        let folder = tempfile::tempdir().unwrap();
        let conf = folder.path().join("etc/proxy.conf");
        fs::create_dir(folder.path().join("etc")).unwrap();
        let first = Feeder::at(&conf);
        fs::write(&conf, "edited").unwrap();
        assert_eq!(Feeder::at(&conf), first);
        assert_ne!(Feeder::at(&conf.with_file_name("other.conf")), first);

        // The same path in another file system, as a second container has it.
        fs::rename(folder.path().join("etc"), folder.path().join("first")).unwrap();
        fs::create_dir(folder.path().join("etc")).unwrap();
        assert_ne!(Feeder::at(&conf), first);
    }
}
