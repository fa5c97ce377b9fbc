//! The hook in the cache manager process, which nginx calls for each zone in turn.

use std::ffi::c_void;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use evictd_plugin::Barrier;
use ngx::ffi::ngx_msec_t;

use super::log::{self, Level};
use super::memory::Generation;
use super::zone::Zone;
use crate::folder_lock::FolderLock;
use crate::manager::{Manager, Shared};

/// Milliseconds until nginx calls again, for a zone with nothing to do.
const IDLE_MS: ngx_msec_t = 1000;
/// How often a manager tries for the lock of its folder.
const LOCK_RETRY: Duration = Duration::from_millis(10);
/// How long a manager waits for the folder's lock, evicting nothing, since the holder is probably
/// the manager from before a reload. After that, nginx's own manager runs.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);

struct Helper {
    zones: Vec<ManagedZone>,
    mode_file: PathBuf,
    generation: &'static Generation,
}

/// A zone whose manager the module has replaced.
struct ManagedZone {
    zone: Zone,
    shared: &'static Shared,
    barrier: Barrier,
    state: Mutex<ManagerState>,
}

struct ManagerState {
    /// Started at the first call, which the loader's process never makes.
    manager: Option<Manager>,
    due: Instant,
    lock: FolderLock,
    /// Since when another process has had the lock.
    locked_out_since: Option<Instant>,
    has_warned: bool,
}

static HELPER: OnceLock<Helper> = OnceLock::new();

/// Replaces each zone's manager function in this process.
pub unsafe fn install(
    zones: Vec<(Zone, &'static Shared)>,
    mode_file: PathBuf,
    generation: &'static Generation,
) {
    let managed = |(zone, shared)| ManagedZone {
        zone,
        shared,
        barrier: Barrier::new(),
        state: Mutex::new(ManagerState {
            manager: None,
            due: Instant::now(),
            lock: FolderLock::default(),
            locked_out_since: None,
            has_warned: false,
        }),
    };
    let helper = HELPER.get_or_init(|| Helper {
        zones: zones.into_iter().map(managed).collect(),
        mode_file,
        generation,
    });
    for managed in &helper.zones {
        unsafe { (*(*managed.zone.as_ptr()).path).manager = Some(manage) };
    }
}

/// Returns the milliseconds until it wants to be called again.
unsafe extern "C" fn manage(cache: *mut c_void) -> ngx_msec_t {
    let Some(helper) = HELPER.get() else {
        return IDLE_MS;
    };
    let mut zones = helper.zones.iter();
    let Some(managed) = zones.find(|managed| managed.zone.as_ptr() == cache.cast()) else {
        return IDLE_MS;
    };
    let Ok(mut state) = managed.state.lock() else {
        return IDLE_MS;
    };
    if helper.generation.is_retired.load(Relaxed) {
        state.lock = FolderLock::default();
        return IDLE_MS;
    }
    // nginx calls the managers of all zones whenever one of them is due.
    if state.due <= Instant::now() {
        let pause = match state.lock.hold(managed.zone.folder()) {
            true => managed.tick(helper, &mut state),
            false => Some(managed.wait_for_lock(&mut state)),
        };
        let pause = pause.unwrap_or_else(|| {
            state.manager = None;
            managed.zone.run_stock_manager()
        });
        state.due = Instant::now() + pause;
    }
    let pause = state.due.saturating_duration_since(Instant::now());
    pause.as_micros().div_ceil(1000) as ngx_msec_t
}

impl ManagedZone {
    /// `None` if the zone is left to nginx's own manager.
    fn tick(&self, helper: &Helper, state: &mut ManagerState) -> Option<Duration> {
        (state.locked_out_since, state.has_warned) = (None, false);
        let manager = &mut state.manager;
        let log_error = |why: &str| self.log(Level::Error, why);
        let work = || {
            if manager.is_none() {
                *manager = Manager::start(self.zone, self.shared, helper.mode_file.clone())
                    .inspect_err(|error| log_error(&format!("the module cannot start: {error}")))
                    .ok();
            }
            let is_retired = || helper.generation.is_retired.load(Relaxed);
            Some(manager.as_mut()?.tick(helper.fault(), is_retired))
        };
        let on_panic = || log_error("the module has met a bug of its own, and needs a reload");
        self.barrier.run(work, on_panic)?
    }

    fn wait_for_lock(&self, state: &mut ManagerState) -> Duration {
        state.manager = None;
        if (state.locked_out_since.get_or_insert_with(Instant::now)).elapsed() < HANDOVER_TIMEOUT {
            return LOCK_RETRY;
        }
        if !std::mem::replace(&mut state.has_warned, true) {
            let why = "another nginx has the same folder, as during an upgrade of the binary, and \
                       it reports to evictd until it ends";
            self.log(Level::Warn, why);
        }
        self.zone.run_stock_manager().min(HANDOVER_TIMEOUT)
    }

    fn log(&self, level: Level, why: &str) {
        let zone = self.zone.name().escape_ascii();
        log::write(level, &format!("zone {zone}: {why}; nginx evicts by LRU"));
    }
}

impl Helper {
    /// Why the workers' records cannot be trusted, if they cannot.
    fn fault(&self) -> Option<&'static str> {
        if self.generation.misreads_requests.load(Relaxed) {
            Some(
                "the module misreads this nginx's requests; build it against this nginx's own source",
            )
        } else if self.generation.has_worker_panicked.load(Relaxed) {
            Some("a worker has stopped reporting; reload nginx")
        } else {
            None
        }
    }
}
