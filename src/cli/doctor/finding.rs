//! One line of the doctor's report, with its fix.

use std::fmt;

use super::processes::is_in_container;

#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Ok,
    Warn,
    /// evictd cannot do its job.
    Fail,
}

pub struct Finding {
    pub level: Level,
    text: String,
    fix: Option<String>,
}

impl Finding {
    pub fn new(level: Level, text: impl Into<String>) -> Self {
        Self {
            level,
            text: text.into(),
            fix: None,
        }
    }

    pub fn ok(text: impl Into<String>) -> Self {
        Self::new(Level::Ok, text)
    }

    pub fn warn(text: impl Into<String>) -> Self {
        Self::new(Level::Warn, text)
    }

    pub fn fail(text: impl Into<String>) -> Self {
        Self::new(Level::Fail, text)
    }

    pub fn fix(self, fix: impl Into<String>) -> Self {
        Self {
            fix: Some(fix.into()),
            ..self
        }
    }

    /// Replaces the fix in a container, which has no systemd and keeps no change to its files.
    pub fn fix_in_container(self, fix: impl Into<String>) -> Self {
        match is_in_container() {
            true => self.fix(fix),
            false => self,
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warn => "warn",
            Level::Fail => "FAIL",
        };
        // Strip control characters: some of the text comes from other users' command lines and
        // logs.
        let plain = |text: &str| text.replace(char::is_control, " ");
        writeln!(f, "{level:<6}{}", plain(&self.text))?;
        self.fix
            .iter()
            .try_for_each(|fix| writeln!(f, "      fix: {}", plain(fix)))
    }
}
