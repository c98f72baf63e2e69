//! Checking that a write changes only its own rows.
//!
//! The session counts the rows that statements and triggers update and delete, but not per table. InnoDB's cascades are
//! not counted at all, so a delete first looks for rows that it would cascade to.

use retention_core::store::{Result, Row};

use super::cascades::{self, referenced_values};
use super::catalog::{self, name_at};
use super::{MySql, triggers};
use crate::Connection;
use crate::connection::RowExt;
use crate::dialect::Write;

/// Returns how many rows the session has updated, deleted and inserted so far.
async fn counts(connection: &mut dyn Connection) -> Result<[u64; 3]> {
    let rows = connection.all("SHOW SESSION STATUS WHERE Variable_name IN ('Handler_update', 'Handler_delete', 'Handler_write')").await?;
    let count = |name: &str| {
        rows.iter().find(|row| row.text(0) == name).and_then(|row| row.text(1).parse().ok()).unwrap_or(0)
    };
    Ok(["Handler_update", "Handler_delete", "Handler_write"].map(count))
}

pub(super) async fn write(
    dialect: &MySql,
    connection: &mut dyn Connection,
    mut write: Write<'_>,
) -> Result<bool> {
    if let Some(database) = write.target.table.path.first() {
        catalog::require_all_tables_visible(connection, database).await?;
    }
    let all = dialect.references.get(connection).await?;
    let name = write.target.table.path.join(".");
    let references: Vec<&[Row]> =
        all.iter().filter(|key| name_at(&key[0], 4) == name).map(Vec::as_slice).collect();
    let mut referenced = Vec::new();
    if write.deletes() {
        for key in &references {
            cascades::guard_delete(dialect, connection, &write, key).await?;
        }
    } else {
        referenced = referenced_values(dialect, connection, &write, &references).await?;
    }
    let before = counts(connection).await?;
    let changed = connection.execute(std::mem::take(&mut write.statements)).await?;
    write.check_count(changed)?;
    let after = counts(connection).await?;
    let [updated, deleted, inserted] = [0, 1, 2].map(|at| after[at].saturating_sub(before[at]));
    let (own, other) = if write.deletes() { (deleted, updated) } else { (updated, deleted) };
    // MariaDB counts a partitioned table's rows once for the table and again for the partition.
    let each = if write.target.table.partitioned && dialect.is_mariadb() { 2 } else { 1 };
    if (own > each * write.existing_rows() || other > 0)
        && !triggers::stays_within_side_effects(dialect, connection, &write).await?
    {
        return Err(write.side_effect_error("a table"));
    }
    // A trigger or a generated column can change a referenced value that the statement does not name.
    if !write.deletes() && referenced_values(dialect, connection, &write, &references).await? != referenced {
        return Err(write.side_effect_error("a table that refers to it"));
    }
    Ok(inserted > 0)
}
