//! Warnings that come from sampling a dataset's records.

use crate::eligibility::Clause;
use crate::engine::read::{Extra, Reader};
use crate::engine::{Result, times};
use crate::problem::Problems;
use crate::store::{Access, Filter, Paging};
use crate::text::quoted;

pub(super) async fn check_data(reader: &Reader<'_>, dataset: usize, warnings: &mut Problems) -> Result<()> {
    let book = &reader.schema.book;
    let (shape, place) = (&book.shapes[dataset], &book.policy.model.datasets[dataset].place);
    times::check(reader, dataset, warnings).await?;
    if shape.clauses.is_empty() {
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
    }
    Ok(())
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
