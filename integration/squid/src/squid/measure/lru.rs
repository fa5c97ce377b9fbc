//! Verifies the LRU policy's own structures, which are assumed to be the same in every build.

use std::ptr;

use super::scratch::Scratch;
use super::survey::require;
use crate::squid::policy::Slot;
use crate::squid::symbols::Symbols;

/// Puts two entries on a new list, follows its links, and has its walker take the older entry. This
/// verifies `slots` too, because the policy aborts on a slot that does not belong to its entry.
pub unsafe fn verify(
    symbols: &Symbols,
    entries: [Scratch; 2],
    slots: [Slot; 2],
) -> Result<(), String> {
    let entries = entries.map(Scratch::as_entry);
    unsafe {
        let lru = (symbols.create_lru)(ptr::null_mut());
        for (entry, slot) in entries.into_iter().flatten().zip(slots) {
            ((*lru).add)(lru, entry, slot);
        }
        let (nodes, oldest) = (slots.map(|slot| *slot), (*(*lru).data).oldest);
        let is_listed =
            nodes == [oldest, (*oldest).next] && nodes.map(|node| Some((*node).item)) == entries;
        require(is_listed && (*(*lru).data).count == 2, "the LRU list")?;

        let walker = ((*lru).purge_init)(lru, 77);
        let is_as_asked = (*walker).policy == lru && (*walker).max_scan == 77;
        let victim = ((*walker).next)(walker);
        ((*walker).done)(walker);
        require(is_as_asked && victim == entries[0], "the purge walker")
    }
}
