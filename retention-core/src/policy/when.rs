//! A `when`, which selects the records of a rule or the rows of a link.

use std::cmp::Ordering;

use super::condition::read_literals;
use super::document::Data;
use super::field::Field;
use super::{Literal, Name, Test};
use crate::base::{Period, Problems};

/// A column of the record or of one of its ancestors, such as `parent.closed_at`.
#[derive(Debug, Clone)]
pub(crate) struct ColumnPath {
    /// The number of parents to go up. It is 0 for the record's own column.
    pub(crate) up: usize,
    /// A column, a path inside one, or a column of one of the dataset's links.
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

impl PartialEq for ColumnPath {
    fn eq(&self, other: &Self) -> bool {
        self.up == other.up && self.name.text == other.name.text
    }
}

/// What a policy reads a column for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Usage {
    /// A condition tests its value.
    Tested,
    /// A condition compares it with the time of the run.
    Age,
    /// It names a link, and a condition asks whether that has a row.
    Exists,
    /// A period counts from it.
    Start,
    /// It has the length of a period, or a count.
    Amount,
}

impl Usage {
    /// Returns whether the column decides if a rule matches, as opposed to what the rule then says.
    pub(crate) fn selects(self) -> bool {
        matches!(self, Usage::Tested | Usage::Age | Usage::Exists)
    }

    pub(crate) fn is_time(self) -> bool {
        matches!(self, Usage::Age | Usage::Start)
    }
}

/// How a column is compared with another column, or with a time relative to the run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Operator {
    /// Equal.
    Eq,
    /// Not equal.
    Not,
    /// Greater, or later.
    Gt,
    /// Greater or equal.
    Ge,
    /// Less, or earlier.
    Lt,
    /// Less or equal.
    Le,
}

impl Operator {
    const ALL: [Operator; 6] =
        [Operator::Eq, Operator::Not, Operator::Gt, Operator::Ge, Operator::Lt, Operator::Le];

    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    pub(crate) fn accepts(self, order: Ordering) -> bool {
        match self {
            Operator::Eq => order.is_eq(),
            Operator::Not => order.is_ne(),
            Operator::Gt => order.is_gt(),
            Operator::Ge => order.is_ge(),
            Operator::Lt => order.is_lt(),
            Operator::Le => order.is_le(),
        }
    }

    pub(crate) fn is_order(self) -> bool {
        !matches!(self, Operator::Eq | Operator::Not)
    }

    /// Returns the test that compares a column with this value.
    pub(crate) fn with(self, value: Literal) -> Test {
        match self {
            Operator::Eq => Test::is(value),
            Operator::Not => Test::is_not(value),
            Operator::Gt => Test::Gt(value),
            Operator::Ge => Test::Ge(value),
            Operator::Lt => Test::Lt(value),
            Operator::Le => Test::Le(value),
        }
    }
}

/// What one condition asks of its column.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Check {
    Value(Test),
    /// Whether the link has a row.
    Exists(bool),
    Column(Operator, ColumnPath),
    /// A comparison with the time of the run, or with a period before it.
    Ago(Operator, Option<Period>),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Condition {
    pub(crate) column: ColumnPath,
    pub(crate) check: Check,
}

impl Condition {
    /// Returns the test, if the condition compares its column with values that are written in the policy.
    pub(crate) fn test(&self) -> Option<&Test> {
        if let Check::Value(test) = &self.check { Some(test) } else { None }
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = (&ColumnPath, Usage)> {
        let (usage, other) = match &self.check {
            Check::Value(_) => (Usage::Tested, None),
            Check::Exists(_) => (Usage::Exists, None),
            Check::Column(_, other) => (Usage::Tested, Some(other)),
            Check::Ago(..) => (Usage::Age, None),
        };
        std::iter::once(&self.column).chain(other).map(move |column| (column, usage))
    }
}

/// Alternatives, of which a record must meet one. It meets an alternative if it meets all of its conditions.
#[derive(Debug, Clone)]
pub(crate) struct When(pub(crate) Vec<Vec<Condition>>);

impl Default for When {
    /// Returns the `when` that every record meets.
    fn default() -> Self {
        When(vec![Vec::new()])
    }
}

const KEYS: &[&str] = &["eq", "not", "gt", "ge", "lt", "le", "is_null", "exists"];

impl When {
    pub(crate) fn is_empty(&self) -> bool {
        self.conditions().next().is_none()
    }

    /// Returns the conditions of all the alternatives.
    pub(crate) fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.0.iter().flatten()
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = (&ColumnPath, Usage)> {
        self.conditions().flat_map(Condition::columns)
    }

    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> When {
        When(
            field
                .one_or_more(problems)
                .iter()
                .map(|alternative| read_conditions(alternative, problems))
                .collect(),
        )
    }
}

fn read_conditions(when: &Field<'_>, problems: &mut Problems) -> Vec<Condition> {
    refuse_empty(when, problems);
    let mut conditions = Vec::new();
    for (column, field) in when.entries(problems) {
        if column == "parent"
            && matches!(field.data(), Data::Table(table) if table.keys().any(|key| !KEYS.contains(&key.as_str())))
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
        let checks = read_checks(&field, problems);
        conditions.extend(checks.into_iter().map(|check| Condition { column: column.clone(), check }));
    }
    conditions
}

fn read_checks(field: &Field<'_>, problems: &mut Problems) -> Vec<Check> {
    if !matches!(field.data(), Data::Table(_)) {
        return vec![Check::Value(Test::Is(read_literals(field, problems)))];
    }
    refuse_empty(field, problems);
    field.fields(KEYS, problems);
    let check = |(key, operand): (&str, Field<'_>)| match key {
        "is_null" => operand.flag(problems).map(Test::IsNull).map(Check::Value),
        "exists" => operand.flag(problems).map(Check::Exists),
        _ => read_comparison(
            Operator::ALL.into_iter().find(|operator| operator.name() == key)?,
            &operand,
            problems,
        ),
    };
    field.entries(&mut Problems::default()).into_iter().filter_map(check).collect()
}

fn read_comparison(operator: Operator, operand: &Field<'_>, problems: &mut Problems) -> Option<Check> {
    const FORMS: &str =
        "a value, `{ column = \"name\" }`, or with `lt`, `le`, `gt` and `ge`, `{ ago = \"30 days\" }`";
    match (operand.data(), operator) {
        (Data::Table(table), _) if table.len() == 1 => {
            let fields = operand.fields(&["column", "ago"], problems)?;
            match fields.get("ago") {
                Some(_) if !operator.is_order() => operand.expected(FORMS, problems),
                Some(ago) => Some(Check::Ago(operator, Some(ago.period(problems)?))),
                None => Some(Check::Column(operator, fields.name("column", problems)?.into())),
            }
        }
        (Data::Table(_), _) => operand.expected(FORMS, problems),
        (_, Operator::Eq) => Some(Check::Value(Test::Is(read_literals(operand, problems)))),
        (_, Operator::Not) => Some(Check::Value(Test::Not(read_literals(operand, problems)))),
        _ if operand.is_word("now") => Some(Check::Ago(operator, None)),
        _ => Some(Check::Value(operator.with(Literal::read(operand, problems)?))),
    }
}

fn refuse_empty(field: &Field<'_>, problems: &mut Problems) {
    if matches!(field.data(), Data::Table(table) if table.is_empty()) {
        problems.add(&field.place, "an empty test would match every record", "add a test, or remove the key");
    }
}
