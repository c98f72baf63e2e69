//! The keys of a rule that ask for an archive.

use super::document::Data;
use super::field::{Field, Fields};
use super::keep_for::read_keep_for;
use super::{KeepFor, Name};
use crate::base::Problems;

/// The archive that a rule writes before its action.
#[derive(Debug, Clone)]
pub(crate) struct Archival {
    pub(crate) store: Name,
    pub(crate) keep_for: KeepFor,
    /// Whether an erasure also writes this archive, and leaves the person's records in it.
    pub(crate) on_erasure: bool,
    /// The summary that the archive holds instead of the records, if the rule asks for one.
    pub(crate) aggregate: Option<Aggregate>,
}

/// The counts and means that summarise a set of records.
#[derive(Debug, Clone)]
pub(crate) struct Aggregate {
    /// The columns whose values are counted.
    pub(crate) by: Vec<Name>,
    pub(crate) means: Vec<(String, Mean)>,
}

/// What an aggregate takes the mean of.
#[derive(Debug, Clone)]
pub(crate) enum Mean {
    /// The values of a column.
    Of(Name),
    /// The number of days from one time column to another.
    Days(Name, Name),
}

impl Archival {
    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> Option<Archival> {
        let keep_for = fields.get("archive_for").and_then(|field| read_keep_for(&field, problems));
        let aggregate = fields.get("aggregate").and_then(|field| Aggregate::read(&field, problems));
        Some(Archival {
            store: fields.name("archive", problems)?,
            keep_for: keep_for.unwrap_or(KeepFor::Forever),
            on_erasure: fields.flag("archive_on_erasure", problems).unwrap_or(false),
            aggregate,
        })
    }
}

impl Aggregate {
    fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Aggregate> {
        let fields = field.fields(&["by", "mean"], problems)?;
        let mean = |(name, field): (&str, Field<'_>), problems: &mut Problems| {
            if !matches!(field.data(), Data::Table(_)) {
                return Some((name.to_owned(), Mean::Of(field.name(problems)?)));
            }
            let ends = field.fields(&["from", "to"], problems)?;
            let [from, to] = ["from", "to"].map(|key| {
                ends.require(key, "name two time columns, `from` and `to`", problems)?.name(problems)
            });
            Some((name.to_owned(), Mean::Days(from?, to?)))
        };
        let means =
            fields.entries("mean", problems).into_iter().filter_map(|entry| mean(entry, problems)).collect();
        Some(Aggregate { by: fields.names("by", problems), means })
    }

    /// Returns the columns that the aggregate reads, each with whether it must be a time column.
    pub(crate) fn columns(&self) -> impl Iterator<Item = (&Name, bool)> {
        let means = self.means.iter().flat_map(|(_, mean)| match mean {
            Mean::Of(column) => vec![(column, false)],
            Mean::Days(from, to) => vec![(from, true), (to, true)],
        });
        self.by.iter().map(|column| (column, false)).chain(means)
    }
}
