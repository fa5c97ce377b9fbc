//! The hooks in a worker: they see hits and stores, of subrequests too, and push them into the ring.

use std::ffi::c_void;
use std::iter::successors;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use evictd_plugin::{Barrier, Digest, failpoint};
use ngx::ffi::{
    NGX_ERROR, ngx_http_request_t, ngx_http_top_header_filter, ngx_http_upstream_t, ngx_int_t,
    ngx_pool_cleanup_add,
};

use super::log::{self, Level};
use super::memory::Generation;
use super::request::{Request, Source};
use super::zone::Zone;
use crate::record::{Outcome, Record};
use crate::ring::Ring;

type RawRequest = *mut ngx_http_request_t;
type HeaderFilter = unsafe extern "C" fn(RawRequest) -> ngx_int_t;
type Finalizer = unsafe extern "C" fn(RawRequest, ngx_int_t);

struct Worker {
    /// In the order of their addresses.
    zones: Vec<(Zone, &'static Ring)>,
    generation: &'static Generation,
    next_filter: HeaderFilter,
}

static WORKER: OnceLock<Worker> = OnceLock::new();
static BARRIER: Barrier = Barrier::new();

/// Puts the module at the head of this process's header filters.
pub unsafe fn install(mut zones: Vec<(Zone, &'static Ring)>, generation: &'static Generation) {
    zones.sort_by_key(|(zone, _)| zone.as_ptr());
    unsafe {
        if let Some(next_filter) = ngx_http_top_header_filter
            && WORKER
                .set(Worker {
                    zones,
                    generation,
                    next_filter,
                })
                .is_ok()
        {
            ngx_http_top_header_filter = Some(header_filter);
        }
    }
}

/// Runs `work`, catching any panic, if the request has done a lookup in one of the zones.
#[inline]
unsafe fn guarded<T>(
    request: RawRequest,
    work: impl FnOnce(Request, &Zone, &Ring) -> Option<T>,
) -> Option<T> {
    const FAILED: &str = "the module has met a bug of its own; this worker reports nothing more";
    let Worker {
        zones, generation, ..
    } = WORKER.get()?;
    let work = || {
        let request = unsafe { Request::new(request) }?;
        let at = zones.binary_search_by_key(&request.zone(), |(zone, _)| zone.as_ptr());
        let (zone, ring) = &zones[at.ok()?];
        work(request, zone, ring)
    };
    let on_panic = || {
        generation.has_worker_panicked.store(true, Relaxed);
        log::write(Level::Error, FAILED);
    };
    BARRIER.run(work, on_panic)?
}

unsafe extern "C" fn header_filter(raw: RawRequest) -> ngx_int_t {
    let Some(worker) = WORKER.get() else {
        return NGX_ERROR as ngx_int_t;
    };
    unsafe {
        let source = guarded(raw, |request, _, ring| {
            (!request.is_replaced()).then(|| report_header(request, ring))
        });
        match source {
            Some(Source::Origin) => drop(hook_end_of_fetch(raw)),
            Some(Source::Unknown) => worker.generation.misreads_requests.store(true, Relaxed),
            _ => {}
        }
        let outcome = (worker.next_filter)(raw);
        if source == Some(Source::Cache) {
            guarded(raw, |request, _, ring| {
                request.hit().map(|it| ring.push(it))
            });
        }
        outcome
    }
}

/// Reports what is known before the reply is sent.
fn report_header(request: Request, ring: &Ring) -> Source {
    let source = request.source();
    match source {
        Source::Cache | Source::Origin => request.lookup_records().for_each(|it| ring.push(it)),
        Source::Nginx => {
            (request.lookup_records().chain(request.miss())).for_each(|it| ring.push(it))
        }
        Source::OtherModule | Source::Unknown => {}
    }
    source
}

/// The finalizer that [`finalize`] replaced. It is kept in the pool's cleanup list, because a
/// module's context does not survive an internal redirect.
struct Replaced {
    upstream: *mut ngx_http_upstream_t,
    finalizer: Finalizer,
    /// The key under which the fetch was announced with its name, if it was.
    announced: Option<Digest>,
}

unsafe extern "C" fn mark_as_replaced(_: *mut c_void) {}

/// Hooks the upstream's finalizer, which nginx calls right after it has stored the file, however
/// slow the client is.
unsafe fn hook_end_of_fetch(request: RawRequest) -> Option<()> {
    unsafe {
        let upstream = (*request).upstream;
        let finalizer = (*upstream).finalize_request?;
        if ptr::fn_addr_eq(finalizer, finalize as Finalizer) {
            return None;
        }
        let cleanup = ngx_pool_cleanup_add((*request).pool, size_of::<Replaced>()).as_mut()?;
        cleanup.data.cast::<Replaced>().write(Replaced {
            upstream,
            finalizer,
            announced: guarded(request, announce_fetch),
        });
        cleanup.handler = Some(mark_as_replaced);
        (*upstream).finalize_request = Some(finalize);
    }
    Some(())
}

unsafe extern "C" fn finalize(request: RawRequest, code: ngx_int_t) {
    type Handler = unsafe extern "C" fn(*mut c_void);
    unsafe {
        guarded(request, report_fetch);
        let newest = (*request).pool.as_ref().and_then(|it| it.cleanup.as_ref());
        let replaced = successors(newest, |cleanup| cleanup.next.as_ref())
            .filter(|it| {
                (it.handler).is_some_and(|it| ptr::fn_addr_eq(it, mark_as_replaced as Handler))
            })
            .map(|cleanup| &*cleanup.data.cast::<Replaced>())
            .find(|replaced| replaced.upstream == (*request).upstream);
        if let Some(replaced) = replaced {
            if let Some(key) = replaced.announced {
                let ended = Record::new(key, Outcome::FetchEnded);
                guarded(request, |_, _, ring| {
                    ring.push(ended);
                    Some(())
                });
            }
            (replaced.finalizer)(request, code);
        }
    }
}

fn announce_fetch(request: Request, _: &Zone, ring: &Ring) -> Option<Digest> {
    let name = (ring.wants_names.load(Relaxed)).then(|| request.name_to_store())??;
    Record::of_fetch(request.key(), &name).for_each(|record| ring.push(record));
    Some(request.key())
}

fn report_fetch(request: Request, zone: &Zone, ring: &Ring) -> Option<()> {
    let stored = request.store().and_then(|record| {
        // The request has released its node, so look the node up again.
        let zone = zone.lock();
        failpoint("store");
        let size = zone.find(&record.key)?.file_bytes?;
        Some(Record { size, ..record })
    });
    if stored.is_some() && request.is_bypass() {
        ring.push(Record::new(request.key(), Outcome::Bypassed));
    }
    ring.push(stored.or_else(|| request.miss())?);
    Some(())
}
