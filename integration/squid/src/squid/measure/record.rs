//! Measures Squid's record of a transaction for access.log. Its `logformat` codes reveal the
//! offsets.

use std::ffi::{CStr, c_char, c_int};

use super::scratch::{Scratch, offsets, printed};
use super::survey::{Survey, require};
use super::transaction;
use crate::squid::policy::This;
use crate::squid::symbols::symbols;

/// `LOG_TCP_HIT` of Squid's `LogTags_ot`.
const TCP_HIT: c_int = 1;
/// `LOG_TCP_MISS` of Squid's `LogTags_ot`.
const TCP_MISS: c_int = 2;

symbols! {
    struct Calls {
        context: unsafe extern "C" fn() -> *const This = c"_ZN11CodeContext7CurrentEv";
        leave_context: unsafe extern "C" fn() = c"_ZN11CodeContext5ResetEv";
        format: unsafe extern "C" fn(*const c_char, This, &This) -> usize
            = c"_ZN6Format11AssembleOneEPKcR6MemBufRK8RefCountI14AccessLogEntryE";
        set_tag: unsafe extern "C" fn(This, c_int) = c"_ZN7LogTags6updateE10LogTags_ot";
        is_hit: unsafe extern "C" fn(This) -> bool = c"_ZNK7LogTags8isTcpHitEv";
        vtable: *const usize = c"_ZTV14AccessLogEntry";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let calls = Calls::find()?;
    unsafe {
        // A new transaction makes its record Squid's current `CodeContext`.
        let transaction = transaction::begin(Scratch::blank())?;
        let record = Scratch(*(calls.context)());
        let is_record = survey.peek.is_of_class(record.0, b"14AccessLogEntry\0");
        require(is_record, "the context of a transaction")?;
        let found = offsets::<This>().filter(|&at| transaction.get::<This>(at) == record.0);
        let at = survey.choose("transaction_record", found)?;
        require(
            transaction.get::<This>(at) == record.0,
            "transaction_record",
        )?;
        let into_vtable = record.get::<usize>(0).checked_sub(calls.vtable.addr());
        survey.choose("record_vtable", into_vtable.filter(|&bytes| bytes < 64))?;

        holders(survey, &calls, record)?;
        sizes(survey, record)?;
        tags(survey, &calls, record)
    }
}

/// Finds the record's reference count: it drops from 2 to 1 when the context releases the record.
unsafe fn holders(survey: &mut Survey, calls: &Calls, record: Scratch) -> Result<(), String> {
    let peek = survey.peek;
    let holding = |count| move |&at: &usize| peek.at::<c_int>(record.0, at) == Some(count);
    let before: Vec<_> = offsets::<c_int>().filter(holding(2)).collect();
    unsafe {
        (calls.leave_context)();
        let at = survey.choose("record_holders", before.into_iter().filter(holding(1)))?;
        // The count is the only field of a virtual base class, whose offset the compiler stores in
        // the vtable.
        let base = *record.get::<*const usize>(0).sub(3);
        require(at == base + 8 && holding(1)(&at), "record_holders")
    }
}

/// Formats the record with a `logformat` code.
pub unsafe fn format(code: &CStr, record: Scratch) -> Result<String, String> {
    thread_local!(static CALLS: Result<Calls, String> = Calls::find());
    let assemble = CALLS.with(|calls| calls.as_ref().map(|it| it.format).map_err(String::clone))?;
    unsafe {
        printed(|out| {
            assemble(code.as_ptr(), out, &record.0);
        })
    }
}

unsafe fn sizes(survey: &mut Survey, record: Scratch) -> Result<(), String> {
    unsafe {
        let numbered = Scratch::patterned(|at| at);
        let head = format(c"%<sh", numbered)?.parse().ok();
        let head = survey.choose("record_head_bytes", head)?;
        let both = format(c"%<st", numbered)?.parse::<usize>().ok();
        let body = both.and_then(|both| both.checked_sub(head));
        let body = survey.choose("record_body_bytes", body)?;

        record.set(head, 300u64);
        record.set(body, 5_000_000_000u64);
        require(
            format(c"%st", record)? == "5000000300",
            "record_head_bytes or record_body_bytes",
        )
    }
}

unsafe fn tags(survey: &mut Survey, calls: &Calls, record: Scratch) -> Result<(), String> {
    unsafe {
        let (blank, shows) = (Scratch::blank(), |record, name: &str| {
            format(c"%Ss", record).is_ok_and(|shown| shown == name)
        });
        let mut places = offsets::<c_int>();
        let in_record = places.find(|&at| blank.with(at, TCP_HIT, || shows(blank, "TCP_HIT")));
        let mut places = offsets::<c_int>();
        let in_tags = places.find(|&at| blank.with(at, TCP_HIT, || (calls.is_hit)(blank.0)));
        let found = (in_record.zip(in_tags)).and_then(|(outer, inner)| outer.checked_sub(inner));
        let tags = record.0.add(survey.choose("record_tags", found)?);

        for (tag, name) in [(TCP_MISS, "TCP_MISS"), (TCP_HIT, "TCP_HIT")] {
            (calls.set_tag)(tags, tag);
            let agree = shows(record, name) && (calls.is_hit)(tags) == (tag == TCP_HIT);
            require(agree, "record_tags")?;
        }
        Ok(())
    }
}
