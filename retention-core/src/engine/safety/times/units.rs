//! Gives advice on the unit of a numeric time column. A wrong unit or epoch makes new records look old.

use chrono::TimeDelta;

use super::{Clock, sample};
use crate::base::value::Number;
use crate::base::{Instant, PolicyError, Problem, Problems, TimeUnit, Value, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::store::ColumnKind;

/// If even the newest record is this old, the numbers probably count from a year other than 1970.
const DECADES: TimeDelta = TimeDelta::days(20 * 365);

fn number(value: &Value) -> Option<Number> {
    if let Value::Text(text) = value { Number::parse(text) } else { Number::of(value) }
}

/// Describes the date that the largest of the numbers gives in each unit that could be meant, so that the user can
/// tell which unit is right.
pub(super) fn readings(values: &[Value], now: Instant) -> Option<String> {
    let largest = values.iter().filter_map(number).max_by(|left, right| left.compare(*right))?;
    if largest.as_f64() <= 1.0 {
        return None;
    }
    let reading = |unit: TimeUnit| {
        // Today's Unix seconds are also a time in Core Data's, but one that is decades away.
        let is_too_late = |instant: &Instant| unit == TimeUnit::CoreData && *instant > now + DECADES / 2;
        let instant = unit.read(largest).filter(|instant| !is_too_late(instant))?;
        Some(format!("{} as `{}`", instant.date_naive(), unit.name()))
    };
    let readings: Vec<String> = TimeUnit::ALL.into_iter().filter_map(reading).collect();
    let dates =
        if readings.is_empty() { "no plausible date in any unit".to_owned() } else { readings.join(", or ") };
    Some(format!("the largest number sampled gives {dates}"))
}

/// Warns if even the newest record is decades old in the declared unit.
pub(super) async fn check_age(reader: &Reader<'_>, clock: &Clock<'_>, warnings: &mut Problems) -> Result<()> {
    let Some(unit) = clock.column.format.unit else { return Ok(()) };
    let now = reader.engine.clock.now();
    let mut newest: Option<(Instant, Value)> = None;
    let mut is_recent = |value: &Value| {
        let Some(instant) = number(value).and_then(|number| unit.read(number)) else { return false };
        if newest.as_ref().is_none_or(|(known, _)| *known < instant) {
            newest = Some((instant, value.clone()));
        }
        now - instant < DECADES
    };
    let table = &reader.schema.bound[clock.owner].table;
    let has_numbers =
        clock.values.iter().any(|value| number(value).is_some_and(|parsed| unit.read(parsed).is_some()));
    if !has_numbers
        || clock.values.iter().any(&mut is_recent)
        || reader.schema.compiled.source(clock.owner).is_some()
        || sample::any(reader.engine, table, &clock.column.name, is_recent).await?
    {
        return Ok(());
    }
    if let Some((instant, value)) = newest {
        let message = format!(
            "as `{}`, even the newest value of {} is decades old ({})",
            unit.name(),
            clock.title(reader),
            instant.date_naive()
        );
        let readings = readings(&[value], now).unwrap_or_default();
        warnings.add(
            clock.place(reader),
            message,
            format!("check what the numbers count before a run: {readings}"),
        );
    }
    Ok(())
}

/// Extends each problem about a numeric time column with no declared unit, by adding the date that each unit would
/// give.
pub(crate) async fn advise_on_units(engine: &Engine, mut error: PolicyError) -> PolicyError {
    let model = &engine.policy.model;
    let Ok(catalog) = engine.store.catalog().await else { return error };
    for (dataset, name) in model.time_columns() {
        let declared = &model.datasets[dataset];
        let Some(table) = catalog.table(&declared.table.text) else { continue };
        let is_numeric = |kind| matches!(kind, ColumnKind::Integer | ColumnKind::Fraction);
        let Some(column) = table.column(&name.text).filter(|column| is_numeric(column.kind)) else {
            continue;
        };
        let is_about_unit = |problem: &&mut Problem| {
            problem.path == name.place.path
                && problem.remedy.contains(&format!("`times` in the dataset {}", quoted(&declared.name)))
        };
        let Some(problem) = error.problems_mut().iter_mut().find(is_about_unit) else { continue };
        let values = sample::last(engine, table, &column.name).await.unwrap_or_default();
        if let Some(readings) =
            readings(&values, engine.clock.now()).filter(|advice| !problem.remedy.ends_with(advice))
        {
            problem.remedy += &format!(": {readings}");
        }
    }
    error
}
