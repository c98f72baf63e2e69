//! Making sure that a write changes no row but its own.
//!
//! The session counts the rows that statements and triggers update and delete, though not in which
//! table. InnoDB's cascades are not counted at all, so a delete first looks for rows that one would reach.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use retention_core::store::{Result, Row};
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
    async fn get(&self, connection: &mut dyn Connection) -> Result<ForeignKeys> {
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

/// Rows updated, deleted and inserted so far.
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
    let all = dialect.references.get(connection).await?;
    let name = write.target.table.path.join(".");
    let references: Vec<&[Row]> =
        all.iter().filter(|key| name_at(&key[0], 4) == name).map(Vec::as_slice).collect();
    let mut referenced = Vec::new();
    if write.deletes {
        for key in &references {
            lock_referenced(dialect, connection, &write, key).await?;
            refuse_cascade(dialect, connection, &write, key).await?;
        }
    } else {
        referenced = referenced_values(dialect, connection, &write, &references).await?;
    }
    let before = counts(connection).await?;
    let changed = connection.execute(std::mem::take(&mut write.statements)).await?;
    write.check_count(changed)?;
    let after = counts(connection).await?;
    let [updated, deleted, inserted] = [0, 1, 2].map(|at| after[at].saturating_sub(before[at]));
    let (own, other) = if write.deletes { (deleted, updated) } else { (updated, deleted) };
    // MariaDB counts a partitioned table's rows once for the table and again for the partition.
    let each = if write.target.table.partitioned && dialect.is_mariadb.get() == Some(&true) { 2 } else { 1 };
    if (own > each * write.rows() || other > 0)
        && !stays_within_side_effects(dialect, connection, &write).await?
    {
        return Err(write.reached("a table"));
    }
    // A trigger or a generated column can change a referenced value that the statement does not name.
    if !write.deletes && referenced_values(dialect, connection, &write, &references).await? != referenced {
        return Err(write.reached("a table that refers to it"));
    }
    Ok(inserted > 0)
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
            let mut sql = Sql::new(dialect, "SELECT count(*) FROM ");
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
async fn referenced_values(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
    references: &[&[Row]],
) -> Result<Vec<Row>> {
    let (target, mut values) = (write.target, Vec::new());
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

/// Whether the triggers that can have run name no table, view or routine but the listed tables. Their
/// text is all there is to go by, so one that cannot be read, or that merely reads another table, fails.
async fn stays_within_side_effects(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
) -> Result<bool> {
    const NAMES: &str = "SELECT table_schema, table_name, database() FROM information_schema.tables
                         WHERE table_schema NOT IN ('information_schema', 'performance_schema', 'sys', 'mysql')";
    let target = write.target;
    if target.side_effects.is_empty() {
        return Ok(false);
    }
    let is_listed = |row: &Row| {
        target.side_effects.contains(&name_at(row, 0))
            || (row.text(0) == row.text(2) && target.side_effects.contains(&row.text(1)))
    };
    let (listed, others): (Vec<Row>, Vec<Row>) =
        connection.all(NAMES).await?.into_iter().partition(is_listed);
    let listed: BTreeSet<String> = listed.iter().map(|row| name_at(row, 0)).collect();
    let (own, event) = (target.table.path.join("."), if write.deletes { "DELETE" } else { "UPDATE" });
    let is_own = |row: &Row| name_at(row, 0) == own && row.text(4) == event;
    let mut triggers = catalog::triggers(connection).await?;
    triggers.retain(|row| is_own(row) || listed.contains(&name_at(row, 0)));
    let is_safe = |trigger: &Row| {
        let body = trigger.text(3).to_lowercase();
        !body.is_empty()
            && !mentions(&body, "call")
            && calls_only_built_ins(&body, &listed)
            && !others.iter().any(|other| mentions(&body, &other.text(1).to_lowercase()))
    };
    let references = dialect.references.get(connection).await?;
    let cascades_out = references
        .iter()
        .any(|key| listed.contains(&name_at(&key[0], 4)) && !listed.contains(&name_at(&key[0], 0)));
    Ok(triggers.iter().any(is_own) && triggers.iter().all(is_safe) && !cascades_out)
}

/// Whether a name occurs other than as part of a longer one, or as a column of `OLD` or `NEW`.
fn mentions(body: &str, name: &str) -> bool {
    let continues = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let name = name.replace('`', "``");
    body.match_indices(&name).any(|(at, _)| {
        let before = &body[..at];
        !before.ends_with(continues)
            && !body[at + name.len()..].starts_with(continues)
            && !before.ends_with(" old.")
            && !before.ends_with(" new.")
    })
}

/// The catalog hides routines that the user may not run but that a trigger may, so only known words may precede a bracket.
fn calls_only_built_ins(body: &str, tables: &BTreeSet<String>) -> bool {
    const KNOWN: &str = "and or not in if elseif then when else where set values select exists coalesce ifnull nullif \
                         greatest least abs count sum min max now utc_timestamp current_timestamp date concat";
    let is_word = |c: char| c.is_alphanumeric() || "_$`.".contains(c);
    body.match_indices('(').all(|(at, _)| {
        let before = body[..at].trim_end();
        let word = before.rsplit(|c| !is_word(c)).next().unwrap_or_default();
        let is_table = || {
            tables.iter().any(|table| table.to_lowercase().ends_with(&format!(".{}", word.trim_matches('`'))))
        };
        !before.ends_with(['/', '"'])
            && (word.is_empty() || KNOWN.split_whitespace().any(|known| known == word) || is_table())
    })
}
