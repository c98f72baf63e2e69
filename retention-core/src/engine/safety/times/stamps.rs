//! Checks that a `soft_delete` column of times is NULL in live records, and that a soft delete would write a value in the
//! same form as the existing ones.

use super::{misread, sample, units};
use crate::base::value::Number;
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
    let soft_delete = compiled.datasets[dataset].soft_delete.as_ref();
    let Some(soft_delete) = soft_delete.filter(|soft_delete| soft_delete.fixed_value().is_none()) else {
        return Ok(());
    };
    let stamp = &soft_delete.column;
    let table = &reader.schema.bound[dataset].table;
    let declared = &compiled.policy.model.datasets[dataset];
    let place = &declared.place;
    let name = quoted(&stamp.name);
    let mut values = sample::first(reader.engine, table, &stamp.name).await?;
    if !values.is_empty() {
        values.extend(sample::last(reader.engine, table, &stamp.name).await?);
    }
    let (nulls, values): (Vec<Value>, Vec<Value>) =
        values.into_iter().partition(|value| stamp.format.means_null(value));
    let (unset, set): (Vec<Value>, Vec<Value>) = values.into_iter().partition(|value| stamp.is_unset(value));
    let message =
        format!("the `soft_delete` column {name} has 0, empty text or a placeholder date in some records");
    let remedy = "set it to NULL in live records, or give their value as `live` in `soft_delete`";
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
    let is_listed = declared.times.iter().any(|(listed, _)| listed.text.eq_ignore_ascii_case(&stamp.name));
    if let Some(
        cause @ (Unreadable::NoUnit { .. } | Unreadable::OutOfRange { .. } | Unreadable::NotAsDeclared),
    ) = misread(reader, stamp, &set)
    {
        let readings = units::readings(&set, reader.engine.clock.now());
        problems.add(
            place,
            format!("a soft delete would write {name} in a different form from its existing values: {cause}"),
            format!(
                "declare its unit in `times`, or its `format`{}",
                readings.map(|readings| format!(": {readings}")).unwrap_or_default()
            ),
        );
    } else if set.is_empty() && matches!(misread(reader, stamp, &unset), Some(Unreadable::NoUnit { .. })) {
        problems.add(
            place,
            message,
            format!("{remedy}; if a soft delete is to write a number, declare its unit in `times`"),
        );
    } else if set.is_empty() && !is_listed && nulls.iter().any(|value| Number::of(value).is_some()) {
        problems.add(
            place,
            format!("live records have a number in {name}, but a soft delete would write text"),
            "declare its unit in `times`, or list it there as `text`",
        );
    }
    Ok(())
}
