//! Guesses what tables and columns are for, from their names and a sample of their values.

use chrono::Datelike;

use crate::base::time::{Calendar, TimeFormat};
use crate::base::{TimeUnit, Unreadable, Value};
use crate::store::{Column, ColumnKind, Table};

pub(super) const TENANTS: [&str; 6] =
    ["tenant", "organization", "organisation", "org", "workspace", "company"];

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

/// Returns whether a list of words that are separated by spaces has this one.
pub(super) fn has(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

/// Reduces a word to what its singular and its plural have in common. The result is only for comparing.
pub(super) fn root(word: &str) -> String {
    let trimmed = if word == "people" { "person" } else { word.trim_end_matches(['s', 'e']) };
    trimmed.strip_suffix('y').map_or(trimmed.to_owned(), |start| format!("{start}i"))
}

/// Returns a table's name without its schema.
pub(super) fn bare_name(table: &Table) -> &str {
    table.path.last().unwrap_or(&table.name)
}

/// Returns the [`root`] of each word of a table's name.
pub(super) fn stem(table: &Table) -> Vec<String> {
    words(bare_name(table)).iter().map(|word| root(word)).collect()
}

/// Returns whether the table's name ends in one of these nouns, in the singular or the plural.
pub(super) fn is_table_of(table: &Table, nouns: &[&str]) -> bool {
    stem(table).last().is_some_and(|last| nouns.iter().any(|noun| root(noun) == *last))
}

/// Returns the words before the `id` of a name such as `author_id`, `authorId` or `author_uuid`.
pub(super) fn before_id(column: &Column) -> Option<Vec<String>> {
    let mut words = words(&column.name);
    match words.pop()?.as_str() {
        "userid" => words.push("user".to_owned()),
        "id" | "uuid" | "uid" | "guid" | "pk" => {}
        _ => return None,
    }
    (!words.is_empty()).then_some(words)
}

/// Returns the columns that best identify a row: the primary key, or else the shortest unique key, preferring one that
/// cannot be NULL. It is empty if the table has neither.
pub(super) fn key(table: &Table) -> &[String] {
    if !table.primary_key.is_empty() {
        return &table.primary_key;
    }
    let can_be_null =
        |key: &[String]| key.iter().any(|name| table.column(name).is_none_or(|column| column.nullable));
    table.unique.iter().min_by_key(|key| (can_be_null(key), key.len())).map_or(&[], Vec::as_slice)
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
    let is_key = words.contains(&"key".to_owned())
        && has_word(column, &["api", "private", "access", "signing", "session"]);
    let is_metadata = words
        .last()
        .is_some_and(|last| ["id", "at", "type", "count", "expires", "name"].contains(&last.as_str()));
    let is_code =
        has_word(column, &["code", "codes"]) && has_word(column, &["recovery", "backup", "verification"]);
    matches!(column.kind, ColumnKind::Text | ColumnKind::Blob | ColumnKind::Any | ColumnKind::Uuid)
        && !is_metadata
        && (is_key
            || is_code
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
                "expiration",
                "activity",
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
