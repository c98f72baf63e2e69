//! Gives advice based on the schema and the data, beyond the warnings that every run gives.

use super::check::has_record;
use super::draft::guess::mentions_hold;
use super::gaps::missing_table;
use crate::base::{Place, Problem, Problems, quoted, quoted_list};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::schema::Schema;
use crate::engine::schema::index::create_index;
use crate::policy::{DatasetId, Relation};
use crate::store::{Column, ColumnKind, Table};

pub(crate) async fn lint(engine: &Engine) -> Result<Vec<Problem>> {
    let schema = engine.schema().await?;
    let mut advice = Problems::default();
    for Problem { message, remedy, .. } in schema.unaccounted().map(missing_table) {
        advice.add(&Place::default(), message, remedy);
    }
    for entry in schema.idle_ignores() {
        let message = format!("{} matches no table outside the datasets", quoted(&entry.name.text));
        advice.add(&entry.name.place, message, "correct it, or remove it if the table has gone");
    }
    let reader = Reader::new(engine, &schema, engine.clock.now());
    for dataset in schema.compiled.declared() {
        check_references(&schema, dataset, &mut advice);
        check_indexes(&schema, dataset, &mut advice);
        check_flags(&schema, dataset, &mut advice);
        schema.check_copies(dataset, &mut advice);
        // `check` has already warned about a dataset that cannot be read.
        drop(check_matches(&reader, dataset, &mut advice).await);
    }
    Ok([engine.policy.lint(), advice.into_vec()].concat())
}

/// Reports each rule whose `when` or tenants match no record. A rule whose `when` protects records is skipped,
/// because every run already warns about it.
async fn check_matches(reader: &Reader<'_>, dataset: DatasetId, advice: &mut Problems) -> Result<()> {
    let compiled = &reader.schema.compiled;
    for clause in &compiled.datasets[dataset].clauses {
        let rule = compiled.rule(clause.rule);
        let is_warned =
            !rule.when.is_empty() && (rule.is_floor() || compiled.policy.model.overrides(rule, dataset));
        let is_narrow = !rule.when.is_empty() || !rule.tenants.is_empty();
        if is_narrow
            && !is_warned
            && has_record(reader, dataset, None).await?
            && !has_record(reader, dataset, Some(clause)).await?
        {
            let message = format!(
                "rule {} matches no record of {}",
                quoted(&rule.id),
                quoted(&compiled.datasets[dataset].name)
            );
            advice.add(
                &rule.place,
                message,
                "check its values, letter case included, unless all such records have been deleted",
            );
        }
    }
    Ok(())
}

/// Reports columns whose names suggest a hold, but that are neither the `hold_flag` nor tested by a rule.
fn check_flags(schema: &Schema, dataset: DatasetId, advice: &mut Problems) {
    let declared = &schema.compiled.policy.model.datasets[dataset];
    let table = &schema.bound[dataset].table;
    let flag =
        declared.hold_flag.as_ref().and_then(|flag| table.column(&flag.text)).map(|column| &column.name);
    let is_read = |name: &String| {
        let tests = schema.compiled.datasets[dataset]
            .clauses
            .iter()
            .flat_map(|clause| schema.compiled.rule(clause.rule).when.conditions());
        Some(name) == flag || tests.into_iter().any(|test| test.column.name.text.eq_ignore_ascii_case(name))
    };
    for column in table.columns.iter().filter(|column| mentions_hold(column) && !is_read(&column.name)) {
        advice.add(
            &declared.place,
            format!(
                "the column {} seems to mark holds, but the policy does not use it",
                quoted(&column.name)
            ),
            "make it the `hold_flag`, or test it in the `when` of a rule with `keep_for = \"forever\"`",
        );
    }
}

/// Reports references that block deletion for ever, because their rows are neither deleted nor detached.
fn check_references(schema: &Schema, dataset: DatasetId, advice: &mut Problems) {
    let compiled = &schema.compiled;
    for reference in schema.bound[dataset]
        .referrers
        .iter()
        .map(|&position| &schema.references[position])
        .filter(|_| compiled.can_delete(dataset))
    {
        if !reference.detach.is_empty()
            || reference.dataset.is_some_and(|referrer| compiled.can_delete(referrer))
        {
            continue;
        }
        let table = schema.catalog.tables[reference.table].short_name();
        let message = format!(
            "rows of {} are never deleted, and block the records that they refer to through {}",
            quoted(table),
            quoted_list(&reference.columns)
        );
        let detach = reference
            .nullable
            .first()
            .map(|column| format!(", or add {} to `detach`", quoted(&format!("{table}.{column}"))));
        advice.add(
            &compiled.policy.model.datasets[dataset].place,
            message,
            format!(
                "give that table a rule{}; if you make it a child instead, its rows will be deleted with their parent, however recent they are",
                detach.unwrap_or_default()
            ),
        );
    }
}

/// Suggests an index for each search that would otherwise read a whole table.
fn check_indexes(schema: &Schema, dataset: DatasetId, advice: &mut Problems) {
    let compiled = &schema.compiled;
    let table = &schema.bound[dataset].table;
    let spec = &compiled.datasets[dataset];
    let declared = &compiled.policy.model.datasets[dataset];
    let mut wanted: Vec<(&Table, Vec<String>, &str)> = Vec::new();
    let is_time = |column: &Column| {
        !schema.catalog.times_are_text
            && matches!(column.kind, ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time)
    };
    for clause in spec.clauses.iter().filter(|clause| compiled.rule(clause.rule).after.is_some()) {
        if let [column_ref] = clause.from.as_slice()
            && column_ref.is_own() && table.formula(&column_ref.name).is_none()
            // Times stored as text do not sort in time order, so an index on them would not be used.
            && (column_ref.format.unit.is_some() || table.column(&column_ref.name).is_some_and(is_time))
        {
            wanted.push((table, vec![column_ref.name.clone()], "to find what is due"));
        }
    }
    if spec.parent_datasets().any(|parent| compiled.can_delete(parent) || compiled.can_change(parent)) {
        wanted.push((table, spec.via.clone(), "for each batch of parents"));
    }
    for reference in schema.bound[dataset]
        .referrers
        .iter()
        .map(|&position| &schema.references[position])
        .filter(|_| compiled.can_delete(dataset))
    {
        wanted.push((
            &schema.catalog.tables[reference.table],
            reference.columns.clone(),
            "for each batch that it refers to",
        ));
    }
    let people =
        spec.named_people().filter(|person| person.relation != Relation::About).map(|person| &person.column);
    wanted.extend(
        people
            .filter(|_| compiled.erasure_action(dataset).is_some())
            .map(|column_ref| (table, vec![column_ref.name.clone()], "for each erasure")),
    );
    let mut advised = Vec::new();
    for (table, columns, purpose) in wanted.into_iter().filter(|_| spec.object.is_none()) {
        let leads =
            |column: &String| table.indexed.contains(column) || table.primary_key.first() == Some(column);
        if !columns.iter().any(leads)
            && table.formula(&columns[0]).is_none()
            && !advised.contains(&(&table.name, columns.clone()))
        {
            let message = format!("all of {} is read {purpose}", quoted(table.short_name()));
            advice.add(&declared.place, message, create_index(&schema.catalog, table, &columns));
            advised.push((&table.name, columns));
        }
    }
}
