//! The hooks that run on Varnish's threads as they fetch, deliver and drop objects. None waits for
//! the controller or the daemon.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_uint, c_void};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use evictd_plugin::{Name, Origin, failpoint};

use super::object::{Object, Worker};
use super::sys;
use crate::account::Account;
use crate::barrier::{always, guard};
use crate::report::{Fetch, Handle, Key, Report, clock, key_of, key_of_pass};
use crate::shared::SHARED;

thread_local! {
    /// Facts about this thread's fetch, from its call of `note_fetch` to its end.
    static NOTE: Cell<Option<Note>> = const { Cell::new(None) };
    /// The id under which this thread's fetch has reported its name.
    static FETCH_ID: Cell<Option<Key>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
struct Note {
    object: Option<Handle>,
    is_background: bool,
    is_revalidation: bool,
    origin: Option<Origin>,
    /// The overdraft limit, if the fetch's own VCL sets one.
    overdraft_bytes: Option<u64>,
}

struct Methods(sys::vmod_priv_methods);

// SAFETY: constants.
unsafe impl Sync for Methods {}

static FETCH_CALLBACKS: Methods = Methods(sys::vmod_priv_methods {
    magic: sys::VMOD_PRIV_METHODS_MAGIC,
    type_: c"evictd".as_ptr(),
    fini: Some(fetch_ended),
});

/// The index of the account that also counts the requests that belong to no storage.
const FIRST_ACCOUNT: usize = 0;

fn account_of(object: Object) -> Option<(usize, &'static Account)> {
    let mut accounts = SHARED.accounts.iter().enumerate();
    accounts.find(|(_, account)| account.storage.holds(object))
}

/// How far the fetch on this thread may take a storage over its size.
pub fn overdraft_of_fetch() -> u64 {
    let limit = |note: Note| {
        note.overdraft_bytes
            .unwrap_or(SHARED.vcls.overdraft_bytes())
    };
    NOTE.get().map_or(0, limit)
}

/// Has [`fetch_ended`] called at the end of the fetch of `ctx`, and returns that fetch.
unsafe fn hook_end_of_fetch(ctx: *const sys::vrt_ctx) -> Option<*mut sys::busyobj> {
    unsafe {
        let fetch = Some((*ctx).bo).filter(|fetch| !fetch.is_null())?;
        let slot = sys::VRT_priv_task(ctx, (&raw const FETCH_CALLBACKS).cast()).as_mut()?;
        // Varnish calls back only for a slot that holds something.
        (slot.priv_, slot.methods) = (fetch.cast(), &FETCH_CALLBACKS.0);
        Some(fetch)
    }
}

/// Reports the name of a fetch, once. In `vcl_backend_fetch` the request is still as it was hashed.
#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_note_request(ctx: *const sys::vrt_ctx) {
    // SAFETY: Varnish passes the context of a running subroutine.
    guard(|| unsafe {
        if FETCH_ID.get().is_none()
            && let Some(id) = SHARED.naming.new_fetch()
            && let Some(fetch) = hook_end_of_fetch(ctx)
            && sys::VRT_r_bereq_uncacheable(ctx) == 0
        {
            let name = name_of((*fetch).bereq, sys::VRT_r_bereq_url(ctx));
            if (SHARED.inbox).offer((FIRST_ACCOUNT, Report::FetchBegan { id, name })) {
                FETCH_ID.set(Some(id));
            }
        }
    });
}

/// `vcl` is the VCL's private data, whose `len` holds its overdraft limit.
#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_note_fetch(ctx: *const sys::vrt_ctx, vcl: *mut sys::vmod_priv) {
    // SAFETY: Varnish passes the context of a running subroutine, whose fetch holds its object.
    guard(|| unsafe {
        let Some(fetch) = hook_end_of_fetch(ctx) else {
            return;
        };
        // After a rollback, or with the VCL of an earlier release, the name is still to be reported.
        vmod_note_request(ctx);
        let backend = sys::VRT_BACKEND_string(sys::VRT_r_bereq_backend(ctx));
        NOTE.set(Some(Note {
            object: Object::new((*fetch).fetch_objcore).map(Object::handle),
            is_background: sys::VRT_r_bereq_is_bgfetch(ctx) != 0,
            is_revalidation: sys::VRT_r_beresp_was_304(ctx) != 0,
            origin: Origin::named(&[bytes_of(backend), host_of((*fetch).bereq)].join(&b' ')),
            overdraft_bytes: (*vcl).len.try_into().ok(),
        }));
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_note_delivery(ctx: *const sys::vrt_ctx) {
    // SAFETY: in `vcl_deliver` the request holds its object.
    guard(|| unsafe {
        if (*ctx).method != sys::VCL_MET_DELIVER {
            return;
        }
        SHARED.activity.delivery.set();
        let request = (*ctx).req;
        let Some(object) = Object::new((*request).objcore).filter(|_| sys::VRT_r_obj_hits(ctx) > 0)
        else {
            return;
        };
        SHARED.activity.hit.set();
        failpoint("hit");
        let worker = Worker((*request).wrk);
        let length = object.body_length(&worker);
        SHARED.inbox.offer(match account_of(object) {
            Some((index, _)) => {
                let key = object.key();
                if SHARED.naming.wants_name_of_hit(&key) {
                    let name = name_of((*request).http, sys::VRT_r_req_url(ctx));
                    SHARED.inbox.offer((index, Report::Name { key, name }));
                }
                let hit = Report::Hit {
                    key,
                    handle: object.handle(),
                    length,
                };
                (index, hit)
            }
            // The object is in no governed storage, as in Transient. The request still counts,
            // since a gain is a share of all requests.
            None => {
                let miss = Report::Miss {
                    key: key_of_pass(&(*request).digest),
                    bytes: length.unwrap_or(0),
                    has_failed: false,
                };
                (FIRST_ACCOUNT, miss)
            }
        });
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_note_purge(ctx: *const sys::vrt_ctx) {
    // SAFETY: in `vcl_purge` the request has its hash.
    guard(|| unsafe {
        if (*ctx).method == sys::VCL_MET_PURGE {
            let key = key_of(&(*(*ctx).req).digest, &[]);
            SHARED.inbox.offer((FIRST_ACCOUNT, Report::Purge { key }));
        }
    });
}

/// Varnish calls it when the fetch ends, and at a rollback.
unsafe extern "C" fn fetch_ended(_: *const sys::vrt_ctx, fetch: *mut c_void) {
    if let Some(note) = NOTE.take()
        && SHARED.is_attached.load(Relaxed)
    {
        // SAFETY: it is the fetch that `note_fetch` has put there, and runs on this thread.
        guard(|| unsafe { report_fetch(fetch.cast(), note) });
    }
    if let Some(id) = FETCH_ID.take().filter(|_| SHARED.is_attached.load(Relaxed)) {
        guard(|| {
            SHARED
                .inbox
                .push((FIRST_ACCOUNT, Report::FetchEnded { id }))
        });
    }
}

unsafe fn report_fetch(fetch: *mut sys::busyobj, note: Note) {
    // SAFETY: the fetch still holds its object and the stale one, which keeps LRU from freeing them.
    unsafe {
        let core = (*fetch).fetch_objcore;
        let state = (*(*core).boc).state;
        let Some(object) = Object::new(core).filter(|_| state >= sys::BOS_FINISHED) else {
            return;
        };
        let worker = Worker((*fetch).wrk);
        let is_whole = state == sys::BOS_FINISHED;
        let has_failed = sys::http_GetStatus((*fetch).beresp) >= 500;
        let bytes = (*fetch).acct.beresp_bodybytes;
        let stale = Object::new((*fetch).stale_oc)
            .and_then(|stale| Some((account_of(stale)?.0, stale.key(), stale)));
        let mut place = None;
        if let Some((index, account)) =
            account_of(object).filter(|_| is_whole && object.is_cached())
        {
            failpoint("store");
            let mut stored = object.describe(&worker);
            if !note.is_revalidation {
                // This differs from the stored length if Varnish compresses or decompresses the
                // body.
                stored.origin_bytes = bytes;
            }
            let facts = Fetch {
                is_background: note.is_background,
                is_revalidation: note.is_revalidation,
                has_failed,
                answered_at: (*fetch).t_resp.max(object.lifetime().born_at),
                latency_ms: (((*fetch).t_prev - (*fetch).t_first) * 1000.0).max(0.0) as f32,
                origin: note.origin,
                lifetime: object.lifetime(),
                id: FETCH_ID.get(),
            };
            let report = (index, Report::Store(Box::new((stored, facts))));
            if (SHARED.registry).register(object, || SHARED.inbox.offer(report)) {
                place = Some((index, stored.key));
            }
            if account.count_store(stored.size) {
                SHARED.inbox.wake();
            }
        }
        if place.is_none() && !note.is_background {
            // A cache that had kept a copy could have served it in place of an error, or of a reply
            // that broke off.
            let is_pass = object.is_private() || is_whole && !has_failed;
            let key = match stale {
                _ if is_pass => key_of_pass(&(*fetch).digest),
                Some((_, key, _)) => key,
                None => key_of(&(*fetch).digest, &[]),
            };
            let miss = Report::Miss {
                key,
                bytes,
                has_failed,
            };
            SHARED.inbox.offer((FIRST_ACCOUNT, miss));
        }
        if let Some((index, key, stale)) = stale
            && is_whole
            && !stale.is_cached()
            && place != Some((index, key))
        {
            let handle = stale.handle();
            (SHARED.inbox).offer((index, Report::Replacement { key, handle }));
        }
    }
}

/// Called by Varnish when an object becomes visible to lookups, and when it is about to be dropped.
pub unsafe extern "C" fn object_event(
    _: *mut sys::worker,
    _: *mut c_void,
    core: *mut sys::objcore,
    event: c_uint,
) {
    // SAFETY: the caller holds a reference.
    let Some(object) = (unsafe { Object::new(core) }) else {
        return;
    };
    let Some((index, _)) = account_of(object) else {
        return;
    };
    if event == sys::OEV_INSERT {
        // Varnish sends this event on the fetch's own thread.
        match NOTE.get().filter(|it| it.object == Some(object.handle())) {
            None => SHARED.activity.unnoted_store.set(),
            Some(note) if !note.is_background => SHARED.activity.store.set(),
            Some(_) => {}
        }
        return;
    }
    // Runs even after a panic, since the controller may still rely on the registry.
    always(|| {
        if let Some(key) = SHARED.registry.unregister(object) {
            failpoint("departure");
            let report = Report::Departure {
                key,
                handle: object.handle(),
                at: clock(),
                // SAFETY: the object was in the registry.
                victim_since: unsafe { object.looks_evicted() }.then(|| object.moved_at()),
            };
            SHARED.inbox.push((index, report));
        }
    });
}

/// An object's name: the Host header and the URL of the request for it.
unsafe fn name_of(request: *mut sys::http, url: *const c_char) -> Name {
    unsafe { Name::new(&[host_of(request), bytes_of(url)].concat()) }
}

unsafe fn host_of<'a>(request: *mut sys::http) -> &'a [u8] {
    let mut host = ptr::null();
    unsafe {
        sys::http_GetHdr(request, c"\x05Host:".as_ptr().cast(), &mut host);
        bytes_of(host)
    }
}

unsafe fn bytes_of<'a>(text: *const c_char) -> &'a [u8] {
    match text.is_null() {
        true => &[],
        false => unsafe { CStr::from_ptr(text) }.to_bytes(),
    }
}
