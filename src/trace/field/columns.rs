//! The columns that the user named, as in `key=url,size=5`.

use std::str::FromStr;

use super::role::{ByRole, Role, simplify};

/// The position of each role's column, where it has one.
pub type Positions = ByRole<Option<usize>>;

#[derive(Clone, Debug, Default)]
pub struct Columns(ByRole<Option<String>>);

impl Columns {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// Whether the user gave this role a column, or `none`.
    pub fn settles(&self, role: Role) -> bool {
        self.0[role as usize].is_some()
    }

    /// The positions, if the key and all else were given by number, so that no header is needed.
    pub fn numbered(&self) -> Option<Positions> {
        let positions = self
            .0
            .each_ref()
            .map(|name| position_from_one(name.as_deref()?));
        let complete = self
            .0
            .iter()
            .zip(&positions)
            .all(|(name, at)| name.is_some() == at.is_some());
        (complete && positions[Role::Key as usize].is_some()).then_some(positions)
    }

    /// Where these columns are among `names`. None if one is missing.
    pub fn find(&self, names: &[String]) -> Option<Positions> {
        let mut positions = Positions::default();
        for (position, chosen) in positions.iter_mut().zip(&self.0) {
            if let Some(chosen) = chosen.as_deref().filter(|name| *name != "none") {
                let numbered = position_from_one(chosen).filter(|at| *at < names.len());
                let named = || (names.iter()).position(|name| simplify(name) == simplify(chosen));
                *position = Some(numbered.or_else(named)?);
            }
        }
        Some(positions)
    }
}

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut columns = Self::default();
        for pair in text.split(',') {
            let chosen = pair.split_once('=').and_then(|(name, column)| {
                let role =
                    Role::choosable().find(|role| role.name().eq_ignore_ascii_case(name.trim()))?;
                Some((role, column.trim()))
                    .filter(|(_, column)| !column.is_empty() && *column != "0")
            });
            let Some((role, column)) = chosen else {
                return Err(format!(
                    "expected ROLE=COLUMN, found {pair:?}; the roles are {}, and a column is a name \
                     or a number from 1",
                    (Role::choosable().map(Role::name).collect::<Vec<_>>()).join(", ")
                ));
            };
            columns.0[role as usize] = Some(column.to_owned());
        }
        Ok(columns)
    }
}

fn position_from_one(number: &str) -> Option<usize> {
    number.parse::<usize>().ok()?.checked_sub(1)
}
