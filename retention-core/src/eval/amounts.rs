//! Reading a rule's periods and counts from a record.

use super::predicate::Doubt;
use super::{Clause, EvalContext, LoadedRecord, is_literal};
use crate::base::value::Number;
use crate::base::{Instant, NEVER, Unreadable, Value};
use crate::policy::{Amount, DataPeriod, Keep, KeepFor};

/// What a record's column says.
enum Given {
    Null,
    Forever,
    Number(u64),
}

impl EvalContext<'_> {
    /// Returns the end of a period from the data, or `None` if the record gives none and the rule has no default.
    pub(super) fn end_of<'c>(
        &self,
        period: &DataPeriod,
        start: Instant,
        clause: &'c Clause,
        record: &LoadedRecord,
    ) -> Result<Option<Instant>, Doubt<'c>> {
        let end = |period| self.compiled.calendar().add(start, period);
        let asked = match (self.given(&period.amount, clause, record)?, period.default) {
            (Given::Null, None) => return Ok(None),
            (Given::Forever, _) | (Given::Null, Some(KeepFor::Forever)) => return Ok(Some(NEVER)),
            (Given::Null, Some(KeepFor::Period(default))) => end(default),
            (Given::Number(count), _) => period.unit.period(count).map_or(NEVER, end),
        };
        let capped = period.max.map_or(asked, |max| asked.min(end(max)));
        Ok(Some(period.min.map_or(capped, |min| capped.max(end(min)))))
    }

    /// Returns the counts of a `keep` for one record, or `None` if the record is kept however many are newer.
    pub(crate) fn counts_of<'c>(
        &self,
        keep: &Keep,
        clause: &'c Clause,
        record: &LoadedRecord,
    ) -> Result<Option<[usize; 5]>, Doubt<'c>> {
        let mut counts = keep.counts;
        for data in &keep.from_data {
            counts[data.count] = match (self.given(&data.amount, clause, record)?, data.default) {
                (Given::Forever, _) | (Given::Null, None) => return Ok(None),
                (Given::Null, Some(default)) => default,
                (Given::Number(count), _) => {
                    let count = usize::try_from(count).ok().filter(|count| *count <= Keep::MOST);
                    count.ok_or_else(|| (self.column_of(&data.amount, clause), Unreadable::NotAnAmount))?
                }
            };
        }
        Ok(Some(counts))
    }

    fn column_of<'c>(&self, amount: &Amount, clause: &'c Clause) -> &'c super::ColumnRef {
        let position = self.compiled.rule(clause.rule).amounts().position(|own| own.column == amount.column);
        &clause.amounts[position.unwrap_or_default()]
    }

    fn given<'c>(
        &self,
        amount: &Amount,
        clause: &'c Clause,
        record: &LoadedRecord,
    ) -> Result<Given, Doubt<'c>> {
        let column = self.column_of(amount, clause);
        // A parent that has been deleted may have asked for more than the default.
        let completed =
            (column.up > 0).then(|| self.holds.with_missing_ancestors(self.compiled, record)).flatten();
        let record = completed.as_ref().unwrap_or(record);
        let value = record.get(column);
        let number = match value {
            _ if !record.knows(column) => return Err((column, column.why_unknown(value))),
            Value::Null => return Ok(Given::Null),
            _ if amount
                .forever
                .iter()
                .any(|word| is_literal(value, word, Default::default(), self.compiled.calendar())) =>
            {
                return Ok(Given::Forever);
            }
            Value::Text(text) => Number::parse(text),
            Value::Bool(_) => None,
            other => Number::of(other),
        };
        match number {
            Some(Number::Whole(count @ 1..)) => Ok(Given::Number(u64::try_from(count).unwrap_or(u64::MAX))),
            Some(_) | None => Err((column, Unreadable::NotAnAmount)),
        }
    }
}
