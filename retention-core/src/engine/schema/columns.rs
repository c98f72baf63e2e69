//! Checks that each column a policy names exists and suits its use.

use std::borrow::Cow;

use crate::base::time::{Encoding, TimeFormat};
use crate::base::value::Number;
use crate::base::{Problems, quoted};
use crate::eval::CompiledPolicy;
use crate::policy::{
    Action, Anonymize, ByDataset, Dataset, DatasetId, Literal, Name, PersonColumn, Relation, Rule, Source,
    Usage,
};
use crate::store::{Catalog, Column, ColumnKind, Table};

/// Does the same as [`find`], for a column that is only read. It may be a path inside JSON, or a template.
pub(super) fn find_readable<'a>(
    table: &'a Table,
    name: &Name,
    problems: &mut Problems,
) -> Option<Cow<'a, Column>> {
    let Some(formula) = table.formula(&name.text) else {
        return find(table, name, problems).map(Cow::Borrowed);
    };
    for source in formula.sources() {
        let column = find(table, &Name { text: source.to_owned(), ..name.clone() }, problems)?;
        let can_be_json =
            matches!(column.kind, ColumnKind::Any | ColumnKind::Other | ColumnKind::Text | ColumnKind::Blob);
        if !can_be_json && name.text.contains(&format!("{source}->")) {
            problems.add(
                &name.place,
                format!("{} is of a type that cannot hold JSON", quoted(source)),
                "name a JSON or text column before `->`",
            );
        }
    }
    table.readable(&name.text)
}

/// Returns the named column, or adds a problem if the table lacks it.
pub(super) fn find<'a>(table: &'a Table, name: &Name, problems: &mut Problems) -> Option<&'a Column> {
    let column = table.column(&name.text);
    if column.is_none() && name.text.contains("->") {
        let remedy = match table.formula(&name.text) {
            Some(_) => "name a whole column here",
            None => "write a path as `column->key->key`, with no quotes, spaces or `->>`",
        };
        problems.add(
            &name.place,
            format!("{} is not a column that can be used here", quoted(&name.text)),
            remedy,
        );
    } else if column.is_none() {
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
            let family = compiled.reach(dataset).into_iter().filter_map(|member| tables[member]);
            for table in family.filter(|table| rule.archive.is_some() && !table.includes.is_empty()) {
                let message = format!(
                    "other tables inherit from {}, and an archive would lack their own columns",
                    quoted(&table.name)
                );
                problems.add(&rule.place, message, "make each of those tables a dataset instead");
            }
            let is_anonymized = |owner: DatasetId| model.datasets[owner].all_rewrites().next().is_some();
            if model.lineage(dataset).any(is_anonymized) {
                for (owner, name, _) in model.sensitive(rule, dataset, Some(Action::Anonymize), true) {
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
            for (column, usage) in rule.columns() {
                let Some(owner) = model.owner(dataset, column) else { continue };
                // The links' columns are checked with the links.
                let Some(table) = tables[owner]
                    .filter(|_| model.datasets[owner].link_of(&column.name.text, usage).is_none())
                else {
                    continue;
                };
                if usage.is_time() {
                    check_time(&model.datasets[owner], table, &column.name, problems);
                } else {
                    find_readable(table, &column.name, problems);
                }
            }
        }
    }
}

/// Checks the columns that a rule's `keep` and `aggregate` name.
fn check_extras(rule: &Rule, dataset: &Dataset, table: &Table, problems: &mut Problems) {
    if let Some(per) = rule.keep.as_ref().and_then(|keep| keep.per.as_ref()) {
        find_readable(table, per, problems);
    }
    let aggregate = rule.archive.as_ref().and_then(|archive| archive.aggregate.as_ref());
    for (name, is_time) in aggregate.iter().flat_map(|aggregate| aggregate.columns()) {
        if is_time {
            check_time(dataset, table, name, problems);
        } else if find_readable(table, name, problems)
            .is_some_and(|column| table.unique_keys().any(|key| *key == [column.name.as_str()]))
        {
            let message =
                format!("{} is unique, so an aggregate would single records out by it", quoted(&name.text));
            problems.add(&name.place, message, "count by a category instead");
        }
    }
}

const TAKE_OUT: &str = "an erasure must take one person out of `shared_by`: make the column nullable, or give it the `value` of a \
    placeholder row in `anonymize`; or use `erase_by`, which deletes the record for everyone";

fn check_dataset(dataset: &Dataset, table: &Table, catalog: &Catalog, problems: &mut Problems) {
    let via = dataset.parent_columns();
    let singles = [&dataset.tenant, &dataset.hold_flag].into_iter().flatten();
    for name in singles.chain(dataset.person_columns()).chain(dataset.files.iter().map(|link| &link.column)) {
        find_readable(table, name, problems);
    }
    let key = dataset.shred.iter().map(|key| &key.column);
    for name in key
        .chain(&dataset.secret)
        .chain(&dataset.redact)
        .chain(&dataset.sensitive)
        .chain(&dataset.soft_delete)
        .chain(dataset.erasure.not_erased.columns())
        .chain(via)
    {
        find(table, name, problems);
    }
    for name in dataset.people.iter().map(|person| &person.column).chain(&dataset.tenant) {
        check_identifier(table, name, problems);
    }
    let own_times = dataset
        .times
        .iter()
        .map(|(name, _)| name)
        .filter(|name| dataset.link_of(&name.text, Usage::Start).is_none());
    check_named_once(table, own_times, problems);
    check_named_once(table, dataset.anonymize.iter().map(|(name, _)| name), problems);
    check_encodings(dataset, table, catalog, problems);
    check_unset(dataset, table, problems);
    for name in dataset.dated_by.iter().chain(dataset.stamp()) {
        check_time(dataset, table, name, problems);
    }
    if let Some(name) = dataset.stamp() {
        check_stamp(dataset, table, name, problems);
    }
    for (name, how) in dataset.all_rewrites() {
        if matches!(how, Anonymize::Now | Anonymize::RoundTo(_)) {
            check_time(dataset, table, name, problems);
            if *how == Anonymize::Now {
                check_stamp(dataset, table, name, problems);
            }
        } else {
            find_readable(table, name, problems);
        }
    }
    let sharers = dataset
        .people_as(Relation::Sharer)
        .flat_map(PersonColumn::taken_out)
        .filter(|name| !dataset.anonymizes(name));
    let take_outs = sharers.map(|name| {
        let is_required = table.column(&name.text).is_some_and(|column| !column.nullable);
        (name, Some(if is_required { &Anonymize::Pseudonym } else { &Anonymize::Null }))
    });
    let rewritten = dataset.all_rewrites().map(|(name, how)| (name, Some(how))).chain(take_outs);
    for (name, how) in rewritten.chain(dataset.soft_delete.iter().map(|name| (name, None))) {
        let path = table.json_path(&name.text);
        let Some(column) = table.column(path.as_ref().map_or(&name.text, |path| &path.column)) else {
            continue;
        };
        let fault = unwritable(dataset, table, column, catalog).or_else(|| match how {
            Some(_) if path.is_some() => None,
            // A positive pseudonym could be someone else's id.
            Some(Anonymize::Pseudonym) if column.unsigned && !dataset.may_anonymize(name) => {
                Some(("can be neither NULL nor negative", TAKE_OUT))
            }
            Some(how) => unfit(how, table, column),
            None => unfit_for_soft_delete(dataset, table, column),
        });
        if let Some((what, remedy)) = fault {
            let is_take_out = how.is_some() && !dataset.may_anonymize(name);
            let remedy = if is_take_out { TAKE_OUT } else { remedy };
            problems.add(&name.place, format!("{} {what}", quoted(&column.name)), remedy);
        }
    }
}

pub(super) fn is_compound(column: &Column) -> bool {
    column.is_json()
        || column.json_as_text
        || (column.kind == ColumnKind::Other && column.declared.ends_with("[]"))
}

/// Rejects a JSON or array column as a subject or tenant. Its text has quotes or braces, so a hold on the id inside
/// it would cover nothing.
fn check_identifier(table: &Table, name: &Name, problems: &mut Problems) {
    if table.column(&name.text).is_some_and(is_compound) {
        let message =
            format!("{} is JSON or an array, so no hold would match an id in it", quoted(&name.text));
        problems.add(&name.place, message, "name a column that has the id alone, such as a generated one");
    }
}

fn check_named_once<'a>(table: &Table, names: impl Iterator<Item = &'a Name>, problems: &mut Problems) {
    let mut seen = std::collections::BTreeSet::new();
    for name in names {
        if find_readable(table, name, problems).is_some_and(|column| !seen.insert(column.name.clone())) {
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
    let Some(column) = find_readable(table, name, problems) else { return };
    let declared = dataset.times.iter().find(|(listed, _)| names(listed, table, &column));
    match column.kind {
        ColumnKind::Uuid if declared.is_some_and(|(_, format)| has_long_ids(format)) => {}
        ColumnKind::Integer | ColumnKind::Fraction if declared.is_none() => problems.add(
            &name.place,
            format!("{} is numeric, and its unit is not declared", quoted(&column.name)),
            format!(
                "add it to `times` in the dataset {}, as `unix_s`, `unix_ms`, `unix_us`, `unix_ns`, `julian`, \
                 `dotnet_ticks`, `core_data`, `text` or a `snowflake`",
                quoted(&dataset.name)
            ),
        ),
        ColumnKind::Bool | ColumnKind::Uuid => {
            problems.add(
                &name.place,
                format!("{} is of a type that is not a time", quoted(&column.name)),
                if column.kind == ColumnKind::Uuid {
                    "name a time column, or list this one in `times` as `uuid_v7` or `ulid`"
                } else {
                    "name a time column; for a flag in `soft_delete`, give its `value` and `live`"
                },
            );
        }
        _ => {}
    }
}

fn names(name: &Name, table: &Table, column: &Column) -> bool {
    table.spell(&name.text).is_some_and(|found| found == column.name)
}

/// Returns whether a column is declared to have ids of 128 bits.
fn has_long_ids(format: &TimeFormat) -> bool {
    matches!(format.encoding, Some(Encoding::Ulid | Encoding::UuidV7))
}

/// Rejects an id or a `format` in a column whose type cannot hold it.
fn check_encodings(dataset: &Dataset, table: &Table, catalog: &Catalog, problems: &mut Problems) {
    for (name, format) in &dataset.times {
        let is_wrong = |column: &Column| match column.kind {
            ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time => {
                format.encoding.is_some() || format.is_of_ids()
            }
            ColumnKind::Integer | ColumnKind::Fraction => has_long_ids(format),
            _ => false,
        };
        // A database that stores times as text lets any column hold anything.
        if !catalog.times_are_text && table.column(&name.text).is_some_and(is_wrong) {
            let message = format!("{} is of a type that cannot hold times in this form", quoted(&name.text));
            problems.add(&name.place, message, "correct its entry in `times`, or remove it");
        }
    }
}

/// Checks that each column in `unset` exists, and is not part of a key that the policy leaves to the table.
fn check_unset(dataset: &Dataset, table: &Table, problems: &mut Problems) {
    for (name, _) in
        dataset.unset.iter().filter(|(name, _)| dataset.link_of(&name.text, Usage::Tested).is_none())
    {
        let column = find_readable(table, name, problems);
        if dataset.key.is_empty() && column.is_some_and(|column| table.primary_key.contains(&column.name)) {
            let message =
                format!("{} is part of the key, so none of its values can mean NULL", quoted(&name.text));
            problems.add(&name.place, message, "remove it from `unset`");
        }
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
        problems.add(&name.place, message, "say in `times` how the time is to be written to it");
    }
}

/// What is wrong with a column, if anything, and the remedy.
type Fault = Option<(&'static str, &'static str)>;

/// Returns why a column cannot be changed at all.
fn unwritable(dataset: &Dataset, table: &Table, column: &Column, catalog: &Catalog) -> Fault {
    const REMEDY: &str = "choose another column, or delete the records instead";
    if column.generated {
        Some(("is computed by the database", "name the columns that it is computed from"))
    } else if dataset.key.is_empty() && super::keys::default_key(table).contains(&column.name) {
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

/// Returns why a column cannot tell live records from soft-deleted ones.
fn unfit_for_soft_delete(dataset: &Dataset, table: &Table, column: &Column) -> Fault {
    let values = &dataset.soft_delete_values;
    let has_unset = dataset.unset.iter().any(|(name, _)| names(name, table, column));
    if !column.nullable && values.live.is_empty() && !has_unset {
        let remedy =
            "make it nullable, or say what a live record has: `soft_delete = { column = \"...\", live = 0 }`";
        return Some(("cannot be NULL, so every record looks deleted", remedy));
    }
    let value = values.value.as_ref()?;
    if column.fit(&value.to_value()).is_none() {
        return Some(("is of a type that cannot hold the `value`", "give a value of the column's type"));
    }
    if table.unique_keys().any(|key| *key == [column.name.as_str()]) {
        return Some(("is unique, so records cannot share one value", "choose another column"));
    }
    unfit(&Anonymize::Value(value.clone()), table, column)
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
        (
            Anonymize::Redact
            | Anonymize::Value(_)
            | Anonymize::Now
            | Anonymize::MaskIp
            | Anonymize::RoundTo(_),
            _,
        ) if unique => Some(("is unique, so records cannot share one value", "use `pseudonym`, or `null`")),
        _ if refers && !matches!(how, Anonymize::Value(_)) => Some((
            "is a foreign key, so its value must still refer to a row",
            "use `null`, or the `value` of a placeholder row",
        )),
        (Anonymize::Redact, Any | Text | Blob)
        | (Anonymize::Pseudonym, Any | Text | Blob | Integer | Uuid)
        | (Anonymize::MaskIp, Any | Text | Blob | Integer | ColumnKind::Other)
        | (Anonymize::Now | Anonymize::RoundTo(_), _) => None,
        (Anonymize::Template(template), Any | Text) => {
            // The placeholder is 11 characters long, and a pseudonym that is any shorter would often repeat.
            column
                .max_length
                .is_some_and(|most| template.chars().count() > most)
                .then_some(("is too short for the template", "shorten the template"))
        }
        (Anonymize::Redact | Anonymize::Pseudonym | Anonymize::MaskIp | Anonymize::Template(_), _) => {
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
