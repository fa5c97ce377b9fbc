//! Measures the list of directories, and the fields that a ufs directory uses in an entry. Both can
//! be measured only once Squid has such a directory, and are not needed before.

use std::ffi::c_int;

use super::lru;
use super::scratch::{Scratch, offset_in, offsets, slot_passed};
use super::survey::{Survey, require};
use crate::squid::peek::{ROCK_DIR, UFS_DIR};
use crate::squid::policy::{Policy, This};
use crate::squid::symbols::symbols;

/// Squid's own limit on the number of `cache_dir`s.
const MAX_DIRS: usize = 64;

symbols! {
    struct Calls {
        make_room: unsafe extern "C" fn(This)
            = c"_Z20allocate_new_swapdirPN5Store10DiskConfigE" | c"_Z20allocate_new_swapdirRN5Store10DiskConfigE";
        reference: unsafe extern "C" fn(This, This) = c"_ZN2Fs3Ufs10UFSSwapDir9referenceER10StoreEntry";
        count_stored: unsafe extern "C" fn(This, This)
            = c"_ZN2Fs3Ufs10UFSSwapDir22finalizeSwapoutSuccessERK10StoreEntry";
        restore: unsafe extern "C" fn(This, *const u8, c_int, u64, i64, i64, i64, i64, u32, u16, c_int) -> This
            = c"_ZN2Fs3Ufs10UFSSwapDir14addDiskRestoreEPKhimlllljti";
    }
}

pub unsafe fn measure(survey: &mut Survey) -> Result<(), String> {
    let (symbols, peek) = (survey.symbols, survey.peek);
    let leads_to_dir = |&at: &usize| {
        let first = (peek.at(symbols.config, at)).and_then(|array| peek.at(array, 0));
        first.is_some_and(|dir| peek.is_of_class(dir, UFS_DIR) || peek.is_of_class(dir, ROCK_DIR))
    };
    let Some(found) = offsets::<This>().find(leads_to_dir) else {
        return require(symbols.total_capacity() == 0, "config_dirs");
    };
    let calls = Calls::find()?;
    let at = survey.choose("config_dirs", [found])?;
    require(leads_to_dir(&at), "config_dirs")?;
    unsafe {
        let dirs = list(survey, &calls, at)?;
        match dirs.into_iter().find(|&dir| peek.is_of_class(dir, UFS_DIR)) {
            Some(dir) => ufs(survey, &calls, Scratch(dir)),
            None => Ok(()),
        }
    }
}

unsafe fn list(survey: &mut Survey, calls: &Calls, array_at: usize) -> Result<Vec<This>, String> {
    let (symbols, config) = (survey.symbols, Scratch(survey.symbols.config));
    unsafe {
        // After this call the array ends in a null, and its capacity differs from its count.
        (calls.make_room)(config.0.add(array_at));
        let array: *const This = config.get(array_at);
        let dirs: Vec<_> = (0..MAX_DIRS)
            .map(|index| *array.add(index))
            .take_while(|dir| !dir.is_null())
            .collect();
        let is_count = |&at: &usize| config.get::<c_int>(at) as usize == dirs.len();
        let found = (array_at + 8..array_at + 32).step_by(4).find(is_count);
        let count = survey.choose("config_dir_count", found)?;

        let are_squids = (dirs.iter().zip(0..)).all(|(&dir, at)| (symbols.disk_at)(at) == dir);
        let capacity: u64 = dirs.iter().map(|&dir| (symbols.disk_capacity)(dir)).sum();
        require(
            are_squids && capacity >= symbols.total_capacity(),
            "config_dirs",
        )?;
        let without_any = config.with(count, 0 as c_int, || symbols.total_capacity());
        require(is_count(&count) && without_any == 0, "config_dir_count")?;
        Ok(dirs)
    }
}

unsafe fn ufs(survey: &mut Survey, calls: &Calls, dir: Scratch) -> Result<(), String> {
    /// An upper bound on the offsets sought in `Store::Disk`.
    const DISK_BYTES: usize = 160;
    let (symbols, peek) = (survey.symbols, survey.peek);
    let is_policy = |&at: &usize| {
        let kind = (peek.at(dir.0, at)).and_then(|policy| peek.at(peek.at(policy, 0)?, 0));
        kind == Some(*b"lru\0") || kind == Some(*b"heap")
    };
    let found = (0..DISK_BYTES).step_by(8).filter(is_policy);
    let repl = survey.choose("disk_repl", found)?;
    require(is_policy(&repl), "disk_repl")?;
    unsafe {
        let policy: *mut *mut Policy = dir.0.add(repl).cast();
        let entry = Scratch::entry()?;
        let slot = slot_passed(policy, || (calls.reference)(dir.0, entry.0));
        let slot_at = survey.choose("entry_repl", offset_in(entry.0, slot))?;
        let entries = [entry, Scratch::entry()?];
        lru::verify(symbols, entries, entries.map(|it| it.0.add(slot_at).cast()))?;

        // A file of one byte takes up one block.
        let growth = |at: usize| {
            let (before, entry) = ((symbols.disk_used)(dir.0), Scratch::blank());
            entry.set(at, 1u64);
            (calls.count_stored)(dir.0, entry.0);
            (symbols.disk_used)(dir.0) - before
        };
        let found = offsets::<u64>().find(|&at| growth(at) > 0);
        let size_at = survey.choose("entry_swap_file_sz", found)?;
        let block = growth(size_at);
        let found = (0..DISK_BYTES).step_by(4).filter(|&at| {
            u64::from(dir.get::<u32>(at)) == block
                && dir.with(at, 2 * block as u32, || growth(size_at)) == 2 * block
        });
        let block_at = survey.choose("disk_block_size", found)?;

        // Verify with an entry that Squid creates as if it had read it from swap.state.
        const SIZE: u64 = 123_456_789;
        const REFS: u16 = 4321;
        let (before, key) = ((symbols.disk_used)(dir.0), [0xab_u8; 16].as_ptr());
        let mut made = Scratch::blank();
        let slot = slot_passed(policy, || {
            made.0 = (calls.restore)(dir.0, key, 0, SIZE, 1, 2, 3, 4, REFS.into(), 0, 0);
        });
        require(offset_in(made.0, slot) == Some(slot_at), "entry_repl")?;
        require(made.get::<u64>(size_at) == SIZE, "entry_swap_file_sz")?;
        let refs: u16 = made.get(survey.layout.get("entry_refcount")?);
        require(refs == REFS, "entry_refcount")?;
        let taken = SIZE.checked_next_multiple_of(dir.get::<u32>(block_at).into());
        require(
            taken == Some((symbols.disk_used)(dir.0) - before),
            "disk_block_size",
        )
    }
}
