//! Warnings that come from sampling a dataset's records.

use crate::base::{Problems, quoted};
use crate::engine::Result;
use crate::engine::load::{Extra, Pager, Reader};
use crate::engine::safety::times;
use crate::eval::Clause;
use crate::policy::{After, DatasetId, Rule, Test};
use crate::store::{Access, Filter, Paging};

/// Checks a dataset's time columns, and warns about conditions that are meant to protect records but match none.
pub(super) async fn check_data(
    reader: &Reader<'_>,
    dataset: DatasetId,
    warnings: &mut Problems,
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    let spec = &compiled.datasets[dataset];
    let place = &compiled.policy.model.datasets[dataset].place;
    times::check(reader, dataset, warnings).await?;
    if spec.clauses.is_empty() {
        return Ok(());
    }
    if !has_record(reader, dataset, None).await? {
        if spec.object.is_some() {
            warnings.add(
                place,
                "there is no object under its prefix",
                "check `prefix` and the store's `url`, unless all the objects have been deleted",
            );
        }
        return Ok(());
    }
    for clause in &spec.clauses {
        let rule = compiled.rule(clause.rule);
        let id = quoted(&rule.id);
        let name = quoted(&spec.name);
        let remedy = "check its values, letter case included, because it may be protecting nothing";
        let protects =
            !rule.when.is_empty() && (rule.is_floor() || compiled.policy.model.overrides(rule, dataset));
        // What a link or the clock shows comes and goes, so matching nothing today says little.
        let is_steady = clause.columns().all(|column| !column.is_linked)
            && rule.when.columns().all(|(_, usage)| !usage.is_time());
        if protects && is_steady && !has_record(reader, dataset, Some(clause)).await? {
            warnings.add(&rule.place, format!("the `when` of rule {id} matches no record of {name}"), remedy);
        }
        for (column, excluded) in clause.exclusions(compiled).into_iter().filter(|_| rule.after.is_some()) {
            if !has_record(reader, dataset, Some(&excluded)).await? {
                let message =
                    format!("the `not` on {} in rule {id} excludes no record of {name}", quoted(&column));
                warnings.add(&rule.place, message, remedy);
            }
        }
        check_nulls(reader, dataset, clause, warnings).await?;
    }
    Ok(())
}

/// Warns if a NULL makes records miss a rule that would have kept them longer.
///
/// NULL does not pass the `not` of a rule that disposes of records. If that rule overrides one with a shorter period,
/// the shorter period applies to such records.
async fn check_nulls(
    reader: &Reader<'_>,
    dataset: DatasetId,
    clause: &Clause,
    warnings: &mut Problems,
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    let rule = compiled.rule(clause.rule);
    let rules = || compiled.datasets[dataset].clauses.iter().map(|other| compiled.rule(other.rule));
    let is_sooner = |other: &&Rule| match (other.fixed_after(), rule.fixed_after()) {
        _ if other.priority >= rule.priority || !other.schedules(rule.action) || !other.when.is_empty() => {
            false
        }
        (Some(After::Period(other_period)), Some(After::Period(period))) => {
            other_period.is_always_shorter_than(period)
        }
        (Some(After::Immediately), Some(After::Period(_))) => true,
        _ => false,
    };
    let Some(sooner) = rules().find(is_sooner).filter(|_| !rule.is_floor()) else { return Ok(()) };
    for (column, missing) in clause.null_misses(compiled) {
        let has_own_rule = rules().flat_map(|other| other.when.conditions()).any(|condition| {
            let path = "parent.".repeat(condition.column.up) + &condition.column.name.text;
            matches!(condition.test(), Some(Test::IsNull(_))) && path.eq_ignore_ascii_case(&column)
        });
        if !has_own_rule && has_record(reader, dataset, Some(&missing)).await? {
            let column = quoted(&column);
            warnings.add(
                &rule.place,
                format!(
                    "records whose {column} is NULL do not pass the `not` of rule {}, so rule {} disposes of them sooner",
                    quoted(&rule.id),
                    quoted(&sooner.id)
                ),
                "to keep them as long, add `keep_for` to this rule; if that is intended, add `is_null = false` to its test",
            );
        }
    }
    Ok(())
}

/// Returns whether the dataset has a record that the clause selects, or any record if there is no clause.
pub(crate) async fn has_record(
    reader: &Reader<'_>,
    dataset: DatasetId,
    matching: Option<&Clause>,
) -> Result<bool> {
    let filter =
        matching.map_or(Filter::All, |clause| clause.selection(&reader.schema.compiled, reader.as_of));
    let mut after = None;
    loop {
        let mut view = reader.open(Access::Read).await?;
        // The first row nearly always answers the question, so the first page has only one.
        let limit = if after.is_none() { 1 } else { Pager::SIZE };
        let (records, next) = view
            .scan(dataset, &filter, Paging { after: after.as_ref(), limit, reverse: false }, Extra::None)
            .await?;
        let found =
            records.iter().any(|record| matching.is_none_or(|clause| view.context().selects(clause, record)));
        after = next;
        if found || after.is_none() {
            return Ok(found);
        }
    }
}
