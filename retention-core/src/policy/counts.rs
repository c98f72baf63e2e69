//! A rule's `keep`, which protects a number of the newest records.

use super::Name;
use super::document::Data;
use super::field::Field;
use crate::base::{Count, Problems};

#[derive(Debug, Clone)]
pub(crate) struct Keep {
    /// The number to keep for each of [`Count::ALL`], or 0 if it is not given.
    pub(crate) counts: [usize; 5],
    /// The column that groups the records. Each group is counted separately.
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
