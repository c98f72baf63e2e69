//! The conditions in a rule's `when`.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Name;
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

/// A column of the record or of one of its ancestors, such as `parent.closed_at`.
#[derive(Debug, Clone)]
pub(crate) struct ColumnPath {
    /// The number of parents to go up. It is 0 for the record's own column.
    pub(crate) up: usize,
    pub(crate) name: Name,
}

impl From<Name> for ColumnPath {
    fn from(mut name: Name) -> Self {
        let mut up = 0;
        while let Some(rest) = name.text.strip_prefix("parent.") {
            name.text = rest.to_owned();
            up += 1;
        }
        ColumnPath { up, name }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Condition {
    pub(crate) column: ColumnPath,
    pub(crate) test: Test,
}

const OPERATORS: &[&str] = &["not", "gt", "ge", "lt", "le", "is_null"];

pub(super) fn read_when(when: &Field<'_>, problems: &mut Problems) -> Vec<Condition> {
    refuse_empty(when, problems);
    let mut conditions = Vec::new();
    for (column, field) in when.entries(problems) {
        if column == "parent"
            && matches!(field.data(), Data::Table(table) if table.keys().any(|key| !OPERATORS.contains(&key.as_str())))
        {
            problems.add(
                &field.place,
                "a parent's column needs quotes",
                "write it as \"parent.column\" = ...",
            );
            continue;
        }
        let Some(name) = field.as_name(column, problems) else { continue };
        let column = ColumnPath::from(name);
        conditions.extend(
            read_tests(&field, problems).into_iter().map(|test| Condition { column: column.clone(), test }),
        );
    }
    conditions
}

fn read_tests(field: &Field<'_>, problems: &mut Problems) -> Vec<Test> {
    if !matches!(field.data(), Data::Table(_)) {
        return vec![Test::Is(read_literals(field, problems))];
    }
    refuse_empty(field, problems);
    field.fields(OPERATORS, problems);
    let test = |(operator, operand): (&str, Field<'_>)| match operator {
        "not" => Some(Test::Not(read_literals(&operand, problems))),
        "gt" => Literal::read(&operand, problems).map(Test::Gt),
        "ge" => Literal::read(&operand, problems).map(Test::Ge),
        "lt" => Literal::read(&operand, problems).map(Test::Lt),
        "le" => Literal::read(&operand, problems).map(Test::Le),
        "is_null" => operand.flag(problems).map(Test::IsNull),
        _ => None,
    };
    field.entries(&mut Problems::default()).into_iter().filter_map(test).collect()
}

pub(super) fn read_literals(field: &Field<'_>, problems: &mut Problems) -> Vec<Literal> {
    field.one_or_more(problems).iter().filter_map(|item| Literal::read(item, problems)).collect()
}

fn refuse_empty(field: &Field<'_>, problems: &mut Problems) {
    if matches!(field.data(), Data::Table(table) if table.is_empty()) {
        problems.add(&field.place, "an empty test would match every record", "add a test, or remove the key");
    }
}
