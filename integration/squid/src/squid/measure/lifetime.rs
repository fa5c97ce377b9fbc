//! Measures an entry's dates, the flags that forbid serving it stale, and how far Squid's freshness
//! check looks ahead.

use std::ffi::c_char;

use super::scratch::{Scratch, text};
use super::survey::{Survey, require};
use crate::squid::lifetimes::Freshness;
use crate::squid::policy::This;
use crate::squid::symbols::symbols;

symbols! {
    struct Calls {
        dates_text: unsafe extern "C" fn(This) -> *const c_char = c"_ZNK10StoreEntry18describeTimestampsEv";
        flags_text: unsafe extern "C" fn(This) -> *const c_char = c"_Z15storeEntryFlagsPK10StoreEntry";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let (calls, freshness) = (Calls::find()?, Freshness::find()?);
    unsafe {
        let dates = text((calls.dates_text)(Scratch::patterned(|at| at).0));
        let shown = |label| {
            let mut words = dates.split_whitespace();
            words.find_map(|word| word.strip_prefix(label)?.parse().ok())
        };
        let sent = survey.choose("entry_timestamp", shown("LV:"))?;
        let expires = survey.choose("entry_expires", shown("EX:"))?;
        let modified = survey.choose("entry_last_modified", shown("LM:"))?;
        // Squid copies the dates as one block into each cache file, whose format is fixed.
        require(
            [sent + 16, sent + 24] == [expires, modified],
            "entry_timestamp, entry_expires or entry_last_modified",
        )?;

        // Dated 1970, so that no `refresh_pattern` can prolong its life.
        let (entry, expiry) = (Scratch::blank(), freshness.now() + 1000);
        entry.set(expires, expiry);
        let is_fresh = |early: usize| freshness.is_offered_at(entry.0, expiry - early as i64);
        let found = (0..1000).find(|&early| is_fresh(early + 1));
        let lead = survey.choose("freshness_lead", found)?;
        require(is_fresh(lead + 1) && !is_fresh(lead), "entry_expires")?;

        let flags = survey.layout.get("entry_flags")?;
        let bit_of = |name: &str| {
            let shows =
                |bit: usize| entry.with(flags, 1u16 << bit, || text((calls.flags_text)(entry.0)));
            (0..16).find(|&bit| shows(bit) == name)
        };
        let always = survey.choose("entry_revalidate_bit", bit_of("REVALIDATE_ALWAYS"))?;
        let stale = survey.choose("entry_revalidate_stale_bit", bit_of("REVALIDATE_STALE"))?;
        let is_fresh_with = |bit: usize| entry.with(flags, 1u16 << bit, || is_fresh(lead + 1));
        require(
            always.max(stale) < 16 && !is_fresh_with(always) && is_fresh_with(stale),
            "entry_revalidate_bit or entry_revalidate_stale_bit",
        )
    }
}
