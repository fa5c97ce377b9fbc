//! Measures the offsets from an entry to the times of its fetch. Squid follows them when it dates
//! an entry, because it backdates the entry by the origin's response time.

use std::mem;

use super::scratch::{Scratch, offsets};
use super::survey::{Survey, require};
use crate::squid::policy::This;
use crate::squid::symbols::symbols;

symbols! {
    struct Calls {
        now: *mut libc::timeval = c"current_time";
        set_dates: unsafe extern "C" fn(This) = c"_ZN10StoreEntry13timestampsSetEv";
        note_write: unsafe extern "C" fn(This) = c"_ZN17HierarchyLogEntry13notePeerWriteEv";
        note_read: unsafe extern "C" fn(This) = c"_ZN17HierarchyLogEntry12notePeerReadEv";
        response_time: unsafe extern "C" fn(This, *mut libc::timeval) -> bool
            = c"_ZN17HierarchyLogEntry16peerResponseTimeER7timeval";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let calls = Calls::find()?;
    unsafe {
        let (entry, mem) = (Scratch::entry()?, Scratch::mem()?);
        entry.set(survey.layout.get("entry_mem_obj")?, mem.0);
        // The seconds by which Squid backdates the entry when `request` is at offset `at` of its
        // `MemObject`.
        let set_back = |at: usize, request: Scratch| {
            (calls.set_dates)(entry.0);
            let dates =
                entry.changed_by::<i64>(|| mem.with(at, request.0, || (calls.set_dates)(entry.0)));
            let earlier: i64 = entry.get(*dates.first()?);
            (calls.set_dates)(entry.0);
            Some(entry.get::<i64>(dates[0]) - earlier)
        };

        // Each pair of neighbouring words in this request has a unique difference, which identifies
        // the pair.
        let request = Scratch::patterned(|at| (1 << 30) - (at / 8).pow(2));
        let mut nulls = offsets::<This>().filter(|&at| mem.get::<usize>(at) == 0);
        let found = nulls.find(|&at| set_back(at, request).is_some());
        let request_at = survey.choose("mem_request", found)?;
        let seconds = set_back(request_at, request);
        let found = offsets::<i64>().filter(|&at| {
            let mut took: libc::timeval = mem::zeroed();
            (calls.response_time)(request.0.add(at), &mut took) && Some(took.tv_sec) == seconds
        });
        let hier_at = survey.choose("request_hier", found)?;

        // Verify with a fetch of seven seconds, recorded by Squid's own functions.
        let request = Scratch::blank();
        (calls.note_write)(request.0.add(hier_at));
        (*calls.now).tv_sec += 7;
        (calls.note_read)(request.0.add(hier_at));
        require(
            set_back(request_at, request) == Some(7),
            "mem_request or request_hier",
        )
    }
}
