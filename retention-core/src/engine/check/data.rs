//! Warnings that come from sampling a dataset's records.

use crate::eligibility::{Clause, Slot};
use crate::engine::Result;
use crate::engine::read::{Extra, Reader};
use crate::problem::Problems;
use crate::store::{Access, Filter, Paging};
use crate::text::quoted;
use crate::{Action, Error, Unreadable};

/// How many values of a time column are looked at.
const SAMPLE: usize = 20;

pub(super) async fn check_data(reader: &Reader<'_>, dataset: usize, warnings: &mut Problems) -> Result<()> {
    let book = &reader.schema.book;
    let (shape, place) = (&book.shapes[dataset], &book.policy.model.datasets[dataset].place);
    if shape.clauses.is_empty() && book.turn(dataset, Action::SoftDelete).is_none() {
        return Ok(());
    }
    if !has_record(reader, dataset, None).await? {
        if shape.object.is_some() {
            warnings.add(
                place,
                "there is no object under its prefix",
                "check `prefix` and the store's `url`, unless all have gone",
            );
        }
        return Ok(());
    }
    if let Some(stamp) = shape.soft_delete.as_ref().filter(|_| {
        book.schedules(dataset, Action::SoftDelete) || book.turn(dataset, Action::SoftDelete).is_some()
    }) && let Some(cause @ (Unreadable::NoUnit { .. } | Unreadable::OutOfRange { .. })) =
        misread(reader, dataset, stamp).await?
    {
        let message = format!(
            "a soft delete would write {} in another form than it holds: {cause}",
            quoted(&stamp.name)
        );
        return Err(Error::Policy(place.problem(message, "declare its unit in `times`").into()));
    }
    for clause in &shape.clauses {
        let rule = book.rule(clause.rule);
        let (id, name) = (quoted(&rule.id), quoted(&shape.name));
        let remedy = "check its values, letter case included: as it stands it protects nothing";
        let protects =
            !rule.when.is_empty() && (rule.is_floor() || book.policy.model.overrides(rule, dataset));
        if protects && !has_record(reader, dataset, Some(clause)).await? {
            warnings.add(&rule.place, format!("the `when` of rule {id} matches no record of {name}"), remedy);
        }
        for (column, excluded) in clause.exclusions(book).into_iter().filter(|_| rule.after.is_some()) {
            if !has_record(reader, dataset, Some(&excluded)).await? {
                let message =
                    format!("the `not` on {} in rule {id} excludes no record of {name}", quoted(&column));
                warnings.add(&rule.place, message, remedy);
            }
        }
        for slot in &clause.from {
            if let Some(cause) = misread(reader, dataset, slot).await? {
                let message =
                    format!("the first values of {} in {name} are unreadable: {cause}", quoted(&slot.path()));
                warnings.add(place, message, "check the column and `times`");
            }
        }
    }
    Ok(())
}

/// Why the first values of a time column are unreadable, if all of them are.
async fn misread(reader: &Reader<'_>, dataset: usize, slot: &Slot) -> Result<Option<Unreadable>> {
    let filter = if slot.up == 0 { Filter::NotNull(slot.name.clone()) } else { Filter::All };
    let paging = Paging { after: None, limit: SAMPLE, reverse: false };
    let (records, _) = reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
    let readings =
        records.iter().map(|facts| slot.format.read(facts.get(slot), reader.schema.book.calendar()));
    let causes: Option<Vec<Unreadable>> =
        readings.filter(|reading| *reading != Ok(None)).map(|reading| reading.err()).collect();
    Ok(causes.and_then(|causes| causes.into_iter().max()))
}

pub(in crate::engine) async fn has_record(
    reader: &Reader<'_>,
    dataset: usize,
    matching: Option<&Clause>,
) -> Result<bool> {
    let filter = matching.map_or(Filter::All, Clause::selection);
    let mut after = None;
    loop {
        let mut view = reader.open(Access::Read).await?;
        // The first row nearly always settles it.
        let limit = if after.is_none() { 1 } else { Reader::PAGE };
        let (records, next) = view
            .scan(dataset, &filter, Paging { after: after.as_ref(), limit, reverse: false }, Extra::None)
            .await?;
        let found =
            records.iter().any(|facts| matching.is_none_or(|clause| view.judge().selects(clause, facts)));
        after = next;
        if found || after.is_none() {
            return Ok(found);
        }
    }
}
