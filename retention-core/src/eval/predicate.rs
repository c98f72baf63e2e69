//! A compiled `when`, and the conditions in it that do not compare a column with a written value.

use super::matcher::{Matcher, Purpose, Truth};
use super::{ColumnRef, LoadedRecord};
use crate::base::time::{AFTER_PLACEHOLDERS, Calendar, Moment};
use crate::base::value::Number;
use crate::base::{Instant, Period, Unreadable, Value, finite};
use crate::policy::{Check, ColumnPath, Literal, Operator, Test, Usage, When};
use crate::store::Filter;

/// Alternatives, each a list of conditions that must all hold.
#[derive(Debug, Clone)]
pub(super) struct Predicate(pub(super) Vec<Vec<Condition>>);

#[derive(Debug, Clone)]
pub(super) enum Condition {
    Value(Matcher),
    Columns(ColumnRef, Operator, ColumnRef),
    /// A comparison with the time of the evaluation, or with a period before it.
    Age(ColumnRef, Operator, Option<Period>),
}

/// `None` if a record does not match, and `Some(None)` if it certainly does. If the match is in doubt, it has the first
/// column that could not be tested, with the cause.
pub(super) type Match<'p> = Option<Option<Doubt<'p>>>;

pub(super) type Doubt<'p> = (&'p ColumnRef, Unreadable);

/// How a predicate is to be read.
#[derive(Clone, Copy)]
pub(super) struct Trial<'a> {
    pub(super) purpose: Purpose,
    pub(super) calendar: &'a Calendar,
    pub(super) now: Instant,
}

impl Predicate {
    pub(super) fn compile(
        when: &When,
        calendar: &Calendar,
        mut resolve: impl FnMut(&ColumnPath, Usage) -> ColumnRef,
    ) -> Predicate {
        let mut compile = |condition: &crate::policy::Condition| {
            let column = &condition.column;
            match &condition.check {
                Check::Value(test) => {
                    Condition::Value(Matcher::new(resolve(column, Usage::Tested), test, calendar))
                }
                Check::Exists(exists) => Condition::Value(Matcher::new(
                    resolve(column, Usage::Exists),
                    &Test::is(*exists),
                    calendar,
                )),
                Check::Column(operator, other) => Condition::Columns(
                    resolve(column, Usage::Tested),
                    *operator,
                    resolve(other, Usage::Tested),
                ),
                Check::Ago(operator, period) => {
                    Condition::Age(resolve(column, Usage::Age), *operator, *period)
                }
            }
        };
        Predicate(when.0.iter().map(|conditions| conditions.iter().map(&mut compile).collect()).collect())
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        self.0.iter().flatten().flat_map(Condition::columns)
    }

    pub(super) fn depends_on_time(&self) -> bool {
        self.0.iter().flatten().any(|condition| matches!(condition, Condition::Age(..)))
    }

    /// Tests a record. The conditions for which `is_waived` returns true count as met.
    pub(super) fn test(
        &self,
        record: &LoadedRecord,
        trial: Trial<'_>,
        is_waived: impl Fn(&ColumnRef) -> bool,
    ) -> Match<'_> {
        let mut found = None;
        'alternatives: for conditions in &self.0 {
            let mut doubt = None;
            for condition in conditions.iter().filter(|condition| !condition.columns().any(&is_waived)) {
                match condition.test(record, trial) {
                    Ok(true) => {}
                    Ok(false) => continue 'alternatives,
                    Err(cause) => doubt = doubt.or(Some(cause)),
                }
            }
            if doubt.is_none() {
                return Some(None);
            }
            found = found.or(Some(doubt));
        }
        found
    }

    /// Returns the first instant after `trial.now` at which time alone changes whether the record matches.
    pub(super) fn next_change(&self, record: &LoadedRecord, trial: Trial<'_>) -> Option<Instant> {
        let turning_points = self.0.iter().flatten().filter_map(|condition| {
            let Condition::Age(column, operator, period) = condition else { return None };
            finite(turning_point(column.moment(record, trial.calendar).ok()??, *operator, *period, trial))
        });
        let matches = |now| self.test(record, Trial { now, ..trial }, |_| false).is_some();
        turning_points.filter(|&point| point > trial.now && matches(point) != matches(trial.now)).min()
    }

    /// Returns a filter that admits every row that may match at `now`.
    pub(super) fn filter(&self, calendar: &Calendar, now: Instant) -> Filter {
        let all_of = |conditions: &Vec<Condition>| {
            Filter::And(conditions.iter().map(|condition| condition.filter(calendar, now)).collect())
        };
        match self.0.as_slice() {
            [only] => all_of(only),
            several => Filter::Or(several.iter().map(all_of).collect()),
        }
    }
}

impl Condition {
    fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        let (first, second) = match self {
            Condition::Value(Matcher { column, .. }) | Condition::Age(column, ..) => (column, None),
            Condition::Columns(left, _, right) => (left, Some(right)),
        };
        std::iter::once(first).chain(second)
    }

    fn test(&self, record: &LoadedRecord, trial: Trial<'_>) -> Result<bool, Doubt<'_>> {
        let known = |column| {
            if record.knows(column) { Ok(()) } else { Err((column, column.why_unknown(record.get(column)))) }
        };
        match self {
            Condition::Value(matcher) => {
                decide(matcher, record, trial).map_err(|cause| (&matcher.column, cause))
            }
            Condition::Columns(left, operator, right) => {
                self.columns().try_for_each(known)?;
                compare(record, (left, *operator, right), trial)
            }
            Condition::Age(column, operator, period) => {
                self.columns().try_for_each(known)?;
                let moment = column.moment(record, trial.calendar).map_err(|cause| (column, cause))?;
                let has_turned = |moment| trial.now >= turning_point(moment, *operator, *period, trial);
                Ok(moment.is_some_and(|moment| has_turned(moment) == asks_for_older(*operator)))
            }
        }
    }

    fn filter(&self, calendar: &Calendar, now: Instant) -> Filter {
        match self {
            Condition::Value(matcher) => matcher.filter(),
            Condition::Age(column, operator, period) if column.is_own() && asks_for_older(*operator) => {
                let cutoff = period.map_or(now, |period| calendar.cutoff(now, period));
                Filter::And(vec![
                    Filter::NotNull(column.name.clone()),
                    column.not_after(cutoff.max(AFTER_PLACEHOLDERS)),
                ])
            }
            Condition::Age(..) | Condition::Columns(..) => Filter::All,
        }
    }
}

fn decide(matcher: &Matcher, record: &LoadedRecord, trial: Trial<'_>) -> Result<bool, Unreadable> {
    match matcher.test(record, trial.purpose, trial.calendar) {
        Truth::Unknown => Err(matcher.doubt(record)),
        truth => Ok(truth == Truth::Yes),
    }
}

fn asks_for_older(operator: Operator) -> bool {
    matches!(operator, Operator::Lt | Operator::Le)
}

/// Returns the first instant at which a time counts as older than the period.
///
/// A date is a whole day. It is read as whichever end of that day keeps the record for longer.
fn turning_point(moment: Moment, operator: Operator, period: Option<Period>, trial: Trial<'_>) -> Instant {
    let time = if trial.purpose.keeps() == asks_for_older(operator) { moment.start() } else { moment.end() };
    let equal_at = period.map_or(time, |period| trial.calendar.add(time, period));
    let waits = matches!((operator, moment), (Operator::Lt | Operator::Ge, Moment::At(_)));
    equal_at.checked_add_signed(chrono::TimeDelta::nanoseconds(waits.into())).unwrap_or(equal_at)
}

/// Compares two columns of a record. If either is a column of times, both are read as times.
fn compare<'p>(
    record: &LoadedRecord,
    (left, operator, right): (&'p ColumnRef, Operator, &'p ColumnRef),
    trial: Trial<'_>,
) -> Result<bool, Doubt<'p>> {
    let values = [left, right].map(|column| record.get(column));
    if values.iter().any(|value| value.is_null()) {
        return Ok(operator == Operator::Not && trial.purpose.keeps());
    }
    let moments =
        [left, right].map(|column| column.moment(record, trial.calendar).map_err(|cause| (column, cause)));
    let are_plain_numbers = values.iter().all(|value| Number::of(value).is_some())
        && left.format.unit.or(right.format.unit).is_none();
    if !are_plain_numbers && (left.is_time || right.is_time || moments.iter().any(Result::is_ok)) {
        let [first, second] = moments;
        let Some((first, second)) = first?.zip(second?) else { return Ok(false) };
        // A time within the other's day is neither before nor after it, so the answer is the one that keeps the record.
        let answers = [first.start().cmp(&second.start()), first.last().cmp(&second.last())]
            .map(|order| operator.accepts(order));
        return Ok(if trial.purpose.keeps() { answers.contains(&true) } else { !answers.contains(&false) });
    }
    let literal = match values[1] {
        Value::Bool(flag) => Literal::Bool(*flag),
        Value::Int(number) => Literal::Int(*number),
        Value::Real(number) if number.is_finite() => Literal::Real(*number),
        other => Literal::Text(other.to_string()),
    };
    decide(&Matcher::new(left.clone(), &operator.with(literal), trial.calendar), record, trial)
        .map_err(|cause| (left, cause))
}
