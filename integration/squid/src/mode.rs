//! The operator's switch: one word in `evictd.mode`, beside squid.conf.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// evictd chooses the victims.
    Govern,
    /// Squid does, and evictd is told what happens.
    Watch,
    /// Squid does, and evictd is told nothing.
    Off,
}

impl Mode {
    /// No file means `Govern`. `None` if there is no telling just now: the file may be in the middle
    /// of being written, or Squid may have used up its descriptors.
    pub fn read(path: &Path) -> Result<Option<Self>, String> {
        let mut word = String::new();
        match File::open(path).and_then(|file| file.take(64).read_to_string(&mut word)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(Self::Govern)),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                Ok(None)
            }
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
