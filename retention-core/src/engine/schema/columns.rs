//! Checks that each column a policy names exists and suits its use.

use crate::base::value::Number;
use crate::base::{Problems, quoted};
use crate::eval::CompiledPolicy;
use crate::policy::{Action, Anonymize, ByDataset, Dataset, DatasetId, Literal, Name, Rule, Source};
use crate::store::{Catalog, Column, ColumnKind, Table};

/// Returns the named column, or adds a problem if the table lacks it.
pub(super) fn find<'a>(table: &'a Table, name: &Name, problems: &mut Problems) -> Option<&'a Column> {
    let column = table.column(&name.text);
    if column.is_none() {
        let message = match Source::of_table(&table.name) {
            Some(_) => format!("objects have no field {}, and the `pattern` gives none", quoted(&name.text)),
            None => format!("the table {} has no column {}", quoted(&table.name), quoted(&name.text)),
        };
        problems.unknown(
            &name.place,
            message,
            &name.text,
            table.columns.iter().map(|column| column.name.as_str()),
        );
    }
    column
}

pub(super) fn check(
    compiled: &CompiledPolicy,
    catalog: &Catalog,
    tables: &ByDataset<Option<&Table>>,
    problems: &mut Problems,
) {
    let model = &compiled.policy.model;
    for (dataset, table) in model.datasets.iter().zip(tables) {
        if let Some(table) = table {
            check_dataset(dataset, table, catalog, problems);
        }
    }
    for rule in &model.rules {
        for &dataset in &rule.datasets {
            if let Some(table) = tables[dataset] {
                check_extras(rule, &model.datasets[dataset], table, problems);
            }
            let family = compiled.family(dataset).into_iter().filter_map(|member| tables[member]);
            for table in family.filter(|table| rule.archive.is_some() && !table.includes.is_empty()) {
                let message = format!(
                    "other tables inherit from {}, and an archive would lack their own columns",
                    quoted(&table.name)
                );
                problems.add(&rule.place, message, "make each of those tables a dataset instead");
            }
            let is_anonymized = |owner: DatasetId| !model.datasets[owner].anonymize.is_empty();
            if model.lineage(dataset).any(is_anonymized) {
                for (owner, name) in model.sensitive(rule, dataset, Some(Action::Anonymize)) {
                    let column = tables[owner].and_then(|table| table.column(&name.text));
                    if is_anonymized(owner) && column.is_some_and(|column| column.generated) {
                        let message = format!(
                            "{} is generated, so anonymising could change how long this rule keeps a record",
                            quoted(&name.text)
                        );
                        problems.add(&name.place, message, "base the rule on a column that is stored");
                    }
                }
            }
            for (position, column) in rule.columns().enumerate() {
                let Some(owner) = model.owner(dataset, column) else { continue };
                let Some(table) = tables[owner] else { continue };
                if position < rule.when.len() {
                    find(table, &column.name, problems);
                } else {
                    check_time(&model.datasets[owner], table, &column.name, problems);
                }
            }
        }
    }
}

/// Checks the columns that a rule's `keep` and `aggregate` name.
fn check_extras(rule: &Rule, dataset: &Dataset, table: &Table, problems: &mut Problems) {
    if let Some(per) = rule.keep.as_ref().and_then(|keep| keep.per.as_ref()) {
        find(table, per, problems);
    }
    let aggregate = rule.archive.as_ref().and_then(|archive| archive.aggregate.as_ref());
    for (name, is_time) in aggregate.iter().flat_map(|aggregate| aggregate.columns()) {
        if is_time {
            check_time(dataset, table, name, problems);
        } else if find(table, name, problems)
            .is_some_and(|column| table.unique_keys().any(|key| *key == [column.name.as_str()]))
        {
            let message =
                format!("{} is unique, so an aggregate would single records out by it", quoted(&name.text));
            problems.add(&name.place, message, "count by a category instead");
        }
    }
}

fn check_dataset(dataset: &Dataset, table: &Table, catalog: &Catalog, problems: &mut Problems) {
    let via = dataset.parent.iter().flat_map(|parent| &parent.via);
    let singles = [&dataset.subject, &dataset.tenant, &dataset.hold_flag].into_iter().flatten();
    let external =
        dataset.files.iter().map(|link| &link.column).chain(dataset.shred.iter().map(|key| &key.column));
    for name in singles
        .chain(external)
        .chain(&dataset.also_about)
        .chain(&dataset.secret)
        .chain(&dataset.redact)
        .chain(&dataset.sensitive)
        .chain(dataset.erasure.not_erased.columns())
        .chain(via)
    {
        find(table, name, problems);
    }
    for name in dataset.subject.iter().chain(&dataset.tenant).chain(&dataset.also_about) {
        check_identifier(table, name, problems);
    }
    check_named_once(table, dataset.times.iter().map(|(name, _)| name), problems);
    check_named_once(table, dataset.anonymize.iter().map(|(name, _)| name), problems);
    for name in dataset.dated_by.iter().chain(&dataset.soft_delete) {
        check_time(dataset, table, name, problems);
    }
    if let Some(name) = &dataset.soft_delete {
        check_stamp(dataset, table, name, problems);
    }
    let rewritten = dataset.anonymize.iter().map(|(name, how)| (name, Some(how)));
    for (name, how) in rewritten.chain(dataset.soft_delete.iter().map(|name| (name, None))) {
        let Some(column) = table.column(&name.text) else { continue };
        let fault = unwritable(dataset, table, column, catalog).or_else(|| match how {
            Some(how) => unfit(how, table, column),
            None => (!column.nullable)
                .then_some(("cannot be NULL, so every record looks deleted", "make it nullable")),
        });
        if let Some((what, remedy)) = fault {
            problems.add(&name.place, format!("{} {what}", quoted(&column.name)), remedy);
        }
    }
}

/// Rejects a JSON or array column as a subject or tenant. Its text has quotes or braces, so a hold on the id inside
/// it would cover nothing.
fn check_identifier(table: &Table, name: &Name, problems: &mut Problems) {
    let is_compound = |column: &Column| {
        column.is_json()
            || column.json_as_text
            || (column.kind == ColumnKind::Other && column.declared.ends_with("[]"))
    };
    if table.column(&name.text).is_some_and(is_compound) {
        let message =
            format!("{} is JSON or an array, so no hold would match an id in it", quoted(&name.text));
        problems.add(&name.place, message, "name a column that has the id alone, such as a generated one");
    }
}

fn check_named_once<'a>(table: &Table, names: impl Iterator<Item = &'a Name>, problems: &mut Problems) {
    let mut seen = std::collections::BTreeSet::new();
    for name in names {
        if find(table, name, problems).is_some_and(|column| !seen.insert(&column.name)) {
            problems.add(
                &name.place,
                format!("{} is given twice, in different case", quoted(&name.text)),
                "give it once",
            );
        }
    }
}

/// Checks that a column can contain times, and that a numeric one has a declared unit.
fn check_time(dataset: &Dataset, table: &Table, name: &Name, problems: &mut Problems) {
    let Some(column) = find(table, name, problems) else { return };
    let declared = dataset
        .times
        .iter()
        .any(|(listed, _)| table.column(&listed.text).is_some_and(|found| found.name == column.name));
    match column.kind {
        ColumnKind::Integer | ColumnKind::Fraction if !declared => problems.add(
            &name.place,
            format!("{} is numeric, and its unit is not declared", quoted(&column.name)),
            format!(
                "add it to `times` in the dataset {}, as `unix_s`, `unix_ms`, `unix_us`, `julian` or `text`",
                quoted(&dataset.name)
            ),
        ),
        ColumnKind::Bool | ColumnKind::Uuid => {
            problems.add(
                &name.place,
                format!("{} is of a type that is not a time", quoted(&column.name)),
                "name a time column",
            );
        }
        _ => {}
    }
}

/// Checks that it is clear in which form to write the `soft_delete` column.
///
/// A `DATETIME` in SQLite can contain numbers. If another column of the same type does, writing text into this one is
/// probably wrong.
fn check_stamp(dataset: &Dataset, table: &Table, name: &Name, problems: &mut Problems) {
    let Some(stamp) = table.column(&name.text) else { return };
    let declared =
        || dataset.times.iter().filter_map(|(name, format)| Some((table.column(&name.text)?, format)));
    let numeric_twin = declared().find(|(other, format)| {
        format.unit.is_some()
            && other.kind == stamp.kind
            && matches!(stamp.kind, ColumnKind::Any | ColumnKind::LocalTime | ColumnKind::Date)
    });
    if let Some((twin, _)) = numeric_twin.filter(|_| declared().all(|(column, _)| column.name != stamp.name))
    {
        let message = format!(
            "{} is of the same type as {}, which holds numbers",
            quoted(&stamp.name),
            quoted(&twin.name)
        );
        problems.add(&name.place, message, "say in `times` how a soft delete is to write it");
    }
}

/// What is wrong with a column, if anything, and the remedy.
type Fault = Option<(&'static str, &'static str)>;

/// Returns why a column cannot be changed at all.
fn unwritable(dataset: &Dataset, table: &Table, column: &Column, catalog: &Catalog) -> Fault {
    const REMEDY: &str = "choose another column, or delete the records instead";
    if column.generated {
        Some(("is computed by the database", "name the columns that it is computed from"))
    } else if dataset.key.is_empty() && table.primary_key.contains(&column.name) {
        Some(("is part of the key, so it cannot be rewritten", REMEDY))
    } else if is_referenced(catalog, table, &column.name) {
        Some(("is the target of a foreign key, so rewriting it would change or orphan other rows", REMEDY))
    } else {
        None
    }
}

/// Returns whether any foreign key refers to the column.
pub(super) fn is_referenced(catalog: &Catalog, table: &Table, column: &String) -> bool {
    let mut keys = catalog.tables.iter().flat_map(|other| &other.foreign_keys);
    keys.any(|key| key.table == table.name && key.references.contains(column))
}

/// Returns why a column cannot store the value that `how` would write.
fn unfit(how: &Anonymize, table: &Table, column: &Column) -> Fault {
    use ColumnKind::{Any, Blob, Fraction, Integer, Text, Uuid};
    let unique = table.unique_keys().any(|key| *key == [column.name.as_str()]);
    let refers = table.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
    match (how, column.kind) {
        (Anonymize::Null, _) => {
            (!column.nullable).then_some(("cannot be NULL", "use `redact`, `pseudonym` or a `value`"))
        }
        (Anonymize::Redact | Anonymize::Value(_), _) if unique => {
            Some(("is unique, so records cannot share one value", "use `pseudonym`, or `null`"))
        }
        (Anonymize::Redact | Anonymize::Pseudonym, _) if refers => Some((
            "is a foreign key, so its value must still refer to a row",
            "use `null`, or the `value` of a placeholder row",
        )),
        (Anonymize::Redact, Any | Text | Blob)
        | (Anonymize::Pseudonym, Any | Text | Blob | Integer | Uuid) => None,
        (Anonymize::Redact | Anonymize::Pseudonym, _) => {
            Some(("is of a type that cannot hold that", "use `null` or a `value`"))
        }
        (Anonymize::Value(Literal::Text(text)), Integer | Fraction) if Number::parse(text).is_none() => {
            Some(("is numeric, and the value is not", "give a number"))
        }
        (Anonymize::Value(value), _) => column
            .max_length
            .is_some_and(|most| value.to_value().to_string().chars().count() > most)
            .then_some(("is too short for the value", "shorten the value")),
    }
}
