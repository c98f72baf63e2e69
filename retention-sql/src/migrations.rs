//! The engine's own tables and the version of their format.

use retention_core::store::{Access, ErrorKind, Result, StoreError};

use crate::Connection;
use crate::connection::Cells;
use crate::dialect::Dialect;
use crate::sql::Sql;

pub(crate) const TABLES: [&str; 4] =
    ["retention_meta", "retention_state", "retention_marks", "retention_audit"];

/// The version of the stored state: 0 if there is none. A missing table is an error, since it must
/// not read as "no holds".
pub(crate) async fn version(dialect: &dyn Dialect, connection: &mut dyn Connection) -> Result<usize> {
    let damaged = |what: String| {
        let remedy =
            "restore the retention tables from a backup, or if they are the application's own, rename them";
        StoreError::new(ErrorKind::Damaged, format!("{what}; {remedy}"))
    };
    let existing = dialect.own_tables(connection).await?;
    let Some(some) = existing.first() else { return Ok(0) };
    let missing =
        TABLES.into_iter().find(|table| !existing.iter().any(|own| own.eq_ignore_ascii_case(table)));
    let incomplete = |table: &str| damaged(format!("the database has the table `{some}` but not `{table}`"));
    if missing == Some(TABLES[0]) {
        return Err(incomplete(TABLES[0]));
    }
    let rows = connection.all("SELECT m.format FROM retention_meta AS m").await?;
    let supported = dialect.migrations().len();
    match rows.iter().map(|row| usize::try_from(row.int(0)).unwrap_or(0)).collect::<Vec<_>>()[..] {
        [version] if version > supported => Err(StoreError::new(
            ErrorKind::NewerFormat,
            format!(
                "the retention tables are in format {version}, newer than this program's {supported}; upgrade the program"
            ),
        )),
        [version] if version > 0 => missing.map_or(Ok(version), |table| Err(incomplete(table))),
        _ => {
            Err(damaged("`retention_meta` does not say which format the retention tables are in".to_owned()))
        }
    }
}

pub(crate) async fn migrate(dialect: &dyn Dialect, connection: &mut dyn Connection) -> Result<()> {
    let steps = dialect.migrations();
    // Looked at first without the fence, which would otherwise be taken for nothing on every call.
    for access in [Access::Read, Access::Exclusive] {
        dialect.begin(connection, access).await?;
        let found = version(dialect, connection).await?;
        if found < steps.len() && access == Access::Exclusive {
            for step in &steps[found..] {
                connection.script(step).await?;
            }
            let update =
                Sql::new(dialect, "UPDATE retention_meta SET format = ").value(steps.len() as i64).finish();
            connection.execute(vec![update]).await?;
        }
        connection.script("COMMIT").await?;
        if found == steps.len() {
            break;
        }
    }
    Ok(())
}
