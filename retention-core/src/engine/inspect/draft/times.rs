//! Samples the time columns of the drafted tables, and drafts the settings for them.

use super::conventions::Framework;
use super::guess::{self, Encoding};
use super::section::{Section, string, strings};
use crate::base::time::Calendar;
use crate::base::{TimeUnit, Value};
use crate::store::{Access, Column, ColumnKind, Filter, Paging, Scan, Store, Table};

const SAMPLE: usize = 200;

/// A column that seems to contain times.
pub(super) struct TimeColumn<'a> {
    column: &'a Column,
    encoding: Encoding,
    /// Whether the sample had no value in it.
    is_empty: bool,
}

/// Returns the time columns of each table. Where a column has no value to go by, the framework may give its unit.
pub(super) async fn find<'a>(
    store: &dyn Store,
    tables: &[&'a Table],
    framework: Option<Framework>,
) -> Vec<Vec<TimeColumn<'a>>> {
    let mut all = Vec::new();
    for table in tables {
        all.push(sample(store, table).await);
    }
    // On SQLite, Prisma writes every `DateTime` in one way: as milliseconds or as text, depending on its driver.
    const MILLISECONDS: Encoding = Encoding::Unit(TimeUnit::UnixMillis);
    let is_date_time = |time: &TimeColumn<'_>| time.column.kind == ColumnKind::LocalTime;
    let has_milliseconds = framework == Some(Framework::Prisma)
        && all.iter().flatten().any(|time| is_date_time(time) && time.encoding == MILLISECONDS);
    for (table, times) in tables.iter().zip(&mut all) {
        for time in times.iter_mut().filter(|time| time.is_empty) {
            if let Some(unit) = framework.and_then(|framework| framework.time_unit(table, time.column)) {
                time.encoding = Encoding::Unit(unit);
            } else if has_milliseconds && is_date_time(time) {
                time.encoding = MILLISECONDS;
            }
        }
    }
    all
}

/// Returns the columns that seem to contain times. If the table cannot be read, the guess uses its schema alone.
async fn sample<'a>(store: &dyn Store, table: &'a Table) -> Vec<TimeColumn<'a>> {
    let candidates: Vec<&Column> = table.columns.iter().filter(|column| guess::may_be_time(column)).collect();
    let columns: Vec<String> = candidates.iter().map(|column| column.name.clone()).collect();
    let scan = Scan {
        table,
        columns: &columns,
        filter: &Filter::All,
        paging: Paging { after: None, limit: SAMPLE, reverse: true },
    };
    let sample = async { store.begin(Access::Read).await?.scan(scan).await };
    let rows = if columns.is_empty() || table.unusable.is_some() {
        Vec::new()
    } else {
        sample.await.map(|page| page.rows).unwrap_or_default()
    };
    let calendar = Calendar { zone: chrono_tz::Tz::UTC, fiscal_year_end: None };
    let time_column = |(index, column): (usize, &'a Column)| {
        let values: Vec<&Value> = rows.iter().filter_map(|row| row.get(index)).collect();
        let encoding = guess::encoding(column, &values, &calendar)?;
        Some(TimeColumn { column, encoding, is_empty: values.iter().all(|value| value.is_null()) })
    };
    candidates.into_iter().enumerate().filter_map(time_column).collect()
}

/// Adds the settings for time columns, and returns the column from which a rule would most likely count.
pub(super) fn describe<'a>(
    times: &[TimeColumn<'a>],
    framework: Option<Framework>,
    section: &mut Section,
) -> Option<&'a Column> {
    let mut units = Vec::new();
    let mut usable = Vec::new();
    for &TimeColumn { column, encoding, .. } in times {
        let name = string(&column.name);
        match encoding {
            Encoding::Plain => usable.push(column),
            Encoding::Unit(unit) => {
                units.push(format!("{name} = {}", string(unit.name())));
                usable.push(column);
            }
            Encoding::Unknown => section.note(&format!(
                "{name} has no value that shows its unit. If it is a Unix time, give the unit in `times`."
            )),
            Encoding::Faulty(cause) => section.note(&format!("{name} has unreadable values: {cause}.")),
        }
    }
    if !usable.is_empty() {
        section.note(&format!("Times: {}", strings(usable.iter().map(|column| &column.name))));
    }
    if !units.is_empty() {
        section.set("times", format!("{{ {} }}", units.join(", ")));
    }
    match usable.iter().find(|column| column.nullable && guess::has_word(column, &["deleted", "discarded"])) {
        Some(stamp) if framework.is_some_and(|framework| framework.soft_deletes_with(stamp)) => {
            section.set("soft_delete", string(&stamp.name));
        }
        Some(stamp) => section.suggest(&format!("soft_delete = {}", string(&stamp.name))),
        None => {}
    }
    usable.retain(|column| !guess::is_birth(column));
    let endings = ["expires", "expire", "expiration", "deleted", "discarded"];
    let moves = |column: &Column| {
        guess::has_word(column, &endings)
            || guess::has_word(column, &["update", "updated", "modified", "last"])
    };
    let made = ["created", "create", "creation", "inserted", "joined"];
    let dating = usable.iter().filter(|column| !moves(column)).min_by_key(|column| {
        (!guess::is_time_of(column, &made), !guess::has_word(column, &made), column.nullable)
    });
    if let Some(column) = dating {
        section.set("dated_by", string(&column.name));
    }
    let ending = usable.iter().find(|column| {
        guess::is_time_of(column, &endings) || guess::is_time_of(column, &["closed", "deactivated"])
    });
    ending.or(dating).or(usable.first()).copied()
}
