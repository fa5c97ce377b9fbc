//! Measures the offsets of an entry's parsed reply, and of the length of its head.

use std::ffi::c_int;

use super::scratch::{Scratch, offsets};
use super::survey::{Survey, require};
use crate::squid::policy::This;
use crate::squid::symbols::symbols;

symbols! {
    struct Calls {
        end_head: unsafe extern "C" fn(This) = c"_ZN9MemObject21markEndOfReplyHeadersEv";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let (calls, symbols, peek) = (Calls::find()?, survey.symbols, survey.peek);
    unsafe {
        let mem = Scratch::mem()?;
        let is_reply = |&at: &usize| peek.is_of_class(mem.get(at), b"9HttpReply\0");
        let found = (offsets::<This>().filter(|&at| mem.get::<usize>(at) != 0)).filter(is_reply);
        let reply_at = survey.choose("mem_reply", found)?;
        require(is_reply(&reply_at), "mem_reply")?;

        // Nothing has been written, so marking the end of the head stores a length of zero.
        let filled = Scratch::patterned(|_| usize::MAX);
        let changed =
            filled.changed_by::<c_int>(|| mem.with(reply_at, filled.0, || (calls.end_head)(mem.0)));
        let head_at = survey.choose("reply_head_bytes", changed)?;

        // A reply without a status has no body, so its size equals that of its head.
        Scratch(mem.get(reply_at)).set(head_at, 4321 as c_int);
        require(
            (symbols.mem_expected_size)(mem.0) == 4321,
            "reply_head_bytes",
        )
    }
}
