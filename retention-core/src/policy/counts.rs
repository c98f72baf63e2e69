//! A rule's `keep`: a floor by count.

use std::fmt;

use serde::Serialize;

use super::document::Data;
use super::field::Field;
use super::{Name, Problems};

/// One of the counts in a `keep`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Count {
    /// The newest records.
    Last,
    /// The newest record of each day.
    Daily,
    /// Of each week from Monday to Sunday.
    Weekly,
    /// Of each month.
    Monthly,
    /// Of each year.
    Yearly,
}

#[derive(Debug, Clone)]
pub(crate) struct Keep {
    /// One for each of [`Count::ALL`].
    pub(crate) counts: [usize; 5],
    /// The column whose values are counted apart.
    pub(crate) per: Option<Name>,
}

impl Count {
    pub(crate) const ALL: [Count; 5] =
        [Count::Last, Count::Daily, Count::Weekly, Count::Monthly, Count::Yearly];

    /// The word that a policy uses for it.
    pub fn name(self) -> &'static str {
        match self {
            Count::Last => "last",
            Count::Daily => "daily",
            Count::Weekly => "weekly",
            Count::Monthly => "monthly",
            Count::Yearly => "yearly",
        }
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Keep {
    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Keep> {
        let fields = field.fields(&["last", "daily", "weekly", "monthly", "yearly", "per"], problems)?;
        if Count::ALL.iter().all(|count| !fields.has(count.name())) {
            problems.add(
                &field.place,
                "`keep` has no count, so it keeps nothing",
                "write `keep = { last = 4 }`",
            );
        }
        let number = |count: Count| {
            let field = fields.get(count.name())?;
            match field.data() {
                Data::Int(number @ 1..=10_000) => usize::try_from(*number).ok(),
                _ => field.expected("a count from 1 to 10000", problems),
            }
        };
        let counts = Count::ALL.map(number).map(Option::unwrap_or_default);
        Some(Keep { counts, per: fields.name("per", problems) })
    }
}
