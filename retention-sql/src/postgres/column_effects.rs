//! Checking that triggers have changed only some columns of a table.
//!
//! A cursor that is opened before the write goes on seeing the rows as they were then. After the write, one query finds
//! the row versions that this transaction has made, and passes their keys and digests to the cursor through a setting.
//! The cursor, which has not run until then, compares them with the old versions.

use retention_core::store::{ColumnEffect, Result};

use super::{Postgres, keyless};
use crate::Connection;
use crate::connection::RowExt;
use crate::dialect::{Write, WriteKind};
use crate::sql::syntax::Syntax;
use crate::sql::{Sql, column_of, path_of};

/// The condition that this transaction has written the row `t`.
///
/// A trigger with an exception handler writes in a subtransaction, which has a later id. A row that is visible although
/// its writer has not finished must be this transaction's. An old row whose id has wrapped around may pass too, which
/// does no harm because it has not changed.
const IS_NEW: &str = "
    CASE WHEN age(t.xmin) NOT BETWEEN -10000000 AND 0 THEN false
         WHEN txid_current() - age(t.xmin) >= (SELECT txid_snapshot_xmax(txid_current_snapshot())) THEN true
         ELSE txid_status(txid_current() - age(t.xmin)) = 'in progress' END";

/// Opens a cursor for each table in which only some columns may change.
pub(super) async fn watch(
    syntax: &Postgres,
    connection: &mut dyn Connection,
    write: &Write<'_>,
) -> Result<()> {
    for (number, effect) in write.target.column_effects.iter().enumerate() {
        let same_key = effect.key.iter().enumerate().map(|(at, name)| {
            let declared = column_of(&effect.table, name).declared;
            format!("t.{} = (e.v ->> {})::{declared}", syntax.quote(name), at + 1)
        });
        let script = format!(
            "SET LOCAL retention.changed = '[]';
             DECLARE retention_before_{number} NO SCROLL CURSOR FOR
             SELECT count(*), count(*) FILTER (WHERE {} = e.v ->> 0)
             FROM json_array_elements(current_setting('retention.changed')::json) AS e (v) JOIN {} AS t ON {}",
            keyless::digest(syntax, "t", effect.fixed()),
            path_of(syntax, &effect.table),
            same_key.collect::<Vec<_>>().join(" AND ")
        );
        connection.script(&script).await?;
    }
    Ok(())
}

/// Closes the cursors, and fails if another column has changed. `counts` has, for each of the tables, how many rows were
/// inserted, updated and deleted.
pub(super) async fn verify(
    syntax: &Postgres,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    counts: &[[i64; 3]],
) -> Result<()> {
    for (number, (effect, &[inserted, updated, deleted])) in
        write.target.column_effects.iter().zip(counts).enumerate()
    {
        let is_own = effect.table.name == write.target.table.name;
        let own = |kind| if is_own && write.kind == kind { write.existing_rows() } else { 0 };
        let mut is_allowed = deleted.unsigned_abs() == own(WriteKind::Delete);
        if is_allowed && updated.unsigned_abs() > own(WriteKind::Update) {
            let changed = pass_on_changes(syntax, connection, write, effect).await?;
            let fetch = format!("FETCH ALL FROM retention_before_{number}");
            let row = connection.all(fetch.as_str()).await?.pop().unwrap_or_default();
            let [existing, unchanged] = [0, 1].map(|at| row.int(at).unsigned_abs());
            // A row whose key was not there before has either been inserted, or had its key changed.
            is_allowed = unchanged == existing
                && changed <= existing + inserted.unsigned_abs()
                && (is_own || changed > 0);
        }
        if !is_allowed {
            return Err(write.column_effect_error(effect));
        }
        connection.script(&format!("CLOSE retention_before_{number}")).await?;
    }
    Ok(())
}

/// Puts the digest and the key of each row that this transaction has written in the setting, and returns their number.
/// The rows that the write itself has updated are left out.
async fn pass_on_changes(
    syntax: &Postgres,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    effect: &ColumnEffect,
) -> Result<u64> {
    let mut sql =
        Sql::new(syntax, "SELECT json_array_length(set_config('retention.changed', coalesce(json_agg(");
    sql.push("json_build_array(").push(&keyless::digest(syntax, "t", effect.fixed())).push(", ");
    sql.list(", ", &effect.key, |sql, name| sql.column("t", name).push("::text"));
    sql.push("))::text, '[]'), true)::json)::bigint FROM ")
        .table(&effect.table)
        .push(" AS t WHERE ")
        .push(IS_NEW);
    if effect.table.name == write.target.table.name && write.kind == WriteKind::Update {
        for keys in write.keys.chunks(syntax.most_keys()) {
            sql.push(" AND (").has_key("t", write.target, keys).push(") IS NOT TRUE");
        }
    }
    connection.number(sql.finish()).await
}
