//! Testing a column against the values in a `when`.
//!
//! A value in the policy is converted to the type of the stored value, so that `"42"` matches the integer 42. Otherwise
//! a stray pair of quotes could make a floor or a hold miss its records.

use std::cmp::Ordering;

use chrono::TimeDelta;

use super::{ColumnRef, LoadedRecord};
use crate::base::fold::fold;
use crate::base::time::{Calendar, Moment, TimeFormat};
use crate::base::value::{Number, parse_bool, parse_bytes, parse_uuid};
use crate::base::{NEVER, TimeUnit, Unreadable, Value, time};
use crate::policy::{Literal, Test};
use crate::store::Filter;

/// The result of a test. It is `Unknown` if the stored value cannot be compared.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Truth {
    Yes,
    No,
    Unknown,
}

/// What a match leads to. A test that keeps records is read more widely than one that disposes of them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// The match keeps the record. Text matches in any spelling, a date means the whole day, and NULL passes a `not`.
    Keep,
    /// Like `Keep`, but text must be spelled as in the policy. `check` uses this to find misspelled values.
    KeepAsSpelled,
    /// Like `Dispose`, but text matches in any spelling. This is for a rule that may delay a disposal.
    Postpone,
    /// The match disposes of the record, so the test is read strictly.
    Dispose,
}

impl Purpose {
    pub(super) fn keeps(self) -> bool {
        matches!(self, Purpose::Keep | Purpose::KeepAsSpelled)
    }
}

/// A test of one column against values.
#[derive(Debug, Clone)]
pub(super) struct Matcher {
    pub(super) column: ColumnRef,
    test: Test,
    operands: Vec<Operand>,
}

/// A value from the policy, parsed into every type that it can be read as.
#[derive(Debug, Clone)]
struct Operand {
    text: Option<String>,
    number: Option<Number>,
    flag: Option<bool>,
    bytes: Option<Vec<u8>>,
    uuid: Option<[u8; 16]>,
    time: Option<Moment>,
    /// Whether the test asks for an order, and not just for equality.
    is_bound: bool,
    /// Whether the value is one that applications store to mean "no time".
    is_unset: bool,
}

/// How a stored value compares with an operand.
enum Comparison {
    Ordered(Ordering),
    /// The two are certainly not equal, but neither is the greater.
    Different,
    Unknown,
}

impl From<bool> for Truth {
    fn from(is_true: bool) -> Truth {
        if is_true { Truth::Yes } else { Truth::No }
    }
}

impl Matcher {
    pub(super) fn new(column: ColumnRef, test: &Test, calendar: &Calendar) -> Matcher {
        let column = column.for_test(test);
        let operand = |literal: &Literal| Operand {
            is_bound: test.is_order(),
            is_unset: column.is_unset(&literal.to_value()),
            ..Operand::new(literal, &column.format, calendar)
        };
        let operands = test.literals().iter().map(operand).collect();
        Matcher { column, test: test.clone(), operands }
    }

    pub(super) fn test(&self, record: &LoadedRecord, purpose: Purpose, calendar: &Calendar) -> Truth {
        let value = record.get(&self.column);
        let keeps = purpose.keeps();
        if !record.knows(&self.column) {
            return Truth::Unknown;
        }
        let any = |wanted: fn(Ordering) -> bool, when_different: Truth| {
            let mut found = Truth::No;
            for operand in &self.operands {
                let truth = match operand.compare(value, &self.column.format, calendar) {
                    Comparison::Ordered(order) => wanted(order).into(),
                    Comparison::Different => when_different,
                    Comparison::Unknown => Truth::Unknown,
                };
                match truth {
                    Truth::Yes => return Truth::Yes,
                    Truth::Unknown => found = Truth::Unknown,
                    Truth::No => {}
                }
            }
            found
        };
        match &self.test {
            Test::IsNull(_) if self.column.is_unset(value) => Truth::Unknown,
            Test::IsNull(wanted) => (value.is_null() == *wanted).into(),
            Test::Not(_) if value.is_null() => keeps.into(),
            _ if value.is_null() => Truth::No,
            Test::Is(_) | Test::Le(_)
                if keeps
                    && self
                        .operands
                        .iter()
                        .any(|operand| operand.includes(value, &self.column.format, calendar)) =>
            {
                Truth::Yes
            }
            Test::Is(_) if matches!(purpose, Purpose::Keep | Purpose::Postpone) && self.resembles(record) => {
                Truth::Yes
            }
            Test::Is(_) => any(Ordering::is_eq, Truth::No),
            Test::Not(_) => match any(Ordering::is_eq, Truth::No) {
                Truth::Yes => Truth::No,
                // A `not` that lists a substitute for NULL asks whether the time is set. A different substitute does
                // not show that it is.
                Truth::No
                    if self.operands.iter().any(|operand| operand.is_unset)
                        && self.column.is_unset(value) =>
                {
                    Truth::Unknown
                }
                // A rule that excludes `open` must not silently dispose of `Open`.
                Truth::No if purpose == Purpose::Dispose && self.resembles(record) => Truth::Unknown,
                Truth::No => Truth::Yes,
                Truth::Unknown => Truth::Unknown,
            },
            Test::Gt(_) => any(Ordering::is_gt, Truth::Unknown),
            Test::Ge(_) => any(Ordering::is_ge, Truth::Unknown),
            Test::Lt(_) => any(Ordering::is_lt, Truth::Unknown),
            Test::Le(_) => any(Ordering::is_le, Truth::Unknown),
        }
    }

    /// Returns why [`Matcher::test`] gave `Unknown`.
    pub(super) fn doubt(&self, record: &LoadedRecord) -> Unreadable {
        let value = record.get(&self.column);
        match self.test {
            _ if !record.knows(&self.column) => self.column.why_unknown(value),
            Test::IsNull(_) if !value.is_null() => Unreadable::NullSubstitute,
            _ if self.column.format.means_no_date(value)
                && self.operands.iter().all(|operand| operand.time.is_some()) =>
            {
                Unreadable::Placeholder
            }
            Test::Not(_) if self.column.is_unset(value) => Unreadable::NullSubstitute,
            _ => Unreadable::NotComparable,
        }
    }

    /// Returns whether the column has one of the test's texts, in any spelling or by the database's own comparison.
    fn resembles(&self, record: &LoadedRecord) -> bool {
        let owner = record.lineage().nth(self.column.up).filter(|_| !self.column.is_linked);
        let equal = owner.into_iter().flat_map(|owner| owner.id(self.column.index).spellings().skip(1));
        std::iter::once(record.get(&self.column)).chain(equal).any(|value| {
            let Value::Text(text) = value else { return false };
            let folded = fold(text);
            self.operands
                .iter()
                .any(|operand| operand.text.as_deref().is_some_and(|written| fold(written) == folded))
        })
    }

    /// If this test is a `not`, returns a test for the values that it excludes.
    pub(crate) fn excluded(&self, calendar: &Calendar) -> Option<Matcher> {
        let Test::Not(values) = &self.test else { return None };
        Some(Matcher::new(self.column.clone(), &Test::Is(values.clone()), calendar))
    }

    /// If this test is a `not`, returns a test that its column is NULL.
    pub(crate) fn null_test(&self, calendar: &Calendar) -> Option<Matcher> {
        let Test::Not(_) = &self.test else { return None };
        Some(Matcher::new(self.column.clone(), &Test::IsNull(true), calendar))
    }

    /// Returns a filter that admits every row for which [`Matcher::test`] can give `Yes` or `Unknown`. It assumes that
    /// text must be spelled exactly.
    pub(super) fn filter(&self) -> Filter {
        let column = self.column.name.clone();
        match &self.test {
            _ if !self.column.is_own() => Filter::All,
            Test::IsNull(true) => self.column.maybe_unset(),
            Test::Not(_) => Filter::All,
            Test::Is(_)
                if self.operands.iter().all(|operand| operand.time.is_none() && operand.uuid.is_none()) =>
            {
                let int =
                    |literal: &Literal| if let Literal::Int(number) = literal { Some(*number) } else { None };
                let ints: Option<Vec<i64>> = self.test.literals().iter().map(int).collect();
                let texts: Option<Vec<String>> =
                    self.operands.iter().map(|operand| operand.text.clone()).collect();
                match (ints, texts) {
                    (Some(ints), _) => Filter::IntIn(column, ints),

                    (None, Some(texts)) => Filter::TextIn(column, texts),
                    (None, None) => Filter::NotNull(column),
                }
            }
            Test::Is(_) | Test::IsNull(false) | Test::Gt(_) | Test::Ge(_) | Test::Lt(_) | Test::Le(_) => {
                Filter::NotNull(column)
            }
        }
    }
}

/// Returns whether a stored value equals a value from the policy.
pub(crate) fn is_literal(value: &Value, literal: &Literal, format: TimeFormat, calendar: &Calendar) -> bool {
    matches!(
        Operand::new(literal, &format, calendar).compare(value, &format, calendar),
        Comparison::Ordered(Ordering::Equal)
    )
}

impl Operand {
    fn new(literal: &Literal, format: &TimeFormat, calendar: &Calendar) -> Operand {
        let none = Operand {
            text: None,
            number: None,
            flag: None,
            bytes: None,
            uuid: None,
            time: None,
            is_bound: false,
            is_unset: false,
        };
        match literal {
            Literal::Bool(flag) => Operand { flag: Some(*flag), ..none },
            Literal::Int(_) | Literal::Real(_) => Operand { number: Number::of(&literal.to_value()), ..none },
            Literal::Text(text) => Operand {
                text: Some(text.clone()),
                number: Number::parse(text),
                flag: parse_bool(text),
                bytes: parse_bytes(text),
                uuid: parse_uuid(text),
                time: format
                    .read_literally(&literal.to_value(), calendar)
                    .filter(|_| Number::parse(text).is_none() && !format.is_id(&literal.to_value())),
                ..none
            },
        }
    }

    /// Returns whether the value matches under the wider reading that is used for keeping records. A date then means
    /// the whole day, and a UUID matches in either letter case.
    fn includes(&self, value: &Value, format: &TimeFormat, calendar: &Calendar) -> bool {
        match (self.time, value) {
            (Some(day), _) => format
                .read_literally(value, calendar)
                .is_some_and(|stored| (day.start()..=day.last()).contains(&stored.start())),
            (None, Value::Text(stored)) => self.uuid.is_some() && parse_uuid(stored) == self.uuid,
            (None, _) => false,
        }
    }

    fn compare(&self, value: &Value, format: &TimeFormat, calendar: &Calendar) -> Comparison {
        if let Some(time) = self.time {
            return self.compare_times(time, value, format, calendar);
        }
        // If the bound is a time in the column's unit, it cannot be compared with a value that is not a valid time.
        let is_time = |(unit, number): (TimeUnit, Number)| unit.read(number).is_some();
        if self.is_bound
            && format.unit.zip(self.number).is_some_and(is_time)
            && format.read(value, calendar).is_err()
        {
            return Comparison::Unknown;
        }
        match value {
            Value::Null => Comparison::Different,
            Value::Bool(_) | Value::Int(_) | Value::Real(_) | Value::Decimal(_) => {
                match (Number::of(value), self.number, self.flag) {
                    (None, ..) | (Some(_), None, None) => Comparison::Unknown,
                    (Some(stored), Some(number), _) => Comparison::Ordered(stored.compare(number)),
                    (Some(stored), None, Some(flag)) => {
                        Comparison::Ordered((stored.as_f64() != 0.0).cmp(&flag))
                    }
                }
            }
            Value::Text(stored) => match (&self.text, self.number) {
                // Times that are stored as numbers must be ordered as numbers, not as text. Nor can a time be ordered
                // against a word.
                (Some(_), Some(number)) if self.is_bound && format.unit.is_some() => Number::parse(stored)
                    .map_or(Comparison::Unknown, |stored| Comparison::Ordered(stored.compare(number))),
                (Some(text), _)
                    if self.is_bound
                        && (time::resembles_time(stored)
                            || time::is_relative_time(text)
                            || (Number::parse(stored).is_some()
                                && !text.contains(|c: char| c.is_ascii_digit()))) =>
                {
                    Comparison::Unknown
                }
                (Some(text), _) => Comparison::Ordered(stored.cmp(text)),
                (None, Some(number)) => Number::parse(stored)
                    .map_or(Comparison::Different, |stored| Comparison::Ordered(stored.compare(number))),
                (None, None) => parse_bool(stored)
                    .zip(self.flag)
                    .map_or(Comparison::Unknown, |(stored, flag)| Comparison::Ordered(stored.cmp(&flag))),
            },
            Value::InvalidText(stored) | Value::Blob(stored) => self.compare_bytes(stored),
            Value::Uuid(stored) => self.compare_bytes(stored),
            Value::Date(_) | Value::LocalTime(_) | Value::Time(_) => Comparison::Unknown,
        }
    }

    fn compare_times(
        &self,
        time: Moment,
        value: &Value,
        format: &TimeFormat,
        calendar: &Calendar,
    ) -> Comparison {
        let Some(stored) = format.read_literally(value, calendar) else {
            let is_text = matches!(value, Value::Text(_));
            return if is_text { Comparison::Different } else { Comparison::Unknown };
        };
        let order = stored.start().cmp(&time.start());
        if order.is_eq() || !format.means_no_date(value) {
            return Comparison::Ordered(order);
        }
        // A placeholder date in the policy matches the stored one in any time zone and at any time of day.
        let is_named =
            self.is_unset && !self.is_bound && (stored.start() - time.start()).abs() < TimeDelta::days(2);
        match format.read(value, calendar) {
            _ if is_named => Comparison::Ordered(Ordering::Equal),
            Ok(_) if time == Moment::At(NEVER) => Comparison::Ordered(Ordering::Equal),
            Ok(_) => Comparison::Ordered(order),
            Err(_) => Comparison::Unknown,
        }
    }

    fn compare_bytes(&self, stored: &[u8]) -> Comparison {
        match &self.text {
            Some(text) if text.as_bytes() == stored || self.bytes.as_deref() == Some(stored) => {
                Comparison::Ordered(Ordering::Equal)
            }
            Some(_) => Comparison::Different,
            None => Comparison::Unknown,
        }
    }
}
