//! Warnings about a policy that fits the schema but may not mean what its author thinks.

use super::read::{Extra, Reader};
use super::{Engine, Result, Schema};
use crate::Problem;
use crate::eligibility::{Clause, Rulebook};
use crate::policy::{Place, Problems};
use crate::store::{Access, Filter, Paging};
use crate::text::{quoted, quoted_list};

pub(super) async fn warnings(engine: &Engine, schema: &Schema) -> Result<Vec<Problem>> {
    let (book, reader) = (&schema.book, Reader::new(engine, schema, engine.clock.now()));
    reader.open(Access::Read).await?;
    let mut warnings = Problems::default();
    if book.policy.rules().len() == 0 {
        warnings.add(&Place::default(), "the policy has no rules, so nothing will go", "add `[[rules]]`");
    }
    for (dataset, declared) in book.policy.model.datasets.iter().enumerate() {
        let triggers = &schema.bound[dataset].table.triggers;
        if !triggers.is_empty() && (book.can_delete(dataset) || book.can_change(dataset)) {
            let message = format!("the table has triggers ({})", quoted_list(triggers));
            let remedy = "make sure that none copies a record elsewhere; a disposal fails if one stops it, or \
                          changes rows in a table that is not listed in `side_effects`";
            warnings.add(&declared.place, message, remedy);
        }
        for clause in book.shapes[dataset].clauses.iter().filter(|clause| protects(book, dataset, clause)) {
            if has_record(&reader, dataset, None).await?
                && !has_record(&reader, dataset, Some(clause)).await?
            {
                let rule = book.rule(clause.rule);
                let message = format!(
                    "the `when` of rule {} matches no record of {}",
                    quoted(&rule.id),
                    quoted(&declared.name)
                );
                warnings.add(
                    &rule.place,
                    message,
                    "check its values, letter case included: as it stands it protects nothing",
                );
            }
        }
    }
    Ok(warnings.into_vec())
}

/// Whether a mistyped `when` in this rule could let records go early: it is a floor, or overrides another rule.
fn protects(book: &Rulebook, dataset: usize, clause: &Clause) -> bool {
    let rule = book.rule(clause.rule);
    let mut others = book.shapes[dataset].clauses.iter().map(|other| book.rule(other.rule));
    !rule.when.is_empty()
        && (rule.keep_for.is_some()
            || others.any(|other| other.schedules(rule.action) && other.priority < rule.priority))
}

async fn has_record(reader: &Reader<'_>, dataset: usize, matching: Option<&Clause>) -> Result<bool> {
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
