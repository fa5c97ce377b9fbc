//! Squid's list of the client transactions in progress.

use std::iter;

use super::policy::{Entry, Node, This, field};
use super::symbols::find;
use crate::layout::Layout;

#[derive(Clone, Copy)]
pub struct Transactions {
    newest: *const *const Node<This>,
    transaction_entry: usize,
}

impl Transactions {
    pub fn new(layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            // SAFETY: the symbol is a list whose first field points to its first node.
            newest: unsafe { find(&[c"ClientActiveRequests"])? },
            transaction_entry: layout.get("transaction_entry")?,
        })
    }

    /// The newest `count` transactions, each with the entry that it reads and thereby keeps alive.
    ///
    /// # Safety
    /// Squid must not run while this is iterated.
    pub unsafe fn newest(self, count: usize) -> impl Iterator<Item = (This, Option<Entry>)> {
        unsafe {
            iter::successors((*self.newest).as_ref(), |node| node.next.as_ref())
                .take(count)
                .map(move |node| (node.item, field(node.item, self.transaction_entry)))
        }
    }

    /// # Safety
    /// As for [`Self::newest`].
    pub unsafe fn entries(self, count: usize) -> impl Iterator<Item = Entry> {
        unsafe { self.newest(count).filter_map(|(_, entry)| entry) }
    }
}
