//! The settings of the warm VCLs that import the module. Those of the one in use count: another may
//! be loaded only to see whether it compiles.

use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::barrier::lock;

/// How far a malloc storage may go over its size, unless the VCL calls `set_overdraft`.
const DEFAULT_OVERDRAFT_BYTES: u64 = 64 << 20;

pub struct Vcl {
    pub address: usize,
    pub mode_file: PathBuf,
    /// `None` if it does not call `set_overdraft`.
    pub overdraft_bytes: Option<u64>,
}

#[derive(Default)]
struct State {
    warm: Vec<Vcl>,
    /// The mode file of the first VCL that has been in use.
    mode_file: Option<PathBuf>,
}

#[derive(Default)]
pub struct Vcls {
    state: Mutex<State>,
    overdraft_bytes: AtomicU64,
}

impl Vcls {
    pub fn add(&self, vcl: Vcl) {
        lock(&self.state).warm.push(vcl);
    }

    /// Removes a VCL, and says whether it was the last.
    pub fn remove(&self, address: usize) -> bool {
        let mut state = lock(&self.state);
        state.warm.retain(|vcl| vcl.address != address);
        if state.warm.is_empty() {
            state.mode_file = None;
        }
        state.warm.is_empty()
    }

    /// Applies the settings of the VCL at `in_use`, and returns the mode file.
    pub fn follow(&self, in_use: usize) -> Option<PathBuf> {
        let State { warm, mode_file } = &mut *lock(&self.state);
        let vcl = warm.iter().find(|vcl| vcl.address == in_use);
        let limit = vcl.and_then(|vcl| vcl.overdraft_bytes);
        (self.overdraft_bytes).store(limit.unwrap_or(DEFAULT_OVERDRAFT_BYTES), Relaxed);
        if mode_file.is_none() {
            *mode_file = vcl.map(|vcl| vcl.mode_file.clone());
        }
        (mode_file.clone()).or_else(|| Some(warm.first()?.mode_file.clone()))
    }

    /// The overdraft limit for a VCL that sets none of its own, such as one behind a label.
    pub fn overdraft_bytes(&self) -> u64 {
        self.overdraft_bytes.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vcl_that_is_not_in_use_decides_nothing_once_another_is() {
        let vcls = Vcls::default();
        for (address, folder, overdraft_bytes) in [(1, "/tmp", None), (2, "/etc", Some(0))] {
            vcls.add(Vcl {
                address,
                mode_file: folder.into(),
                overdraft_bytes,
            });
        }
        let after = |in_use| (vcls.follow(in_use).unwrap(), vcls.overdraft_bytes());
        assert_eq!(after(9), ("/tmp".into(), DEFAULT_OVERDRAFT_BYTES));
        assert_eq!(after(2), ("/etc".into(), 0));
        assert_eq!(after(1), ("/etc".into(), DEFAULT_OVERDRAFT_BYTES));
        assert_eq!([1, 2].map(|address| vcls.remove(address)), [false, true]);
    }
}
