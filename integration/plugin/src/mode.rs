//! The operator's choice of mode: one word in `evictd.mode`, beside the proxy's configuration.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use nix::libc::{EMFILE, ENFILE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// evictd chooses the victims.
    Govern,
    /// The proxy chooses the victims, and evictd receives its events.
    Watch,
    /// The proxy chooses the victims, and evictd receives nothing.
    Off,
}

impl Mode {
    /// A missing file means `Govern`. Returns `None` if the mode is unknown for now: the file is
    /// empty because it is being written, or the proxy is out of file descriptors.
    pub(crate) fn read(path: &Path) -> Result<Option<Self>, String> {
        let mut word = String::new();
        match File::open(path).and_then(|file| file.take(64).read_to_string(&mut word)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(Self::Govern)),
            Err(error) if matches!(error.raw_os_error(), Some(EMFILE | ENFILE)) => Ok(None),
            Err(error) => Err(format!("cannot read {}: {error}", path.display())),
            Ok(_) => match word.trim().to_ascii_lowercase().as_str() {
                "" => Ok(None),
                "govern" => Ok(Some(Self::Govern)),
                "watch" => Ok(Some(Self::Watch)),
                "off" => Ok(Some(Self::Off)),
                other => Err(format!(
                    "{} says {other:?}, not govern, watch or off",
                    path.display()
                )),
            },
        }
    }
}
