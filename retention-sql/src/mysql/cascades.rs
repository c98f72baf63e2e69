//! Finding the rows that a write would cascade to through a foreign key. InnoDB does not report cascades.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use retention_core::store::{ErrorKind, Result, Row, StoreError};
use tokio::time::Instant;

use super::catalog::name_at;
use super::{MySql, catalog};
use crate::connection::RowExt;
use crate::dialect::Write;
use crate::sql::Sql;
use crate::sql::syntax::Syntax;
use crate::{Connection, Statement};

type ForeignKeys = Arc<Vec<Vec<Row>>>;

/// A cache of the server's foreign keys, with its expiry time. It expires during a run, so that a foreign key added by
/// a migration is noticed. It exists because reading the foreign keys opens every table.
#[derive(Default)]
pub(super) struct References(Mutex<Option<(ForeignKeys, Instant)>>);

impl References {
    pub(super) async fn get(&self, connection: &mut dyn Connection) -> Result<ForeignKeys> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some((keys, _)) = known.filter(|(_, fresh_until)| Instant::now() < *fresh_until) {
            return Ok(keys);
        }
        let began = Instant::now();
        let keys = Arc::new(catalog::foreign_keys(connection).await?);
        let fresh_until = began + (began.elapsed() * 20).min(Duration::from_secs(60));
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((Arc::clone(&keys), fresh_until));
        Ok(keys)
    }
}

/// Fails if the delete would cascade to a row through this foreign key. Otherwise it takes locks that keep new
/// referring rows out until the transaction ends.
pub(super) async fn guard_delete(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    key: &[Row],
) -> Result<()> {
    if let Some(why) = why_cascade_is_unpredictable(connection, write, key).await?
        && !is_restricting(connection, key).await?
    {
        let message = format!(
            "the foreign key `{}` of `{}` {why}, so the rows that a delete would cascade to cannot be determined; make it ON DELETE RESTRICT",
            key[0].text(2),
            key[0].text(1)
        );
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    lock_referenced(dialect, connection, write, key).await?;
    refuse_cascade(dialect, connection, write, key).await
}

/// Returns the reason, if there is one, why a join might miss rows that InnoDB would cascade to.
///
/// If the referenced columns are not unique, a new referring row can be inserted against another row with the same
/// value, which is not locked. If the column types differ, InnoDB still matches the stored bytes, which mean a
/// different value in another enum or at another decimal scale.
async fn why_cascade_is_unpredictable(
    connection: &mut dyn Connection,
    write: &Write<'_>,
    key: &[Row],
) -> Result<Option<&'static str>> {
    let is_referenced =
        |name: &String| key.iter().any(|row| row.text(6).to_lowercase() == name.to_lowercase());
    if !write.target.table.unique_keys().any(|unique| unique.iter().all(is_referenced)) {
        return Ok(Some("refers to columns that are not unique"));
    }
    for row in key {
        let referring = storage_type(connection, [0, 1, 3].map(|at| row.text(at))).await?;
        if referring.is_none()
            || referring != storage_type(connection, [4, 5, 6].map(|at| row.text(at))).await?
        {
            return Ok(Some("joins columns of different types"));
        }
    }
    Ok(None)
}

/// Returns a column's type, without the lengths and display widths that do not affect how a value is stored.
async fn storage_type(connection: &mut dyn Connection, place: [String; 3]) -> Result<Option<String>> {
    const TYPE: &str = "SELECT data_type, column_type FROM information_schema.columns
        WHERE table_schema = ? AND table_name = ? AND column_name = ?";
    let found = connection.all(Statement::new(TYPE, place.map(Into::into))).await?;
    Ok(found.first().map(|row| match row.text(0).as_str() {
        "char" | "varchar" => "text".to_owned(),
        "binary" | "varbinary" => "bytes".to_owned(),
        name if name.ends_with("int") => name.to_owned(),
        _ => row.text(1),
    }))
}

/// Returns whether the foreign key is known to be `ON DELETE RESTRICT` or `NO ACTION`. MariaDB shows the rule only to a
/// user who has more than read access to the referring table.
async fn is_restricting(connection: &mut dyn Connection, key: &[Row]) -> Result<bool> {
    const RULE: &str = "SELECT delete_rule FROM information_schema.referential_constraints
        WHERE constraint_schema = ? AND table_name = ? AND constraint_name = ?";
    let rules = connection.all(Statement::new(RULE, [0, 1, 2].map(|at| key[0].text(at).into()))).await?;
    Ok(!rules.is_empty() && rules.iter().all(|row| matches!(row.text(0).as_str(), "RESTRICT" | "NO ACTION")))
}

/// Locks the secondary index entries that the foreign key refers to.
///
/// A transaction that inserts a referring row locks the referenced index entry, not the row. So unless that index is
/// the primary key, the batch's row lock does not block it. The insert could then commit between the check and the
/// delete, and the delete would cascade to it.
async fn lock_referenced(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    key: &[Row],
) -> Result<()> {
    const INDEXES: &str = "SELECT index_name FROM information_schema.statistics
        WHERE table_schema = ? AND table_name = ? AND column_name = ? AND seq_in_index = 1 AND index_name <> 'PRIMARY'";
    let table = write.target.table;
    if table
        .primary_key
        .iter()
        .map(|name| name.to_lowercase())
        .eq(key.iter().map(|row| row.text(6).to_lowercase()))
    {
        return Ok(());
    }
    for index in connection.all(Statement::new(INDEXES, [4, 5, 6].map(|at| key[0].text(at).into()))).await? {
        for keys in write.keys.chunks(dialect.most_keys()) {
            // InnoDB enforces a foreign key even through an invisible index, which a query can use only with this hint.
            // MariaDB reads the hint as a comment.
            let start = "SELECT /*+ SET_VAR(optimizer_switch = 'use_invisible_indexes=on') */ count(*) FROM ";
            let mut sql = Sql::new(dialect, start);
            sql.table(table)
                .push(" AS k STRAIGHT_JOIN ")
                .table(table)
                .push(" AS t FORCE INDEX (")
                .name(&index.text(0))
                .push(") ON ");
            sql.list(" AND ", key, |sql, row| {
                sql.column("k", &row.text(6)).push(" = ").column("t", &row.text(6))
            });
            connection
                .all(sql.push(" WHERE ").has_key("k", write.target, keys).push(" FOR UPDATE").finish())
                .await?;
        }
    }
    Ok(())
}

async fn refuse_cascade(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    key: &[Row],
) -> Result<()> {
    for keys in write.keys.chunks(dialect.most_keys()) {
        let mut sql = Sql::new(dialect, "SELECT 1 FROM ");
        sql.table(write.target.table)
            .push(" AS k JOIN ")
            .name(&key[0].text(0))
            .push(".")
            .name(&key[0].text(1))
            .push(" AS t ON ");
        sql.list(" AND ", key, |sql, row| {
            sql.column("k", &row.text(6)).push(" = ").column("t", &row.text(3))
        });
        sql.push(" WHERE ").has_key("k", write.target, keys);
        if name_at(&key[0], 0) == name_at(&key[0], 4) {
            sql.push(" AND NOT (").has_key("t", write.target, keys).push(")");
        }
        if !connection.all(sql.push(" LIMIT 1").finish()).await?.is_empty() {
            return Err(write.side_effect_error(&format!("`{}`", key[0].text(1))));
        }
    }
    Ok(())
}

/// Returns the values that foreign keys refer to in the rows being written, apart from the key's own columns.
pub(super) async fn referenced_values(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    references: &[&[Row]],
) -> Result<Vec<Row>> {
    let target = write.target;
    let mut values = Vec::new();
    let names: BTreeSet<String> = references
        .iter()
        .copied()
        .flatten()
        .map(|row| row.text(6))
        .filter(|name| !target.key.contains(name))
        .collect();
    for keys in write.keys.chunks(dialect.most_keys()).filter(|_| !names.is_empty()) {
        let mut sql = Sql::new(dialect, "SELECT ");
        sql.list(", ", &names, |sql, name| sql.push("CAST(").column("t", name).push(" AS BINARY)"));
        sql.push(" FROM ").table(target.table).push(" AS t WHERE ").has_key("t", target, keys);
        values.extend(
            connection
                .all(
                    sql.push(" ORDER BY ").list(", ", target.key, |sql, name| sql.column("t", name)).finish(),
                )
                .await?,
        );
    }
    Ok(values)
}
