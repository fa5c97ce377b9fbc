//! Squid's record of a transaction (`AccessLogEntry`), which it fills in when the transaction ends.

use super::policy::{This, field};
use super::symbols::symbols;
use crate::layout::Layout;

symbols! {
    struct Calls {
        context: unsafe extern "C" fn() -> *const This = c"_ZN11CodeContext7CurrentEv";
        vtable: This = c"_ZTV14AccessLogEntry";
        delete: unsafe extern "C" fn(This) = c"_ZN14AccessLogEntryD0Ev";
        is_hit: unsafe extern "C" fn(This) -> bool = c"_ZNK7LogTags8isTcpHitEv";
    }
}

pub struct Records {
    calls: Calls,
    transaction_record: usize,
    vtable: This,
    holders: usize,
    head_bytes: usize,
    body_bytes: usize,
    tags: usize,
}

/// A counted reference to an `AccessLogEntry`, like Squid's own `RefCount`.
pub struct Record {
    records: &'static Records,
    this: This,
}

pub struct Outcome {
    /// Whether access.log calls it a hit, which includes a successful revalidation.
    pub is_hit: bool,
    /// How much of the body the client got.
    pub bytes: u64,
}

impl Records {
    pub fn new(layout: &Layout) -> Result<Self, String> {
        let calls = Calls::find()?;
        Ok(Self {
            transaction_record: layout.get("transaction_record")?,
            vtable: calls.vtable.wrapping_add(layout.get("record_vtable")?),
            holders: layout.get("record_holders")?,
            head_bytes: layout.get("record_head_bytes")?,
            body_bytes: layout.get("record_body_bytes")?,
            tags: layout.get("record_tags")?,
            calls,
        })
    }

    /// The record of the unfinished transaction in Squid's current `CodeContext`. There is none
    /// after a disk read. After a helper's answer there is none, or the one for which the helper
    /// was started.
    pub fn current(&'static self) -> Option<Record> {
        // SAFETY: a context is alive, and starts with its vtable.
        let record = unsafe { self.hold(*(self.calls.context)()) };
        record.filter(|record| !record.is_filled_in())
    }

    /// # Safety
    /// `transaction` is alive.
    pub unsafe fn of(&'static self, transaction: This) -> Option<Record> {
        unsafe { self.hold(field(transaction, self.transaction_record)) }
    }

    unsafe fn hold(&'static self, this: This) -> Option<Record> {
        unsafe {
            (!this.is_null() && field::<This>(this, 0) == self.vtable).then(|| {
                *this.add(self.holders).cast::<u32>() += 1;
                Record {
                    records: self,
                    this,
                }
            })
        }
    }
}

impl Record {
    /// An id that is unique for as long as this reference exists.
    pub fn id(&self) -> usize {
        self.this.addr()
    }

    pub fn this(&self) -> This {
        self.this
    }

    /// `None` until the transaction has ended.
    pub fn outcome(&self) -> Option<Outcome> {
        let records = self.records;
        // SAFETY: the record is held, and the layout is verified.
        unsafe {
            let is_abandoned = field::<u32>(self.this, records.holders) == 1;
            (self.is_filled_in() || is_abandoned).then(|| Outcome {
                is_hit: (records.calls.is_hit)(self.this.add(records.tags)),
                // Negative if the client left before receiving the whole head.
                bytes: field::<i64>(self.this, records.body_bytes).max(0) as u64,
            })
        }
    }

    /// Stays false if the client left before there was a reply.
    fn is_filled_in(&self) -> bool {
        // SAFETY: the record is held, and the layout is verified.
        unsafe { field::<u64>(self.this, self.records.head_bytes) != 0 }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        // SAFETY: what Squid's `RefCount` does. A record owns no entry, so no policy is called.
        unsafe {
            let holders = self.this.add(self.records.holders).cast::<u32>();
            *holders -= 1;
            if *holders == 0 {
                (self.records.calls.delete)(self.this);
            }
        }
    }
}
