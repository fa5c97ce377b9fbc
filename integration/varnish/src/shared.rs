//! What the hooks and the keeper have in common. It lasts as long as the process, however many VCLs
//! come and go, so that no hook can find it gone.

use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;

use crate::account::Account;
use crate::inbox::Inbox;
use crate::log::log;
use crate::report::Report;
use crate::traffic::Signs;
use crate::varnish::registry::Registry;
use crate::varnish::storage::Storage;
use crate::vcls::Vcls;

pub static SHARED: LazyLock<Shared> = LazyLock::new(Shared::new);

pub struct Shared {
    pub accounts: Vec<Account>,
    pub registry: Registry,
    /// Each report comes with the index of its account.
    pub inbox: Inbox<(usize, Report)>,
    pub signs: Signs,
    pub vcls: Vcls,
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
            signs: Signs::default(),
            vcls: Vcls::default(),
            is_attached: AtomicBool::new(false),
        }
    }
}
