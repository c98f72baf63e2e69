//! Testing a column against the values in a `when`.
//!
//! A written value is read in the type of the stored one, so that `"42"` finds the integer 42. If it
//! were not, a floor or a hold could miss its records over a pair of quotes.

use std::cmp::Ordering;

use super::Facts;
use super::slot::Slot;
use crate::policy::{Literal, Test};
use crate::store::Filter;
use crate::time;
use crate::time::{Calendar, Moment, TimeFormat};
use crate::value::{Number, Value, parse_bool, parse_bytes, parse_uuid};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Truth {
    Yes,
    No,
    Unknown,
}

/// Whether a match leads to a record being kept or disposed of. Keeping reads a test more widely.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Keep,
    Dispose,
}

#[derive(Debug)]
pub(super) struct Matcher {
    pub(super) slot: Slot,
    test: Test,
    operands: Vec<Operand>,
}

/// A written value in every type that it can be read as.
#[derive(Debug)]
struct Operand {
    text: Option<String>,
    number: Option<Number>,
    flag: Option<bool>,
    bytes: Option<Vec<u8>>,
    uuid: Option<[u8; 16]>,
    time: Option<Moment>,
}

enum Comparison {
    Ordered(Ordering),
    /// Certainly not equal, but in no order.
    Different,
    Unknown,
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Truth {
        if holds { Truth::Yes } else { Truth::No }
    }
}

impl Matcher {
    pub(super) fn new(slot: Slot, test: &Test, calendar: &Calendar) -> Matcher {
        let operands =
            test.literals().iter().map(|literal| Operand::new(literal, slot.format, calendar)).collect();
        Matcher { slot, test: test.clone(), operands }
    }

    pub(super) fn test(&self, facts: &Facts, purpose: Purpose, calendar: &Calendar) -> Truth {
        let value = facts.get(&self.slot);
        if value.is_null() && !facts.knows(&self.slot) {
            return Truth::Unknown;
        }
        let any = |wanted: fn(Ordering) -> bool, when_different: Truth| {
            let mut found = Truth::No;
            for operand in &self.operands {
                let truth = match operand.compare(value, self.slot.format, calendar) {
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
            Test::IsNull(wanted) => (value.is_null() == *wanted).into(),
            Test::Not(_) if value.is_null() => (purpose == Purpose::Keep).into(),
            _ if value.is_null() => Truth::No,
            Test::Is(_)
                if purpose == Purpose::Keep
                    && self
                        .operands
                        .iter()
                        .any(|operand| operand.includes(value, self.slot.format, calendar)) =>
            {
                Truth::Yes
            }
            Test::Is(_) => any(Ordering::is_eq, Truth::No),
            Test::Not(_) => match any(Ordering::is_eq, Truth::No) {
                Truth::Yes => Truth::No,
                Truth::No => Truth::Yes,
                Truth::Unknown => Truth::Unknown,
            },
            Test::Gt(_) => any(Ordering::is_gt, Truth::Unknown),
            Test::Ge(_) => any(Ordering::is_ge, Truth::Unknown),
            Test::Lt(_) => any(Ordering::is_lt, Truth::Unknown),
            Test::Le(_) => any(Ordering::is_le, Truth::Unknown),
        }
    }

    /// For a `not`, the test for what it excludes.
    pub(crate) fn excluded(&self, calendar: &Calendar) -> Option<Matcher> {
        let Test::Not(values) = &self.test else { return None };
        Some(Matcher::new(self.slot.clone(), &Test::Is(values.clone()), calendar))
    }

    /// A filter that admits every row for which [`Matcher::test`] can be anything but `No`.
    pub(super) fn filter(&self) -> Filter {
        let column = self.slot.name.clone();
        match &self.test {
            _ if self.slot.up > 0 => Filter::All,
            Test::IsNull(true) => Filter::Null(column),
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

/// Whether a stored value is the written one.
pub(crate) fn is_literal(value: &Value, literal: &Literal, format: TimeFormat, calendar: &Calendar) -> bool {
    matches!(
        Operand::new(literal, format, calendar).compare(value, format, calendar),
        Comparison::Ordered(Ordering::Equal)
    )
}

impl Operand {
    fn new(literal: &Literal, format: TimeFormat, calendar: &Calendar) -> Operand {
        let none = Operand { text: None, number: None, flag: None, bytes: None, uuid: None, time: None };
        match literal {
            Literal::Bool(flag) => Operand { flag: Some(*flag), ..none },
            Literal::Int(_) | Literal::Real(_) => Operand { number: Number::of(&literal.to_value()), ..none },
            Literal::Text(text) => Operand {
                text: Some(text.clone()),
                number: Number::parse(text),
                flag: parse_bool(text),
                bytes: parse_bytes(text),
                uuid: parse_uuid(text),
                time: time::parse(text).ok().map(|written| format.place(written, calendar)),
            },
        }
    }

    /// The wider reading that keeps records: a date is the whole day, and a UUID has no letter case.
    fn includes(&self, value: &Value, format: TimeFormat, calendar: &Calendar) -> bool {
        match (self.time, value) {
            (Some(day), _) => {
                matches!(format.read(value, calendar), Ok(Some(own)) if (day.start()..=day.last()).contains(&own.start()))
            }
            (None, Value::Text(own)) => self.uuid.is_some() && parse_uuid(own) == self.uuid,
            (None, _) => false,
        }
    }

    fn compare(&self, value: &Value, format: TimeFormat, calendar: &Calendar) -> Comparison {
        if let Some(time) = self.time {
            return match (format.read(value, calendar), value) {
                (Ok(Some(moment)), _) => Comparison::Ordered(moment.start().cmp(&time.start())),
                (_, Value::Text(text)) if self.text.as_ref() == Some(text) => {
                    Comparison::Ordered(Ordering::Equal)
                }
                (_, Value::Text(_)) => Comparison::Different,
                _ => Comparison::Unknown,
            };
        }
        match value {
            Value::Null => Comparison::Different,
            Value::Bool(_) | Value::Int(_) | Value::Real(_) | Value::Decimal(_) => {
                match (Number::of(value), self.number, self.flag) {
                    (None, ..) | (Some(_), None, None) => Comparison::Unknown,
                    (Some(own), Some(number), _) => Comparison::Ordered(own.compare(number)),
                    (Some(own), None, Some(flag)) => Comparison::Ordered((own.as_f64() != 0.0).cmp(&flag)),
                }
            }
            Value::Text(own) => match (&self.text, self.number) {
                (Some(text), _) => Comparison::Ordered(own.cmp(text)),
                (None, Some(number)) => Number::parse(own)
                    .map_or(Comparison::Different, |own| Comparison::Ordered(own.compare(number))),
                (None, None) => parse_bool(own)
                    .zip(self.flag)
                    .map_or(Comparison::Unknown, |(own, flag)| Comparison::Ordered(own.cmp(&flag))),
            },
            Value::InvalidText(own) | Value::Blob(own) => self.compare_bytes(own),
            Value::Uuid(own) => self.compare_bytes(own),
            Value::Date(_) | Value::LocalTime(_) | Value::Time(_) => Comparison::Unknown,
        }
    }

    fn compare_bytes(&self, own: &[u8]) -> Comparison {
        match &self.text {
            Some(text) if text.as_bytes() == own || self.bytes.as_deref() == Some(own) => {
                Comparison::Ordered(Ordering::Equal)
            }
            Some(_) => Comparison::Different,
            None => Comparison::Unknown,
        }
    }
}
