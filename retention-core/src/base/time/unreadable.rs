//! Why a value could not be read.

use std::fmt;

use serde::Serialize;

use crate::base::TimeUnit;

/// Why a value could not be read. It never contains the value, because that is a record's content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Unreadable {
    /// The value is not a time in any accepted form.
    NotATime,
    /// A date such as `03/04/2025`, whose day and month cannot be told apart.
    AmbiguousDate,
    /// A zero date, or a date such as 1900-01-01 or 1970-01-01 that programs store for "unset".
    Placeholder,
    /// A number in a column that declares no unit.
    NoUnit {
        /// The unit in which the number would be a recent time.
        likely: Option<TimeUnit>,
    },
    /// A number that, in the declared unit, lands before 1971 or after 2200.
    OutOfRange {
        /// The unit in which the number would be a recent time.
        likely: Option<TimeUnit>,
    },
    /// A value that a condition cannot be compared with, such as a word where a number is expected, or text that
    /// differs from the value of a `not` only in letter case.
    NotComparable,
    /// The key is NULL, so the record cannot be addressed.
    NullKey,
    /// The column matches more than one parent.
    SeveralParents,
    /// The column that says which table has the parent is only nearly as the policy spells it.
    ParentType,
    /// An object's path does not match its dataset's `pattern`, or matches it in more than one way.
    Unmatched,
    /// The path of a linked file is absolute, contains `..` or is otherwise not a plain relative path.
    BadPath,
    /// The keyring has never had the key that the column names.
    UnknownKey,
    /// A time column has 0, empty text or a placeholder where NULL is expected, so it is unknown whether the time is
    /// set.
    NullSubstitute,
    /// The column is in an ancestor that has been deleted.
    MissingParent,
    /// A path leads into a column that is not valid JSON, or that has the path twice with different values.
    NotJson,
    /// It is not certain which rows the link has. One of them cannot be tested by the link's `when`, or several were
    /// found where one is expected.
    LinkInDoubt,
    /// A period or a count from the data is not a whole number above zero, or the count is above 10,000.
    NotAnAmount,
    /// The value to be masked is not an IP address.
    NotAnAddress,
    /// The value is not a ULID, not a UUID of version 7, or not in the `format` that `times` gives for its column.
    NotAsDeclared,
    /// A snowflake id or a Core Data time that is so small that it is probably unset, or not a time at all.
    NearEpoch,
    /// The `soft_delete` column has neither its `value` nor one of its `live` values.
    OtherStatus,
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, likely) = match *self {
            Unreadable::NotATime => ("it is not a time of the form YYYY-MM-DD HH:MM:SS", None),
            Unreadable::AmbiguousDate => (
                "its day and month are ambiguous; store it as YYYY-MM-DD, or give its `format` in `times`",
                None,
            ),
            Unreadable::Placeholder => (
                "it is a zero date or another placeholder for an unset time; correct it, or if the date is real, list it in `real_dates`",
                None,
            ),
            Unreadable::NullSubstitute => (
                "it is 0, empty or a placeholder date, so it does not say whether it is set; store NULL there for a time that is not set, or list the value in `unset`",
                None,
            ),
            Unreadable::NoUnit { likely } => ("it is a number, and `times` declares no unit for it", likely),
            Unreadable::OutOfRange { likely } => {
                ("in the declared unit it lands outside 1971 to 2200", likely)
            }
            Unreadable::NotComparable => (
                "it cannot be compared with the value in `when`; check for a difference in type, letter case or \
                 spelling",
                None,
            ),
            Unreadable::NotJson => ("its column is not valid JSON, or has that key twice", None),
            Unreadable::LinkInDoubt => (
                "a linked row cannot be compared with the link's `on` or `when`, or there are several where one is expected",
                None,
            ),
            Unreadable::NotAnAmount => (
                "it is not a whole number above zero, or is too large a count; if it means no limit, list it in `forever`",
                None,
            ),
            Unreadable::NotAnAddress => ("it is not an IP address, so it cannot be masked", None),
            Unreadable::NotAsDeclared => ("it is not in the form that `times` gives for it", None),
            Unreadable::NearEpoch => (
                "in the declared unit it is too small to be a real time; if it means NULL, list it in `unset`",
                None,
            ),
            Unreadable::OtherStatus => (
                "it is neither the `value` nor the `live` of `soft_delete`; add it to `live`, or exclude it with `when`",
                None,
            ),
            Unreadable::NullKey => ("it is part of the key and is NULL", None),
            Unreadable::MissingParent => ("the parent that had it has been deleted", None),
            Unreadable::SeveralParents => ("it matches more than one parent", None),
            Unreadable::ParentType => ("the type of its parent differs from the policy's in spelling", None),
            Unreadable::Unmatched => {
                ("it does not match `pattern` in exactly one way, or its date does not exist", None)
            }
            Unreadable::BadPath => {
                ("it is not a plain path inside its store; see `base` or the template in `files`", None)
            }
            Unreadable::UnknownKey => ("the keyring has never had the key that it names", None),
        };
        f.write_str(what)?;
        likely.map_or(Ok(()), |unit| write!(f, " (the unit is probably `{}`)", unit.name()))
    }
}
