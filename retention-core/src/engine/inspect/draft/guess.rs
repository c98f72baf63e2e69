//! What names and a sample of values suggest about a schema.

use chrono::Datelike;

use crate::base::time::{Calendar, TimeFormat};
use crate::base::{TimeUnit, Unreadable, Value};
use crate::store::{Catalog, Column, ColumnKind, ForeignKey, Table};

/// In order of how likely such a table is to have the application's own people.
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
    Plain,
    Unit(TimeUnit),
    /// It is numeric, and has no value that tells the unit.
    Unknown,
    /// Some of its values cannot be read, for this cause.
    Faulty(Unreadable),
}

/// The words of a name in lower case, whether it is in snake case or camel case.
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

/// The words of a table's name, with the last in the singular.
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

/// The tables that seem to be of people, the likeliest first.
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

/// The columns that name a row of `people`, by a foreign key or else by their names. The likeliest owner comes first.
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

/// A table is taken for a child only if it is named after the one that it must refer to, as `invoice_lines` is.
pub(super) fn parent<'a>(table: &'a Table, catalog: &'a Catalog) -> Option<(&'a Table, &'a ForeignKey)> {
    let named_after = |key: &'a ForeignKey| {
        let parent =
            catalog.tables.iter().find(|own| own.name == key.table && own.primary_key == key.references)?;
        let is_required = key.columns.iter().all(|name| {
            table.primary_key.contains(name) || table.column(name).is_some_and(|own| !own.nullable)
        });
        let own = stem(table);
        let above = stem(parent);
        (is_required && own.len() > above.len() && own.starts_with(&above)).then_some((parent, key))
    };
    table.foreign_keys.iter().filter_map(named_after).max_by_key(|(parent, _)| stem(parent).len())
}

pub(super) fn tenant(table: &Table) -> Option<&Column> {
    let is_named = |column: &&Column, tenant: &str| {
        matches!(words(&column.name).as_slice(), [own, id] if own == tenant && id == "id")
            || words(&column.name) == ["tenant"]
    };
    TENANTS.iter().find_map(|tenant| table.columns.iter().find(|column| is_named(column, tenant)))
}

pub(super) fn is_secret(column: &Column) -> bool {
    let words = words(&column.name);
    let is_key =
        words.contains(&"key".to_owned()) && has_word(column, &["api", "private", "access", "signing"]);
    let is_about_one = words
        .last()
        .is_some_and(|last| ["id", "at", "type", "count", "expires", "name"].contains(&last.as_str()));
    matches!(column.kind, ColumnKind::Text | ColumnKind::Blob | ColumnKind::Any | ColumnKind::Uuid)
        && !is_about_one
        && (is_key
            || has_word(
                column,
                &["password", "passwd", "pwd", "secret", "token", "salt", "otp", "totp", "cvv"],
            ))
}

pub(crate) fn speaks_of_hold(column: &Column) -> bool {
    has_word(column, &["hold", "legalhold", "onhold"])
}

pub(super) fn is_hold_flag(column: &Column) -> bool {
    speaks_of_hold(column)
        && has_word(column, &["legal", "litigation", "legalhold"])
        && has_only(column, &["is", "on", "under", "has", "legal", "litigation", "hold", "legalhold", "flag"])
}

fn has_only(column: &Column, known: &[&str]) -> bool {
    words(&column.name).iter().all(|word| known.contains(&word.as_str()))
}

/// Whether its name is one of these verbs and no more, as `created_at` is and `user_created_at` is not.
pub(super) fn is_time_of(column: &Column, verbs: &[&str]) -> bool {
    has_word(column, verbs) && has_only(column, &[verbs, &["at", "on", "date", "time", "ts", "utc"]].concat())
}

pub(super) fn is_birth(column: &Column) -> bool {
    column.name.to_lowercase().contains("birth") || has_word(column, &["dob", "born"])
}

/// Whether a sample is worth reading.
pub(super) fn may_be_time(column: &Column) -> bool {
    match column.kind {
        ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time => true,
        ColumnKind::Integer | ColumnKind::Fraction => is_named_like_time(column),
        ColumnKind::Text | ColumnKind::Any => !is_secret(column),
        ColumnKind::Other | ColumnKind::Bool | ColumnKind::Blob | ColumnKind::Uuid => false,
    }
}

fn is_named_like_time(column: &Column) -> bool {
    let ends_so = words(&column.name).last().is_some_and(|last| ["at", "on", "ts"].contains(&last.as_str()));
    ends_so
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

/// `None` if the column does not seem to hold times.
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
    // Durations, other epochs and digits such as 202601311200 all read as Unix times of long ago.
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
