//! Finding the rows that a foreign key would carry a write into, which InnoDB does without a sign.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use retention_core::store::{ErrorKind, Result, Row, StoreError};
use tokio::time::Instant;

use super::catalog::name_at;
use super::{MySql, catalog};
use crate::connection::Cells;
use crate::dialect::Write;
use crate::sql::Sql;
use crate::sql::syntax::Syntax;
use crate::{Connection, Statement};

type ForeignKeys = Arc<Vec<Vec<Row>>>;

/// The server's foreign keys, and until when they count as fresh. They are read again during a run,
/// so that one added by a migration is noticed, but reading them opens every table.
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

/// Fails if the delete would reach a row through this foreign key, and otherwise keeps new referrers out.
pub(super) async fn guard_delete(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    key: &[Row],
) -> Result<()> {
    if let Some(why) = unforeseeable(connection, write, key).await?
        && !is_restricting(connection, key).await?
    {
        let message = format!(
            "the foreign key `{}` of `{}` {why}, so there is no telling which rows a delete would cascade to; make it ON DELETE RESTRICT",
            key[0].text(2),
            key[0].text(1)
        );
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    lock_referenced(dialect, connection, write, key).await?;
    refuse_cascade(dialect, connection, write, key).await
}

/// Why a join might not find the rows that InnoDB would. A referrer can come in by way of another row with the same
/// value, which is not locked. And InnoDB matches stored bytes, which mean other values in another enum or scale.
async fn unforeseeable(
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
        let referring = storage(connection, [0, 1, 3].map(|at| row.text(at))).await?;
        if referring.is_none() || referring != storage(connection, [4, 5, 6].map(|at| row.text(at))).await? {
            return Ok(Some("joins columns of different types"));
        }
    }
    Ok(None)
}

/// A column's type, less the lengths and widths that do not bear on how a value is stored.
async fn storage(connection: &mut dyn Connection, place: [String; 3]) -> Result<Option<String>> {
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

/// MariaDB shows the rule only to a user who may do more than read the referring table.
async fn is_restricting(connection: &mut dyn Connection, key: &[Row]) -> Result<bool> {
    const RULE: &str = "SELECT delete_rule FROM information_schema.referential_constraints
        WHERE constraint_schema = ? AND table_name = ? AND constraint_name = ?";
    let rules = connection.all(Statement::new(RULE, [0, 1, 2].map(|at| key[0].text(at).into()))).await?;
    Ok(!rules.is_empty() && rules.iter().all(|row| matches!(row.text(0).as_str(), "RESTRICT" | "NO ACTION")))
}

/// A new referrer locks the entry in the index that it refers to, and not the row. Unless that index
/// is the primary key, the row's lock does not keep it out.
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
            // InnoDB uses an index that is invisible to queries. To MariaDB, the hint is a comment.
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
            return Err(write.reached(&format!("`{}`", key[0].text(1))));
        }
    }
    Ok(())
}

/// The values in the written rows that foreign keys refer to.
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
