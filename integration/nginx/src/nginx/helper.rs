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

/// What is returned where there is nothing to do.
const IDLE_MS: ngx_msec_t = 1000;
/// How often a manager tries for the lock of its folder.
const LOCK_RETRY: Duration = Duration::from_millis(10);
/// For this long the lock is taken to be with the manager from before a reload, which is about to
/// end, and nothing is evicted. After it nginx's own manager runs.
const HANDOVER: Duration = Duration::from_secs(1);

struct Helper {
    posts: Vec<Post>,
    mode_file: PathBuf,
    generation: &'static Generation,
}

struct Post {
    zone: Zone,
    shared: &'static Shared,
    barrier: Barrier,
    turn: Mutex<Turn>,
}

struct Turn {
    /// Started at the first call, which the loader's process never makes.
    manager: Option<Manager>,
    due: Instant,
    lock: FolderLock,
    /// Since when another process has had the lock.
    locked_out_since: Option<Instant>,
    has_said_so: bool,
}

static HELPER: OnceLock<Helper> = OnceLock::new();

/// Takes the place of each zone's manager in this process.
pub unsafe fn install(
    zones: Vec<(Zone, &'static Shared)>,
    mode_file: PathBuf,
    generation: &'static Generation,
) {
    let post = |(zone, shared)| Post {
        zone,
        shared,
        barrier: Barrier::new(),
        turn: Mutex::new(Turn {
            manager: None,
            due: Instant::now(),
            lock: FolderLock::default(),
            locked_out_since: None,
            has_said_so: false,
        }),
    };
    let helper = HELPER.get_or_init(|| Helper {
        posts: zones.into_iter().map(post).collect(),
        mode_file,
        generation,
    });
    for post in &helper.posts {
        unsafe { (*(*post.zone.as_ptr()).path).manager = Some(manage) };
    }
}

/// Returns the milliseconds until it wants to be called again.
unsafe extern "C" fn manage(cache: *mut c_void) -> ngx_msec_t {
    let Some(helper) = HELPER.get() else {
        return IDLE_MS;
    };
    let mut posts = helper.posts.iter();
    let Some(post) = posts.find(|post| post.zone.as_ptr() == cache.cast()) else {
        return IDLE_MS;
    };
    let Ok(mut turn) = post.turn.lock() else {
        return IDLE_MS;
    };
    if helper.generation.is_retired.load(Relaxed) {
        turn.lock = FolderLock::default();
        return IDLE_MS;
    }
    // nginx calls the managers of all zones whenever one of them is due.
    if turn.due <= Instant::now() {
        let pause = match turn.lock.hold(post.zone.folder()) {
            true => post.tick(helper, &mut turn),
            false => Some(post.wait_for_lock(&mut turn)),
        };
        let pause = pause.unwrap_or_else(|| {
            turn.manager = None;
            post.zone.run_stock_manager()
        });
        turn.due = Instant::now() + pause;
    }
    let pause = turn.due.saturating_duration_since(Instant::now());
    pause.as_micros().div_ceil(1000) as ngx_msec_t
}

impl Post {
    /// `None` if the zone is left to nginx's own manager.
    fn tick(&self, helper: &Helper, turn: &mut Turn) -> Option<Duration> {
        (turn.locked_out_since, turn.has_said_so) = (None, false);
        let manager = &mut turn.manager;
        let complain = |why: &str| self.say(Level::Error, why);
        let work = || {
            if manager.is_none() {
                *manager = Manager::start(self.zone, self.shared, helper.mode_file.clone())
                    .inspect_err(|error| complain(&format!("the module cannot start: {error}")))
                    .ok();
            }
            let is_retired = || helper.generation.is_retired.load(Relaxed);
            Some(manager.as_mut()?.tick(helper.fault(), is_retired))
        };
        let on_panic = || complain("the module has met a bug of its own, and needs a reload");
        self.barrier.run(work, on_panic)?
    }

    fn wait_for_lock(&self, turn: &mut Turn) -> Duration {
        turn.manager = None;
        if (turn.locked_out_since.get_or_insert_with(Instant::now)).elapsed() < HANDOVER {
            return LOCK_RETRY;
        }
        if !std::mem::replace(&mut turn.has_said_so, true) {
            let why = "another nginx has the same folder, as during an upgrade of the binary, and \
                       evictd hears that one until it ends";
            self.say(Level::Warn, why);
        }
        self.zone.run_stock_manager().min(HANDOVER)
    }

    fn say(&self, level: Level, why: &str) {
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
