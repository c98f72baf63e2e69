//! Guesses what tables and columns are for, from their names and a sample of their values.

use chrono::Datelike;

use crate::base::time::{Calendar, TimeFormat};
use crate::base::{TimeUnit, Unreadable, Value};
use crate::store::{Catalog, Column, ColumnKind, ForeignKey, Table};

/// Names of tables of people. Those most likely to contain the application's own users come first.
const PEOPLE: [&str; 12] = [
    "user",
    "customer",
    "patient",
    "member",
    "person",
    "people",
    "client",
    "subscriber",
    "student",
    "account",
    "employee",
    "staff",
];
const TENANTS: [&str; 6] = ["tenant", "organization", "organisation", "org", "workspace", "company"];

/// How a column seems to store times.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    /// Its values can be read as times without a unit.
    Plain,
    /// Its values are numbers in this unit.
    Unit(TimeUnit),
    /// It is numeric, and no value shows the unit.
    Unknown,
    /// Some of its values cannot be read, for this reason.
    Faulty(Unreadable),
}

/// Splits a name in snake case or camel case into lower-case words.
pub(super) fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in name.chars() {
        spaced.extend((c.is_uppercase() && after_lower).then_some(' '));
        spaced.extend(if c.is_alphanumeric() { c.to_lowercase().collect() } else { vec![' '] });
        after_lower = c.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

pub(super) fn has_word(column: &Column, wanted: &[&str]) -> bool {
    words(&column.name).iter().any(|word| wanted.contains(&word.as_str()))
}

/// Returns the words of a table's name, with the last one in the singular.
fn stem(table: &Table) -> Vec<String> {
    let mut words = words(table.path.last().unwrap_or(&table.name));
    if let Some(last) = words.last_mut() {
        let endings = [("ies", "y"), ("sses", "ss"), ("ss", "ss"), ("s", "")];
        *last = endings
            .iter()
            .find_map(|(plural, one)| Some(format!("{}{one}", last.strip_suffix(plural)?)))
            .unwrap_or(last.clone());
    }
    words
}

/// Returns the tables that seem to contain people, with the likeliest first.
pub(super) fn people(catalog: &Catalog) -> Vec<&Table> {
    let rank = |table: &Table| {
        let stem = stem(table);
        Some((PEOPLE.iter().position(|word| stem.last().is_some_and(|last| last == word))?, stem.len()))
            .filter(|_| table.primary_key.len() == 1)
    };
    let mut tables: Vec<&Table> = catalog.tables.iter().filter(|table| rank(table).is_some()).collect();
    tables.sort_by_key(|table| (rank(table).map(|(_, length)| length > 1), rank(table)));
    tables
}

/// Returns the columns that refer to a row of `people`, going by foreign keys or else by column names. The column
/// most likely to name the row's owner comes first.
pub(super) fn naming<'a>(table: &'a Table, people: &'a Table) -> Vec<&'a String> {
    if table.name == people.name {
        return table.primary_key.iter().collect();
    }
    let conventional = [stem(people).last().cloned().unwrap_or_default(), "id".to_owned()];
    let names_it = |column: &&Column| match table
        .foreign_keys
        .iter()
        .find(|key| key.columns == [column.name.as_str()])
    {
        Some(key) => key.table == people.name && key.references == people.primary_key,
        None => words(&column.name) == conventional,
    };
    let mut columns: Vec<&Column> = table.columns.iter().filter(names_it).collect();
    columns.sort_by_key(|column| {
        (
            words(&column.name) != conventional,
            !has_word(column, &["owner", "author", "sender", "from"]),
            column.nullable,
        )
    });
    columns.into_iter().map(|column| &column.name).collect()
}

/// Returns the table's likely parent, and the foreign key to it.
///
/// A table counts as a child only if the reference is required and the table is named after its parent, as
/// `invoice_lines` is.
pub(super) fn parent<'a>(table: &'a Table, catalog: &'a Catalog) -> Option<(&'a Table, &'a ForeignKey)> {
    let named_after = |key: &'a ForeignKey| {
        let parent = catalog
            .tables
            .iter()
            .find(|other| other.name == key.table && other.primary_key == key.references)?;
        let is_required = key.columns.iter().all(|name| {
            table.primary_key.contains(name) || table.column(name).is_some_and(|column| !column.nullable)
        });
        let child_stem = stem(table);
        let parent_stem = stem(parent);
        (is_required && child_stem.len() > parent_stem.len() && child_stem.starts_with(&parent_stem))
            .then_some((parent, key))
    };
    table.foreign_keys.iter().filter_map(named_after).max_by_key(|(parent, _)| stem(parent).len())
}

pub(super) fn tenant(table: &Table) -> Option<&Column> {
    let is_named = |column: &&Column, tenant: &str| {
        matches!(words(&column.name).as_slice(), [word, id] if word == tenant && id == "id")
            || words(&column.name) == ["tenant"]
    };
    TENANTS.iter().find_map(|tenant| table.columns.iter().find(|column| is_named(column, tenant)))
}

pub(super) fn is_secret(column: &Column) -> bool {
    let words = words(&column.name);
    let is_key =
        words.contains(&"key".to_owned()) && has_word(column, &["api", "private", "access", "signing"]);
    let is_metadata = words
        .last()
        .is_some_and(|last| ["id", "at", "type", "count", "expires", "name"].contains(&last.as_str()));
    matches!(column.kind, ColumnKind::Text | ColumnKind::Blob | ColumnKind::Any | ColumnKind::Uuid)
        && !is_metadata
        && (is_key
            || has_word(
                column,
                &["password", "passwd", "pwd", "secret", "token", "salt", "otp", "totp", "cvv"],
            ))
}

pub(crate) fn mentions_hold(column: &Column) -> bool {
    has_word(column, &["hold", "legalhold", "onhold"])
}

pub(super) fn is_hold_flag(column: &Column) -> bool {
    mentions_hold(column)
        && has_word(column, &["legal", "litigation", "legalhold"])
        && has_only(column, &["is", "on", "under", "has", "legal", "litigation", "hold", "legalhold", "flag"])
}

fn has_only(column: &Column, known: &[&str]) -> bool {
    words(&column.name).iter().all(|word| known.contains(&word.as_str()))
}

/// Returns whether the column's name has only these verbs and words for time. `created_at` does, and
/// `user_created_at` does not.
pub(super) fn is_time_of(column: &Column, verbs: &[&str]) -> bool {
    has_word(column, verbs) && has_only(column, &[verbs, &["at", "on", "date", "time", "ts", "utc"]].concat())
}

pub(super) fn is_birth(column: &Column) -> bool {
    column.name.to_lowercase().contains("birth") || has_word(column, &["dob", "born"])
}

/// Returns whether the column could contain times, so that a sample is worth reading.
pub(super) fn may_be_time(column: &Column) -> bool {
    match column.kind {
        ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time => true,
        ColumnKind::Integer | ColumnKind::Fraction => is_named_like_time(column),
        ColumnKind::Text | ColumnKind::Any => !is_secret(column),
        ColumnKind::Other | ColumnKind::Bool | ColumnKind::Blob | ColumnKind::Uuid => false,
    }
}

fn is_named_like_time(column: &Column) -> bool {
    let has_time_suffix =
        words(&column.name).last().is_some_and(|last| ["at", "on", "ts"].contains(&last.as_str()));
    has_time_suffix
        || has_word(
            column,
            &[
                "date",
                "time",
                "timestamp",
                "created",
                "updated",
                "modified",
                "expires",
                "expiry",
                "seen",
                "login",
            ],
        )
}

/// Guesses how the column stores times. Returns `None` if it does not seem to contain times.
pub(super) fn encoding(column: &Column, sample: &[&Value], calendar: &Calendar) -> Option<Encoding> {
    let values = || sample.iter().filter(|value| !value.is_null());
    let faults =
        |unit| values().filter_map(move |value| TimeFormat::in_unit(unit).read(value, calendar).err());
    let is_declared = matches!(column.kind, ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time);
    let is_numeric = matches!(column.kind, ColumnKind::Integer | ColumnKind::Fraction);
    let is_hinted = is_declared || is_named_like_time(column);
    if values().next().is_none() {
        return is_hinted.then_some(if is_numeric { Encoding::Unknown } else { Encoding::Plain });
    }
    let units = TimeUnit::ALL.into_iter().filter(|_| is_hinted).map(Some);
    let unit = [None].into_iter().chain(units).min_by_key(|&unit| faults(unit).count())?;
    let is_ambiguous = faults(None).any(|cause| cause == Unreadable::AmbiguousDate);
    // Durations, other epochs and digits such as 202601311200 all look like Unix times from long ago.
    let is_recent = |value: &&Value| {
        TimeFormat::in_unit(unit)
            .read(value, calendar)
            .is_ok_and(|time| time.is_some_and(|time| time.start().year() >= 2005))
    };
    if unit.is_some() && !values().any(is_recent) {
        return Some(Encoding::Unknown);
    }
    match (faults(unit).next(), faults(unit).count() * 2 <= values().count()) {
        (None, _) => Some(unit.map_or(Encoding::Plain, Encoding::Unit)),
        (Some(_), true) if unit.is_some() => unit.map(Encoding::Unit),
        (Some(cause), mostly_read) => {
            (is_declared || (is_hinted && (mostly_read || is_ambiguous))).then_some(Encoding::Faulty(cause))
        }
    }
}
