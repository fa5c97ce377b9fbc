//! The state that each part of the measuring works on.

use crate::layout::Layout;
use crate::squid::peek::Peek;
use crate::squid::symbols::Symbols;

pub struct Survey<'a> {
    pub symbols: &'a Symbols,
    pub peek: &'a Peek,
    pub layout: Layout,
    given: &'a Layout,
}

impl<'a> Survey<'a> {
    pub fn new(symbols: &'a Symbols, peek: &'a Peek, given: &'a Layout, layout: Layout) -> Self {
        Self {
            symbols,
            peek,
            layout,
            given,
        }
    }

    /// Records the operator's value for `name` if there is one, else the only candidate. The caller
    /// must still verify it.
    pub fn choose(
        &mut self,
        name: &str,
        candidates: impl IntoIterator<Item = usize>,
    ) -> Result<usize, String> {
        let value = self.given.get(name).or_else(|_| {
            let mut candidates = candidates.into_iter();
            match (candidates.next(), candidates.next()) {
                (Some(only), None) => Ok(only),
                _ => Err(format!("{name} cannot be found")),
            }
        })?;
        self.layout.set(name, value);
        Ok(value)
    }
}

pub fn require(holds: bool, name: &str) -> Result<(), String> {
    holds
        .then_some(())
        .ok_or_else(|| format!("{name} fails its check"))
}
