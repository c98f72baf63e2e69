//! Filters, which narrow a scan to the rows that are worth evaluating.

use chrono::{DateTime, Utc};

use crate::base::fold::{as_printed_address, fold};
use crate::base::value::Number;
use crate::base::{TimeUnit, Value};

/// The rows that a scan must return. A filter only saves work. The engine evaluates every row again, so a store may
/// treat any part of a filter as [`Filter::All`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Filter {
    /// Every row.
    All,
    /// Rows that pass all of these filters.
    And(Vec<Filter>),
    /// Rows that pass any of these filters.
    Or(Vec<Filter>),
    /// Rows in which the column is NULL.
    Null(String),
    /// Rows in which the column is not NULL.
    NotNull(String),
    /// Rows in which the column is one of these integers, or is neither an integer nor NULL.
    IntIn(String, Vec<i64>),
    /// Rows in which the column is one of these texts, or is neither text nor NULL. A column that [compares
    /// loosely](super::Column::compares_loosely) must be compared by its own collation.
    TextIn(String, Vec<String>),
    /// The rows that [`Filter::TextIn`] admits for `texts`, and also the rows in which the column may be one of those
    /// texts in another spelling. A value may be another spelling if it has a character outside printable ASCII, or if
    /// its lower-case form contains one of the `fragments`.
    #[non_exhaustive]
    TextLike {
        /// The column.
        column: String,
        /// The texts as they were given.
        texts: Vec<String>,
        /// The normalised forms of the texts, in lower case.
        fragments: Vec<String>,
    },
    /// Rows in which the column equals one of these integers, texts or UUIDs, or has a type that none of them has. All
    /// numbers count as one type. A search for a few ids adds this filter, so that a store can use an index on the column.
    Among(String, Vec<Value>),
    /// All rows except those in which the column certainly reads as a time after `cutoff`. NULL and unreadable values
    /// are admitted, because the engine reports them.
    NotAfter {
        /// The time column.
        column: String,
        /// The unit of the column's numbers, if it is numeric.
        unit: Option<TimeUnit>,
        /// The latest time that can be due. A time with no zone may be up to a day earlier or later than it reads in
        /// UTC.
        cutoff: DateTime<Utc>,
    },
}

impl Filter {
    pub(crate) fn text_like(column: String, texts: &[String]) -> Filter {
        let addresses = texts.iter().filter_map(|text| as_printed_address(text));
        let fragments = texts.iter().cloned().chain(addresses).map(|text| fold(&text).into_owned()).collect();
        Filter::TextLike { column, texts: texts.to_vec(), fragments }
    }

    /// Returns whether the filter admits a row. `row` looks up the row's values by column name.
    ///
    /// This method defines the filters. A store's own translation must admit at least the same rows.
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
            Filter::Among(column, values) => {
                let found = row(column);
                let equals = |value: &Value| match (value, found) {
                    (Value::Int(number), Value::Real(real)) => Some(*number as f64 == *real),
                    _ => (std::mem::discriminant(value) == std::mem::discriminant(found))
                        .then(|| value == found),
                };
                !found.is_null()
                    && values.iter().filter_map(equals).reduce(|left, right| left || right).unwrap_or(true)
            }
            Filter::NotAfter { column, unit, cutoff } => match (row(column), unit) {
                (Value::Time(time), _) => time <= cutoff || *time <= DateTime::UNIX_EPOCH,
                (value @ (Value::Int(_) | Value::Real(_)), Some(unit)) => {
                    let (low, high) = unit.numbers_after(*cutoff);
                    let compare = |number: Number, bound: i64| number.compare(Number::Whole(bound.into()));
                    !Number::of(value)
                        .is_some_and(|number| compare(number, low).is_gt() && compare(number, high).is_lt())
                }
                _ => true,
            },
        }
    }

    /// Returns the parts of a single [`Filter::NotAfter`] that admits every row that this filter does, if there is one.
    /// A store can then scan by an index on that column.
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
            | Filter::Among(..)
            | Filter::TextLike { .. } => None,
        }
    }

    /// Returns the filter, or [`Filter::All`] if it is too large to send to a database as one statement.
    pub(crate) fn bounded(self) -> Filter {
        const MOST_TERMS: usize = 400;
        if self.terms() > MOST_TERMS { Filter::All } else { self }
    }

    fn terms(&self) -> usize {
        match self {
            Filter::And(parts) | Filter::Or(parts) => 1 + parts.iter().map(Filter::terms).sum::<usize>(),
            Filter::IntIn(_, values) => values.len(),
            Filter::TextIn(_, values) => values.len(),
            // It stands beside filters on the same values, except for UUIDs.
            Filter::Among(_, values) => values.iter().filter(|value| matches!(value, Value::Uuid(_))).count(),
            Filter::TextLike { texts, .. } => 2 * texts.len(),
            Filter::All | Filter::Null(_) | Filter::NotNull(_) | Filter::NotAfter { .. } => 1,
        }
    }
}
