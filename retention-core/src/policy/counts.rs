//! A rule's `keep`, which protects a number of the newest records.

use super::document::Data;
use super::field::Field;
use super::{Amount, Name};
use crate::base::{Count, Problems};

#[derive(Debug, Clone)]
pub(crate) struct Keep {
    /// The most to keep for each of [`Count::ALL`], or 0 if it is not given.
    pub(crate) counts: [usize; 5],
    /// The counts that each record gives for itself.
    pub(crate) from_data: Vec<DataCount>,
    /// The column that groups the records. Each group is counted separately.
    pub(crate) per: Option<Name>,
}

/// A count that is read from a column.
#[derive(Debug, Clone)]
pub(crate) struct DataCount {
    /// The position in [`Count::ALL`].
    pub(crate) count: usize,
    pub(crate) amount: Amount,
    /// The count of a record whose column is NULL. Without it, such a record is kept.
    pub(crate) default: Option<usize>,
}

impl Keep {
    pub(crate) const MOST: usize = 10_000;

    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Keep> {
        let fields = field.fields(&["last", "daily", "weekly", "monthly", "yearly", "per"], problems)?;
        if Count::ALL.iter().all(|count| !fields.has(count.name())) {
            problems.add(
                &field.place,
                "`keep` has no count, so it keeps nothing",
                "write `keep = { last = 4 }`",
            );
        }
        let mut keep = Keep { counts: [0; 5], from_data: Vec::new(), per: fields.name("per", problems) };
        for (count, name) in Count::ALL.map(Count::name).into_iter().enumerate() {
            let Some(field) = fields.get(name) else { continue };
            if matches!(field.data(), Data::Table(_)) {
                keep.counts[count] = Keep::MOST;
                keep.from_data.extend(DataCount::read(count, &field, problems));
            } else {
                keep.counts[count] = read_count(&field, problems).unwrap_or_default();
            }
        }
        Some(keep)
    }
}

impl DataCount {
    fn read(count: usize, field: &Field<'_>, problems: &mut Problems) -> Option<DataCount> {
        let fields = field.fields(&["column", "default", "forever"], problems)?;
        let default = fields.get("default").and_then(|default| read_count(&default, problems));
        Some(DataCount { count, amount: Amount::read(&fields, problems)?, default })
    }
}

fn read_count(field: &Field<'_>, problems: &mut Problems) -> Option<usize> {
    let count = if let Data::Int(number) = field.data() { usize::try_from(*number).ok() } else { None };
    count
        .filter(|count| (1..=Keep::MOST).contains(count))
        .or_else(|| field.expected("a count from 1 to 10000", problems))
}
