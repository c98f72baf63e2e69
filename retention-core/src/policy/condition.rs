//! The values that a policy or a hold compares a column with, and the tests on them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::document::Data;
use super::field::Field;
use crate::base::{Problems, Value};

/// A value written in a policy or a hold.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Literal {
    /// `true` or `false`.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// A finite number with a fraction.
    Real(f64),
    /// Text, which may spell a number, a time or a UUID.
    Text(String),
}

/// A test that a column's value must pass.
///
/// NULL passes only `IsNull(true)`. In a minimum retention period or a hold it also passes `Not`, which keeps more
/// records.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Test {
    /// Equal to one of these.
    Is(Vec<Literal>),
    /// Equal to none of these.
    Not(Vec<Literal>),
    /// Greater than this.
    Gt(Literal),
    /// Greater than or equal to this.
    Ge(Literal),
    /// Less than this.
    Lt(Literal),
    /// Less than or equal to this.
    Le(Literal),
    /// NULL if this is `true`, and not NULL if it is `false`.
    IsNull(bool),
}

impl Test {
    /// Returns a test for equality with this value.
    pub fn is(value: impl Into<Literal>) -> Test {
        Test::Is(vec![value.into()])
    }

    /// Returns a test for any value other than this one.
    pub fn is_not(value: impl Into<Literal>) -> Test {
        Test::Not(vec![value.into()])
    }

    /// Returns whether the test compares by order, as opposed to equality.
    pub(crate) fn is_order(&self) -> bool {
        matches!(self, Test::Gt(_) | Test::Ge(_) | Test::Lt(_) | Test::Le(_))
    }

    pub(crate) fn literals(&self) -> &[Literal] {
        match self {
            Test::Is(values) | Test::Not(values) => values,
            Test::Gt(value) | Test::Ge(value) | Test::Lt(value) | Test::Le(value) => {
                std::slice::from_ref(value)
            }
            Test::IsNull(_) => &[],
        }
    }
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = match self {
            Test::Is(_) => "=",
            Test::Not(_) => "!=",
            Test::Gt(_) => ">",
            Test::Ge(_) => ">=",
            Test::Lt(_) => "<",
            Test::Le(_) => "<=",
            Test::IsNull(true) => return f.write_str("is null"),
            Test::IsNull(false) => return f.write_str("is not null"),
        };
        let values: Vec<String> = self.literals().iter().map(|value| value.to_value().to_string()).collect();
        write!(f, "{operator} {}", values.join(" or "))
    }
}

macro_rules! literal_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Literal {
            fn from(value: $source) -> Self {
                Literal::$variant(value.into())
            }
        }
    )*};
}

literal_from!(bool => Bool, i32 => Int, i64 => Int, f64 => Real, &str => Text, String => Text);

impl Literal {
    pub(crate) fn to_value(&self) -> Value {
        match self {
            Literal::Bool(flag) => Value::Bool(*flag),
            Literal::Int(number) => Value::Int(*number),
            Literal::Real(number) => Value::Real(*number),
            Literal::Text(text) => Value::Text(text.clone()),
        }
    }

    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Literal> {
        match field.data() {
            Data::Bool(flag) => Some(Literal::Bool(*flag)),
            Data::Int(number) => Some(Literal::Int(*number)),
            Data::Float(number) if number.is_finite() => Some(Literal::Real(*number)),
            Data::Text(text) => Some(Literal::Text(text.clone())),
            Data::Float(_) | Data::Null | Data::List(_) | Data::Table(_) => {
                field.expected("text, a finite number, a date, true or false", problems)
            }
        }
    }
}

pub(super) fn read_literals(field: &Field<'_>, problems: &mut Problems) -> Vec<Literal> {
    field.one_or_more(problems).iter().filter_map(|item| Literal::read(item, problems)).collect()
}
