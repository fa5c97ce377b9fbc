//! The checks that nginx and Varnish share: whether evictd's module is loaded and connected.

use std::path::{Path, PathBuf};

use super::finding::Finding;
use super::processes::Process;
use super::proxy::{Admission, Fed, obstacle};
use super::tail::tail;
use crate::daemon::report::Report;

pub struct Host<'a> {
    pub name: &'static str,
    /// The process in which the module talks to the daemon.
    pub process: &'a Process,
    pub is_loaded: bool,
    pub mode_file: PathBuf,
    /// Instructions for loading the module.
    pub loading: String,
    /// The line of configuration that loads it.
    pub line: &'static str,
    /// The module's last log line, or where to find it.
    pub log: String,
    pub admission: Admission,
}

impl Host<'_> {
    pub fn examine(&self, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
        let (fed, stem) = (Fed::of(report), self.name.to_lowercase());
        if let Some(adapter) = fed.by_adapter(&stem).filter(|_| !self.is_loaded) {
            return vec![adapter];
        }
        let level = fed.level();
        let obstacle = socket
            .and_then(|socket| obstacle(self.name, self.process, socket, level, self.admission));
        let (name, mode_file) = (self.name, self.mode_file.display());
        let state = match tail(&self.mode_file).trim().to_lowercase().as_str() {
            _ if !self.is_loaded => {
                Finding::new(level, format!("{name} has not loaded the module"))
                    .fix(&self.loading)
                    .fix_in_container(format!(
                        "add `{}` to its configuration, ahead of your own settings, and reload",
                        self.line
                    ))
            }
            "off" => Finding::warn(format!("the module is switched off by {mode_file}"))
                .fix("delete that file, or write govern or watch into it"),
            word if !["", "govern", "watch"].contains(&word) => Finding::fail(format!(
                "{mode_file} is not understood, so the module is off"
            ))
            .fix("write govern, watch or off into it"),
            _ if report.is_none() || obstacle.is_some() => Finding::ok("the module is loaded"),
            _ if fed.by_plugin(&stem) => Finding::ok("the module is loaded and connected"),
            _ => Finding::new(level, "the module is loaded, but not connected")
                .fix(format!(
                    "see that {name} is given the same socket; {}",
                    self.log
                ))
                .fix_in_container(format!(
                    "see that {name} is given the same socket; the container's log has the reason"
                )),
        };
        [state].into_iter().chain(obstacle).collect()
    }
}
