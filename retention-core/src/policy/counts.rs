//! A rule's `keep`: a floor by count.

use super::Name;
use super::document::Data;
use super::field::Field;
use crate::base::{Count, Problems};

#[derive(Debug, Clone)]
pub(crate) struct Keep {
    /// One for each of [`Count::ALL`].
    pub(crate) counts: [usize; 5],
    /// The column whose values are counted apart.
    pub(crate) per: Option<Name>,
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
