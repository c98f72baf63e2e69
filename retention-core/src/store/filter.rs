//! Narrowing a scan to the rows worth judging.

use chrono::{DateTime, Utc};

use crate::base::fold::{as_printed_address, fold};
use crate::base::value::Number;
use crate::base::{TimeUnit, Value};

/// The rows that a scan must return. It only saves work: the engine judges every row again, so a
/// store may treat any part of a filter as [`Filter::All`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Filter {
    /// Every row.
    All,
    /// Rows that each of these admits.
    And(Vec<Filter>),
    /// Rows that any of these admits.
    Or(Vec<Filter>),
    /// Rows in which the column is NULL.
    Null(String),
    /// Rows in which the column is not NULL.
    NotNull(String),
    /// Rows in which the column is one of these integers, or is neither an integer nor NULL.
    IntIn(String, Vec<i64>),
    /// Rows in which the column is one of these texts, or is neither text nor NULL. A column that
    /// [compares loosely](super::Column::compares_loosely) must be compared in its own way.
    TextIn(String, Vec<String>),
    /// What [`Filter::TextIn`] admits for `texts`, and the rows in which the column may be one of them in another
    /// spelling: it has a character outside printable ASCII, or in lower case it contains one of the `fragments`.
    #[non_exhaustive]
    TextLike {
        /// The column.
        column: String,
        /// The texts as they were given.
        texts: Vec<String>,
        /// Their plainest spellings, in lower case.
        fragments: Vec<String>,
    },
    /// Every row but those in which the column certainly reads as a time after `cutoff`. NULL and
    /// unreadable values are admitted, because the engine reports them.
    NotAfter {
        /// The time column.
        column: String,
        /// What its numbers count, if it is numeric.
        unit: Option<TimeUnit>,
        /// The latest time that can be due. A time with no zone may lie a day either side of its reading in UTC.
        cutoff: DateTime<Utc>,
    },
}

impl Filter {
    pub(crate) fn text_like(column: String, texts: &[String]) -> Filter {
        let addresses = texts.iter().filter_map(|text| as_printed_address(text));
        let fragments = texts.iter().cloned().chain(addresses).map(|text| fold(&text).into_owned()).collect();
        Filter::TextLike { column, texts: texts.to_vec(), fragments }
    }

    /// Whether the filter admits a row, given a way to look up its columns. This is the definition
    /// that a store's own translation must match or exceed.
    pub fn admits<'a>(&self, row: &impl Fn(&str) -> &'a Value) -> bool {
        match self {
            Filter::All => true,
            Filter::And(all) => all.iter().all(|filter| filter.admits(row)),
            Filter::Or(any) => any.iter().any(|filter| filter.admits(row)),
            Filter::Null(column) => row(column).is_null(),
            Filter::NotNull(column) => !row(column).is_null(),
            Filter::IntIn(column, numbers) => match row(column) {
                Value::Int(number) => numbers.contains(number),
                other => !other.is_null(),
            },
            Filter::TextIn(column, texts) => match row(column) {
                Value::Text(text) => texts.contains(text),
                other => !other.is_null(),
            },
            Filter::TextLike { column, fragments, .. } => match row(column) {
                Value::Text(text) if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
                    let lower = text.to_ascii_lowercase();
                    fragments.iter().any(|fragment| lower.contains(fragment))
                }
                other => !other.is_null(),
            },
            Filter::NotAfter { column, unit, cutoff } => match (row(column), unit) {
                (Value::Time(time), _) => time <= cutoff || *time <= DateTime::UNIX_EPOCH,
                (value @ (Value::Int(_) | Value::Real(_)), Some(unit)) => {
                    let (low, high) = unit.numbers_after(*cutoff);
                    let beyond = |number: Number, bound: i64| number.compare(Number::Whole(bound.into()));
                    !Number::of(value)
                        .is_some_and(|number| beyond(number, low).is_gt() && beyond(number, high).is_lt())
                }
                _ => true,
            },
        }
    }

    /// A single [`Filter::NotAfter`] that admits everything this does, if there is one. A store can
    /// then scan by an index on that column.
    pub fn time_bound(&self) -> Option<(&str, Option<TimeUnit>, DateTime<Utc>)> {
        match self {
            Filter::NotAfter { column, unit, cutoff } => Some((column, *unit, *cutoff)),
            Filter::And(all) => all.iter().find_map(Filter::time_bound),
            Filter::Or(any) => {
                let mut bounds = any.iter().map(Filter::time_bound);
                bounds.next()?.and_then(|first| {
                    bounds.try_fold(first, |widest, next| {
                        next.filter(|next| next.0 == widest.0)
                            .map(|next| (widest.0, widest.1, widest.2.max(next.2)))
                    })
                })
            }
            Filter::All
            | Filter::Null(_)
            | Filter::NotNull(_)
            | Filter::IntIn(..)
            | Filter::TextIn(..)
            | Filter::TextLike { .. } => None,
        }
    }

    /// The filter, or [`Filter::All`] if it is too large to send to a database as one statement.
    pub(crate) fn bounded(self) -> Filter {
        const MOST_TERMS: usize = 400;
        if self.terms() > MOST_TERMS { Filter::All } else { self }
    }

    fn terms(&self) -> usize {
        match self {
            Filter::And(parts) | Filter::Or(parts) => 1 + parts.iter().map(Filter::terms).sum::<usize>(),
            Filter::IntIn(_, values) => values.len(),
            Filter::TextIn(_, values) => values.len(),
            Filter::TextLike { texts, .. } => 2 * texts.len(),
            Filter::All | Filter::Null(_) | Filter::NotNull(_) | Filter::NotAfter { .. } => 1,
        }
    }
}
