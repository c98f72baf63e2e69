//! Checking that a write changes only its own rows.
//!
//! The server counts, for each table, the rows that the session has inserted, updated and deleted, whether by a
//! statement, a trigger, a rule or a foreign key. This module compares those counts before and after the write.

use std::collections::BTreeMap;

use retention_core::store::{ErrorKind, Result, StoreError};

use super::{Postgres, column_effects, settings};
use crate::Connection;
use crate::connection::RowExt;
use crate::dialect::Write;

/// Lists the counts of each changed table, once under its own name and once under the name of each ancestor.
const COUNTS: &str = "
    WITH RECURSIVE changed (oid, above) AS (
        SELECT oid, oid FROM pg_catalog.pg_class
        WHERE relkind = 'r' AND relpersistence <> 't' AND oid >= 16384 AND pg_stat_get_xact_tuples_inserted(oid)
              + pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid) > 0
        UNION SELECT c.oid, i.inhparent FROM changed AS c JOIN pg_catalog.pg_inherits AS i ON i.inhrelid = c.above
    )
    SELECT c.oid::bigint, n.nspname || '.' || r.relname, pg_stat_get_xact_tuples_inserted(c.oid),
           pg_stat_get_xact_tuples_updated(c.oid), pg_stat_get_xact_tuples_deleted(c.oid)
    FROM changed AS c JOIN pg_catalog.pg_class AS r ON r.oid = c.above JOIN pg_catalog.pg_namespace AS n ON n.oid = r.relnamespace";

/// Detects `TRUNCATE` and `DROP`. The row counts miss them, but both take an `ACCESS EXCLUSIVE` lock.
const EMPTIED: &str = "
    SELECT count(*) FROM pg_catalog.pg_locks AS l LEFT JOIN pg_catalog.pg_class AS c ON c.oid = l.relation
    WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' AND l.mode = 'AccessExclusiveLock'
          AND c.relpersistence IS DISTINCT FROM 't'";

/// Lists the foreign tables that have been written to. The row counts miss these too.
const FOREIGN: &str = "
    SELECT n.nspname || '.' || c.relname FROM pg_catalog.pg_locks AS l
    JOIN pg_catalog.pg_class AS c ON c.oid = l.relation AND c.relkind = 'f'
    JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
    WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' AND l.mode = 'RowExclusiveLock'";

#[derive(Default)]
struct Counts {
    names: Vec<String>,
    /// The numbers of rows inserted, updated and deleted.
    rows: [i64; 3],
}

async fn counts(connection: &mut dyn Connection) -> Result<BTreeMap<i64, Counts>> {
    let mut tables = BTreeMap::<i64, Counts>::new();
    for row in connection.all(COUNTS).await? {
        let counts = tables.entry(row.int(0)).or_default();
        counts.names.push(row.text(1));
        counts.rows = [2, 3, 4].map(|at| row.int(at));
    }
    Ok(tables)
}

pub(super) async fn write(
    syntax: &Postgres,
    connection: &mut dyn Connection,
    mut write: Write<'_>,
) -> Result<bool> {
    let has_triggers = !write.target.table.triggers.is_empty();
    let foreign_before = if has_triggers { connection.all(FOREIGN).await? } else { Vec::new() };
    column_effects::watch(syntax, connection, &write).await?;
    let before = counts(connection).await?;
    let changed = settings::execute_as_application(connection, std::mem::take(&mut write.statements)).await?;
    write.check_count(changed)?;
    let target = write.target;
    let mut own = [0; 3];
    let mut partly_allowed = vec![[0; 3]; target.column_effects.len()];
    for (oid, after) in counts(connection).await? {
        let rows = [0, 1, 2].map(|at| after.rows[at] - before.get(&oid).map_or(0, |before| before.rows[at]));
        let mut is_listed = after.names.iter().any(|name| target.side_effects.contains(name));
        for (effect, sums) in target.column_effects.iter().zip(&mut partly_allowed) {
            if after.names.contains(&effect.table.name) {
                *sums = [0, 1, 2].map(|at| sums[at] + rows[at]);
                is_listed = true;
            }
        }
        if after.names.contains(&target.table.name) {
            own = [0, 1, 2].map(|at| own[at] + rows[at]);
        } else if rows[1..] != [0, 0] && !is_listed {
            return Err(
                write.side_effect_error(&format!("`{}`", after.names.first().map_or("", String::as_str)))
            );
        }
    }
    let [inserted, updated, deleted] = own;
    if own == [0; 3] && write.rows() > 0 {
        let message = "the server's counts of changed rows did not increase; turn `track_counts` on, or remove the rule that redirects the write";
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    column_effects::verify(syntax, connection, &write, &partly_allowed).await?;
    // An update that moves a row to another partition counts as a delete and an insert.
    let fits = if write.deletes() { updated == 0 } else { deleted <= inserted };
    let has_only_own_rows = fits && (updated + deleted).unsigned_abs() == write.existing_rows();
    let is_verified = write.column_effect(&target.table.name).is_some();
    // A row that has no key could be put back at another address, where nothing would look for it.
    let may_be_back = write.deletes() && target.is_keyless() && inserted > 0;
    if may_be_back || !(has_only_own_rows || is_verified) {
        return Err(write.side_effect_error("its own table"));
    }
    if has_triggers {
        if connection.number(EMPTIED).await? > 0 {
            return Err(write.side_effect_error("a table that it truncates or drops"));
        }
        let mut foreign = connection.all(FOREIGN).await?;
        foreign.retain(|row| !foreign_before.contains(row) && !target.side_effects.contains(&row.text(0)));
        if let Some(row) = foreign.first() {
            return Err(write.side_effect_error(&format!("the foreign table `{}`", row.text(0))));
        }
    }
    Ok(inserted > 0 || has_triggers)
}
