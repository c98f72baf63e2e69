//! Refuses a condition that compares a time with a value that is not a time.

use super::sample;
use crate::base::time::{is_relative_time, resembles_time};
use crate::base::value::Number;
use crate::base::{Error, ErrorCode, Problems, Unreadable, Value, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::schema::Schema;
use crate::model::Scope;
use crate::policy::{DatasetId, Literal, Test};
use crate::store::{Column, ColumnKind};

const REMEDY: &str = "write a time such as 2026-01-31 or 2026-01-31T12:00:00Z";

/// Adds a problem for each such condition in the dataset's rules.
pub(super) async fn check_rules(
    reader: &Reader<'_>,
    dataset: DatasetId,
    problems: &mut Problems,
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    for clause in &compiled.datasets[dataset].clauses {
        for condition in compiled.rule(clause.rule).when.conditions() {
            let Some(test) = condition.test() else { continue };
            let name = &condition.column.name;
            let owner = compiled.lineage(dataset).nth(condition.column.up).unwrap_or(dataset);
            if let Some(fault) = fault(reader.engine, reader.schema, owner, &name.text, test).await? {
                problems.add(
                    &name.place,
                    fault,
                    format!("{REMEDY}; to select records by age, use `from` and `after`, or compare with `\"now\"` or `{{ ago = \"30 days\" }}`"),
                );
            }
        }
    }
    Ok(())
}

/// Refuses the scope of a new hold or exception if it compares a time with a value that is not a time.
pub(crate) async fn check_scope(engine: &Engine, schema: &Schema, scope: &Scope) -> Result<()> {
    let Some(dataset) = &scope.dataset else { return Ok(()) };
    for (column, test) in &scope.when {
        if let Some(fault) = fault(engine, schema, schema.compiled.find(dataset)?, column, test).await? {
            return Err(Error::input(ErrorCode::PolicyMismatch, format!("{fault}; {REMEDY}")));
        }
    }
    Ok(())
}

/// Returns a message about the first value in the test that the column cannot be compared with.
async fn fault(
    engine: &Engine,
    schema: &Schema,
    dataset: DatasetId,
    name: &str,
    test: &Test,
) -> Result<Option<String>> {
    let Some(column) = schema.bound[dataset].table.column(name) else { return Ok(None) };
    let tested = TestedColumn { engine, schema, dataset, column };
    for literal in test.literals() {
        let is_wrong = match literal {
            Literal::Text(text) if test.is_order() && is_relative_time(text) => true,
            _ if tested.is_in_another_unit(literal) => true,
            _ if tested.can_be_time(literal) => false,
            _ if test.is_order() => tested.is_declared_time() || tested.looks_like_times(literal).await?,
            _ => tested.has_type_of_time() || tested.lacks_word(literal).await?,
        };
        if is_wrong {
            let written = quoted(&literal.to_value().to_string());
            return Ok(Some(format!(
                "{written} is not a time, so {} cannot be compared with it",
                quoted(&column.name)
            )));
        }
    }
    Ok(None)
}

/// A column that a condition tests.
struct TestedColumn<'a> {
    engine: &'a Engine,
    schema: &'a Schema,
    dataset: DatasetId,
    column: &'a Column,
}

impl TestedColumn<'_> {
    fn is_of_objects(&self) -> bool {
        self.schema.compiled.source(self.dataset).is_some()
    }

    fn has_kind_of_time(&self) -> bool {
        matches!(self.column.kind, ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time)
    }

    /// Returns whether the column can contain nothing but times.
    fn has_type_of_time(&self) -> bool {
        self.has_kind_of_time() && (self.is_of_objects() || !self.schema.catalog.times_are_text)
    }

    /// Returns whether the column's type or the policy says that it is for times.
    fn is_declared_time(&self) -> bool {
        let times = &self.schema.compiled.datasets[self.dataset].times;
        self.has_kind_of_time() || times.iter().any(|(name, _)| *name == self.column.name)
    }

    /// Returns whether the value is a written time, or is a number and the column may store times as numbers.
    fn can_be_time(&self, literal: &Literal) -> bool {
        let format = self.schema.compiled.datasets[self.dataset].format(&self.column.name);
        match literal {
            Literal::Text(text) if Number::parse(text).is_some() => {
                format.unit.is_some() || self.is_numeric()
            }
            Literal::Text(_) => {
                format.read_literally(&literal.to_value(), self.schema.compiled.calendar()).is_some()
            }
            Literal::Int(_) | Literal::Real(_) | Literal::Bool(_) => !self.has_type_of_time(),
        }
    }

    /// Returns whether the value is a number that is out of range in the column's unit, but is a recent time in
    /// another unit.
    fn is_in_another_unit(&self, literal: &Literal) -> bool {
        let format = self.schema.compiled.datasets[self.dataset].format(&self.column.name);
        let read = format.read(&literal.to_value(), self.schema.compiled.calendar());
        matches!(read, Err(Unreadable::OutOfRange { likely: Some(_) }))
    }

    fn is_numeric(&self) -> bool {
        matches!(self.column.kind, ColumnKind::Integer | ColumnKind::Fraction)
    }

    /// Returns whether the first values of a column all look like times, apart from empty text and `word` itself.
    /// This is for columns that are not declared as times.
    async fn looks_like_times(&self, word: &Literal) -> Result<bool> {
        if self.is_of_objects() || self.is_numeric() {
            return Ok(false);
        }
        let mut values =
            sample::first(self.engine, &self.schema.bound[self.dataset].table, &self.column.name).await?;
        values.retain(|value| *value != word.to_value() && *value != Value::from(""));
        let is_time = |value: &Value| matches!(value, Value::Text(text) if resembles_time(text));
        Ok(!values.is_empty() && values.iter().all(is_time))
    }

    /// Returns whether the test names a word that a column of times does not contain.
    ///
    /// A text column may have a word such as `never` among its times, and a test may name that word.
    async fn lacks_word(&self, word: &Literal) -> Result<bool> {
        let Literal::Text(text) = word else { return Ok(false) };
        let format = self.schema.compiled.datasets[self.dataset].format(&self.column.name);
        let word = word.to_value();
        let is_suspect = self.is_declared_time()
            || (is_relative_time(text) && self.looks_like_times(&text.as_str().into()).await?);
        if !is_suspect || self.is_of_objects() || format.is_unset(&word) {
            return Ok(false);
        }
        let mut is_empty = true;
        let is_word = |value: &Value| {
            is_empty = false;
            value.to_string() == *text
        };
        let is_there =
            sample::any(self.engine, &self.schema.bound[self.dataset].table, &self.column.name, is_word)
                .await?;
        Ok(!is_there && (!is_empty || is_relative_time(text)))
    }
}
