//! The engine's own tables and the version of their format.

use retention_core::store::{ErrorKind, Result, StoreError};

use crate::Connection;
use crate::connection::RowExt;
use crate::dialect::{Dialect, Home};
use crate::sql::Sql;

pub(crate) const TABLES: [&str; 4] =
    ["retention_meta", "retention_state", "retention_marks", "retention_audit"];

/// Returns the format version of the stored state, or 0 if there is none, and the prefix of its table names. It fails
/// if only some of the tables exist, because a missing table must not be read as "no holds".
pub(crate) async fn version(
    dialect: &dyn Dialect,
    connection: &mut dyn Connection,
) -> Result<(usize, String)> {
    let damaged = |what: String| {
        let remedy =
            "restore the retention tables from a backup, or if they are the application's own, rename them";
        StoreError::new(ErrorKind::Damaged, format!("{what}; {remedy}"))
    };
    let mut home = dialect.home(connection).await?;
    if (1..TABLES.len()).contains(&home.tables.len()) {
        // MySQL's catalog can show a concurrent migration half done, so read it again before reporting damage.
        home = dialect.home(connection).await?;
    }
    let Home { prefix, tables: existing } = home;
    let Some(some) = existing.first() else { return Ok((0, prefix)) };
    let missing =
        TABLES.into_iter().find(|table| !existing.iter().any(|own| own.eq_ignore_ascii_case(table)));
    let incomplete = |table: &str| damaged(format!("the database has the table `{some}` but not `{table}`"));
    if missing == Some(TABLES[0]) {
        return Err(incomplete(TABLES[0]));
    }
    let rows = connection.all(format!("SELECT m.format FROM {prefix}retention_meta AS m").as_str()).await?;
    let supported = dialect.migrations().len();
    match rows.iter().map(|row| usize::try_from(row.int(0)).unwrap_or(0)).collect::<Vec<_>>()[..] {
        [version] if version > supported => Err(StoreError::new(
            ErrorKind::NewerFormat,
            format!(
                "the retention tables are in format {version}, newer than this program's {supported}; upgrade the program"
            ),
        )),
        [version] if version > 0 => missing.map_or(Ok((version, prefix)), |table| Err(incomplete(table))),
        _ => {
            Err(damaged("`retention_meta` does not say which format the retention tables are in".to_owned()))
        }
    }
}

/// Upgrades the tables to the current format and commits. The transaction must hold the fence exclusively.
pub(crate) async fn migrate(dialect: &dyn Dialect, connection: &mut dyn Connection) -> Result<()> {
    let steps = dialect.migrations();
    let (found, prefix) = version(dialect, connection).await?;
    for step in &steps[found..] {
        connection.script(&step.replace("$home.", &prefix)).await?;
    }
    let mut update = Sql::new(dialect, &format!("UPDATE {prefix}retention_meta SET format = "));
    connection.execute(vec![update.value(steps.len() as i64).finish()]).await?;
    connection.commit().await
}
