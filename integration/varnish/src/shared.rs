//! The state that the hooks share with the controller. It lives as long as the process, however
//! many VCLs come and go, so a hook can always use it.

use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;

use crate::account::Account;
use crate::cross_check::Activity;
use crate::inbox::Inbox;
use crate::log::log;
use crate::naming::Naming;
use crate::report::Report;
use crate::varnish::registry::Registry;
use crate::varnish::storage::Storage;
use crate::vcls::Vcls;

pub static SHARED: LazyLock<Shared> = LazyLock::new(Shared::new);

pub struct Shared {
    pub accounts: Vec<Account>,
    pub registry: Registry,
    /// Each report comes with the index of its account.
    pub inbox: Inbox<(usize, Report)>,
    pub activity: Activity,
    pub vcls: Vcls,
    pub naming: Naming,
    pub is_attached: AtomicBool,
}

impl Shared {
    fn new() -> Self {
        let governable = Storage::all().filter_map(|storage| {
            storage
                .inspect_err(|why| log(&format!("WARNING: {why}, and is left alone")))
                .ok()
        });
        Self {
            accounts: governable.map(Account::new).collect(),
            registry: Registry::new(),
            inbox: Inbox::new(),
            activity: Activity::default(),
            vcls: Vcls::default(),
            naming: Naming::new(),
            is_attached: AtomicBool::new(false),
        }
    }
}
