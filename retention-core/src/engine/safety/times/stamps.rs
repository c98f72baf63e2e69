//! Checks that a `soft_delete` column is NULL in live records, and that a soft delete would write a value in the same
//! form as the existing ones.

use super::{misread, sample, units};
use crate::base::{Problems, Unreadable, Value, quoted};
use crate::engine::Result;
use crate::engine::load::Reader;
use crate::policy::{Action, DatasetId};

pub(super) async fn check(
    reader: &Reader<'_>,
    dataset: DatasetId,
    problems: &mut Problems,
    warnings: &mut Problems,
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    let Some(stamp) = &compiled.datasets[dataset].soft_delete else { return Ok(()) };
    let table = &reader.schema.bound[dataset].table;
    let place = &compiled.policy.model.datasets[dataset].place;
    let name = quoted(&stamp.name);
    let mut values = sample::first(reader.engine, table, &stamp.name).await?;
    if !values.is_empty() {
        values.extend(sample::last(reader.engine, table, &stamp.name).await?);
    }
    let (unset, set): (Vec<Value>, Vec<Value>) = values.into_iter().partition(|value| stamp.is_unset(value));
    let message =
        format!("the `soft_delete` column {name} has 0, empty text or a placeholder date in some records");
    let remedy = "set it to NULL in live records, and make NULL its default";
    if !unset.is_empty() {
        warnings.add(
            place,
            message.clone(),
            format!("{remedy}; until then no rule can tell whether they are deleted"),
        );
    }
    if !compiled.schedules(dataset, Action::SoftDelete)
        && compiled.erasure_timing(dataset, Action::SoftDelete).is_none()
    {
        return Ok(());
    }
    if let Some(cause @ (Unreadable::NoUnit { .. } | Unreadable::OutOfRange { .. })) =
        misread(reader, stamp, &set)
    {
        let readings = units::readings(&set, reader.engine.clock.now());
        problems.add(
            place,
            format!("a soft delete would write {name} in a different form from its existing values: {cause}"),
            format!(
                "declare its unit in `times`{}",
                readings.map(|readings| format!(": {readings}")).unwrap_or_default()
            ),
        );
    } else if set.is_empty() && matches!(misread(reader, stamp, &unset), Some(Unreadable::NoUnit { .. })) {
        problems.add(
            place,
            message,
            format!("{remedy}; if a soft delete is to write a number, declare its unit in `times`"),
        );
    }
    Ok(())
}
