//! Measures the request and the statuses in a transaction's record.

use std::ffi::{CStr, c_char, c_int};

use super::record::format;
use super::scratch::{Scratch, offsets};
use super::survey::{Survey, require};
use crate::squid::policy::This;
use crate::squid::requests::{self, GET, HEAD};
use crate::squid::symbols::symbols;

const URL: &CStr = c"http://example.com/a";

symbols! {
    struct Calls {
        construct: unsafe extern "C" fn(This, &This) = c"_ZN11HttpRequestC1ERK8RefCountI13MasterXactionE";
        parse: unsafe extern "C" fn(This, *const u8, isize) -> bool = c"_ZN4Http7Message12parseCharBufEPKcl";
        key_of_url: unsafe extern "C" fn(*const c_char, &requests::Method, c_int) -> *const [u8; 16]
            = c"_Z14storeKeyPublicPKcRK17HttpRequestMethod8KeyScope";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let calls = Calls::find()?;
    unsafe {
        statuses(survey)?;
        tag(survey)?;
        request(survey, &calls)
    }
}

unsafe fn statuses(survey: &mut Survey) -> Result<(), String> {
    unsafe {
        let numbered = Scratch::patterned(|at| at | (at + 4) << 32);
        for (name, code) in [("record_status", c"%>Hs"), ("record_peer_status", c"%<Hs")] {
            let at = survey.choose(name, format(code, numbered)?.parse().ok())?;
            let record = Scratch::blank();
            record.set(at, 206 as c_int);
            require(format(code, record)? == "206", name)?;
        }
        Ok(())
    }
}

/// The tag is one of the first fields of `record_tags`.
unsafe fn tag(survey: &mut Survey) -> Result<(), String> {
    const SERVED_STALE: &str = "TCP_REFRESH_FAIL_OLD";
    let (record, tags) = (Scratch::blank(), survey.layout.get("record_tags")?);
    let shows = |at: usize, tag: usize, name: &str| unsafe {
        let shown = record.with(at, tag as c_int, || format(c"%Ss", record));
        shown.is_ok_and(|shown| shown == name)
    };
    let found = (tags..tags + 32)
        .step_by(4)
        .filter(|&at| shows(at, 1, "TCP_HIT"));
    let at = survey.choose("record_tag", found)?;
    let tag = survey.choose(
        "tag_served_stale",
        (1..16).find(|&tag| shows(at, tag, SERVED_STALE)),
    )?;
    require(shows(at, tag, SERVED_STALE), "record_tag")
}

unsafe fn parse(calls: &Calls, method: &str) -> Result<Scratch, String> {
    let text = format!(
        "{method} {} HTTP/1.1\r\nX-Probe: found\r\n\r\n",
        URL.to_string_lossy()
    );
    let (master, request) = (Scratch::blank(), Scratch::blank());
    unsafe {
        // A request needs a master transaction, but only increments its reference count. With a
        // vtable of zeros, that count is the stand-in's second word.
        master.set(0, Scratch::blank().0.add(64));
        (calls.construct)(request.0, &master.0);
        // Set the request's own reference count, the only field of a virtual base class. Otherwise
        // the first function to borrow the request would delete it.
        // The base's offset is three words before the address that the vtable pointer holds.
        let base = *request.get::<*const usize>(0).sub(3);
        request.set(base + 8, 1 as c_int);
        let is_parsed = (calls.parse)(request.0, text.as_ptr(), text.len() as isize);
        require(is_parsed, "parsing a request").map(|()| request)
    }
}

unsafe fn request(survey: &mut Survey, calls: &Calls) -> Result<(), String> {
    let asked = requests::Calls::find()?;
    unsafe {
        let request = parse(calls, "HEAD")?;
        let key = *(calls.key_of_url)(URL.as_ptr(), &requests::Method::GET, 0);
        require(
            asked.key_of_get(request.0).0 == key && !(asked.fetches_whole)(request.0),
            "the key of a request",
        )?;

        let is_method = |&at: &usize| {
            request.get::<c_int>(at) == HEAD
                && request.with(at, GET, || *(asked.own_key)(request.0, 0)) == key
        };
        let at = survey.choose("request_method", offsets::<c_int>().filter(is_method))?;
        require(is_method(&at), "request_method")?;
        let purge = parse(calls, "PURGE")?.get::<c_int>(at);
        survey.choose("method_purge", usize::try_from(purge).ok())?;

        let record = Scratch::blank();
        let is_request = |&at: &usize| {
            let shown = record.with(at, request.0, || format(c"%{X-Probe}>ha", record));
            shown.is_ok_and(|value| value == "found")
        };
        let at = survey.choose("record_request", offsets::<This>().find(is_request))?;
        require(is_request(&at), "record_request")
    }
}
