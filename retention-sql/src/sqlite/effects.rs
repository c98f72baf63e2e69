//! Checking that a write changes only its own rows.
//!
//! `total_changes()` includes the changes made by triggers and foreign keys. So it is usually enough to check that it
//! rose by exactly the number of rows written. If a trigger changed more, the write is rolled back and repeated with
//! temporary triggers that record each change. Inserts are allowed, as are changes to virtual tables such as a
//! full-text index, and to the tables and columns that the dataset lists in `side_effects`.

use std::fmt::Write as _;

use retention_core::Value;
use retention_core::store::{ColumnEffect, Result};

use super::{Sqlite, catalog};
use crate::connection::RowExt;
use crate::dialect::{Write, WriteKind};
use crate::sql::syntax::Syntax;
use crate::{Connection, Statement};

pub(super) async fn write(
    syntax: &Sqlite,
    connection: &mut dyn Connection,
    mut write: Write<'_>,
) -> Result<bool> {
    let statements = std::mem::take(&mut write.statements);
    let name = &write.target.table.name;
    if connection.all(Statement::new(catalog::TRIGGERS, [Value::from(name.as_str())])).await?.is_empty() {
        if !run_and_check_total(connection, &write, statements).await? {
            return Err(write.side_effect_error("a table that refers to it"));
        }
        return Ok(false);
    }
    connection.script("SAVEPOINT retention_write").await?;
    if !run_and_check_total(connection, &write, statements.clone()).await? {
        connection.script("ROLLBACK TO retention_write").await?;
        let tracker = ChangeTracker::start(syntax, connection, &write).await?;
        write.check_count(connection.execute(statements).await?)?;
        tracker.finish(syntax, connection, &write).await?;
    }
    connection.script("RELEASE retention_write").await?;
    Ok(true)
}

/// Runs the statements, and returns true if no trigger or foreign key changed any further row.
async fn run_and_check_total(
    connection: &mut dyn Connection,
    write: &Write<'_>,
    statements: Vec<Statement>,
) -> Result<bool> {
    const TOTAL: &str = "SELECT total_changes()";
    let before = connection.number(TOTAL).await?;
    write.check_count(connection.execute(statements).await?)?;
    Ok(connection.number(TOTAL).await?.wrapping_sub(before) == write.rows())
}

/// Returns the condition, for an update trigger, that only the columns that may change have changed.
///
/// With `must_change`, one of those must have changed too. The write's own updates then count as its own even if they
/// change nothing, and so cannot hide an update of another row.
fn is_allowed(syntax: &Sqlite, effect: &ColumnEffect, must_change: bool) -> String {
    let unchanged = |names: Vec<&String>| {
        let [old, new] = ["OLD", "NEW"].map(|row| {
            let terms = names.iter().map(|name| format!("{row}.{}", syntax.quote(name)));
            terms.map(|term| format!("{term} COLLATE BINARY, typeof({term})")).collect::<Vec<_>>().join(", ")
        });
        format!("({old}) IS ({new})")
    };
    let fixed = unchanged(effect.fixed().map(|column| &column.name).chain(&effect.table.row_order).collect());
    if must_change {
        format!("{fixed} AND NOT ({})", unchanged(effect.columns.iter().collect()))
    } else {
        fixed
    }
}

/// Temporary triggers that record changes to every table that is not in `side_effects`. They are
/// removed by `finish`, or by a rollback.
struct ChangeTracker {
    tables: Vec<String>,
    undo: String,
}

impl ChangeTracker {
    async fn start(
        syntax: &Sqlite,
        connection: &mut dyn Connection,
        write: &Write<'_>,
    ) -> Result<ChangeTracker> {
        let mut tables: Vec<String> =
            connection.all(catalog::TABLES).await?.iter().map(|row| row.text(0)).collect();
        tables.retain(|table| !write.target.side_effects.contains(table));
        // REPLACE deletes rows without firing triggers. So if the schema contains that word, rows are counted too.
        let replaces = "SELECT count(*) FROM main.sqlite_master WHERE lower(sql) LIKE '%replace%'";
        let counts_rows = connection.number(replaces).await? > 0;

        let mut script = "CREATE TEMP TABLE retention_effects (tbl INTEGER, event TEXT, id TEXT);
                          CREATE TEMP TABLE retention_counts (tbl INTEGER PRIMARY KEY, size INTEGER);"
            .to_owned();
        let mut undo = String::new();
        for (number, name) in tables.iter().enumerate() {
            let is_target = *name == write.target.table.name;
            let id_of = |row: &str| -> String {
                let terms = write.target.table.row_order.iter().filter(|_| is_target);
                terms.map(|term| format!(" || ',' || quote({row}.{})", syntax.quote(term))).collect()
            };
            let id = id_of("OLD");
            let note = |event: &str, id: &str| {
                format!("INSERT INTO retention_effects VALUES ({number}, '{event}', ''{id});")
            };
            let table = format!("main.{}", syntax.quote(name));
            let on_update = match write.column_effect(name) {
                Some(effect) => format!(
                    "INSERT INTO retention_effects VALUES ({number}, CASE WHEN {} THEN 'allowed' ELSE 'update' END, ''{id});",
                    is_allowed(syntax, effect, is_target && write.kind == WriteKind::Update)
                ),
                None => note("update", &id),
            };
            let mut watchers = vec![("BEFORE DELETE", note("delete", &id)), ("BEFORE UPDATE", on_update)];
            if counts_rows {
                let count = format!(
                    "INSERT INTO retention_counts SELECT {number}, (SELECT count(*) FROM {table})
                     WHERE NOT EXISTS (SELECT 1 FROM retention_counts WHERE tbl = {number});"
                );
                watchers.iter_mut().for_each(|(_, body)| body.push_str(&count));
                watchers.extend([("BEFORE INSERT", count), ("AFTER INSERT", note("insert", ""))]);
            }
            // A trigger may go on to update a row that the write has added.
            if is_target && matches!(write.kind, WriteKind::Insert { .. }) {
                watchers.push(("AFTER INSERT", note("add", &id_of("NEW"))));
            }
            // A row that has no key could be put back under another rowid, where nothing would look for it.
            if is_target && write.deletes() && write.target.is_keyless() {
                watchers.push(("AFTER INSERT", note("update", "")));
            }
            for (which, (when, body)) in watchers.into_iter().enumerate() {
                let watcher = format!("retention_watch_{number}_{which}");
                // Writing to a string cannot fail.
                let _ = write!(script, "CREATE TEMP TRIGGER {watcher} {when} ON {table} BEGIN {body} END;");
                let _ = write!(undo, "DROP TRIGGER temp.{watcher};");
            }
        }
        connection.script(&script).await?;
        Ok(ChangeTracker {
            tables,
            undo: undo + "DROP TABLE temp.retention_effects; DROP TABLE temp.retention_counts;",
        })
    }

    async fn finish(self, syntax: &Sqlite, connection: &mut dyn Connection, write: &Write<'_>) -> Result<()> {
        const SUMMARY: &str = "
            SELECT e.tbl, count(DISTINCT CASE WHEN e.event NOT IN ('insert', 'allowed') AND (e.tbl, e.id) NOT IN
                       (SELECT a.tbl, a.id FROM temp.retention_effects AS a WHERE a.event = 'add') THEN e.id END),
                   sum(e.event = 'delete'), sum(e.event = 'insert'),
                   (SELECT c.size FROM temp.retention_counts AS c WHERE c.tbl = e.tbl)
            FROM temp.retention_effects AS e GROUP BY e.tbl";
        for row in connection.all(SUMMARY).await? {
            let Some(name) = usize::try_from(row.int(0)).ok().and_then(|number| self.tables.get(number))
            else {
                continue;
            };
            let [touched, deleted, inserted, size] = [1, 2, 3, 4].map(|at| row.int(at).unsigned_abs());
            let own = if *name == write.target.table.name { write.existing_rows() } else { 0 };
            let count = format!("SELECT count(*) FROM main.{}", syntax.quote(name));
            let replaced =
                row.is_set(4) && connection.number(count.as_str()).await? + deleted < size + inserted;
            if touched > own || (deleted > 0 && !write.deletes()) || replaced {
                return Err(match write.column_effect(name) {
                    Some(effect) => write.column_effect_error(effect),
                    None => write.side_effect_error(&format!("`{name}`")),
                });
            }
        }
        connection.script(&self.undo).await
    }
}
