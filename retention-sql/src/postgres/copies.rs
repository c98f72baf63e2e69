//! The places where PostgreSQL keeps copies of a table's values.

use retention_core::store::{CopyKind, CopyPlace, Result, Row, Table};

use crate::connection::RowExt;
use crate::{Connection, Statement};

/// Lists the places that hold copies. Each row has a table's oid, the kind of place, and the place's name. A
/// materialised view is listed for every table that it reads, directly or through other views.
pub(super) const PLACES: &str = "
    WITH RECURSIVE reads (view, source) AS (
        SELECT oid, oid FROM pg_catalog.pg_class WHERE relkind = 'm' AND relispopulated
        UNION
        SELECT reads.view, d.refobjid FROM reads
        JOIN pg_catalog.pg_rewrite AS r ON r.ev_class = reads.source AND r.ev_type = '1'
        JOIN pg_catalog.pg_depend AS d ON d.classid = 'pg_catalog.pg_rewrite'::regclass AND d.objid = r.oid
                                      AND d.refclassid = 'pg_catalog.pg_class'::regclass
    )
    SELECT source::bigint, 'view', view::regclass::text FROM reads
    UNION
    SELECT oid::bigint, 'statistics', 'pg_statistic' FROM pg_catalog.pg_class
    WHERE relkind IN ('r', 'p') AND oid >= 16384 AND reltuples > 0
    UNION
    SELECT t.relid::bigint, 'publication', p.pubname::text
    FROM (SELECT * FROM pg_catalog.pg_publication WHERE NOT pubdelete OR NOT pubupdate OFFSET 0) AS p,
         pg_catalog.pg_get_publication_tables(p.pubname::text) AS t";

/// Returns the place that a row of [`PLACES`] describes.
pub(super) fn place(row: &Row, table: &Table) -> CopyPlace {
    let name = row.text(2);
    let new = |kind, remedy: String| CopyPlace::new(&name, kind, Some(table.name.clone()), remedy);
    match row.text(1).as_str() {
        // The view is never refreshed automatically. It may be a deliberate snapshot, and a refresh would remove
        // everyone's old rows from it.
        "view" => {
            new(CopyKind::MaterializedView, format!("run `REFRESH MATERIALIZED VIEW {name}` after disposals"))
        }
        "publication" => new(
            CopyKind::Publication,
            "publish updates and deletes too, or enforce the policy on its subscribers".to_owned(),
        ),
        _ => {
            let remedy = format!(
                "have its owner run `ANALYZE {}`, at a time when the table is not empty",
                table.short_name()
            );
            let mut place = new(CopyKind::Statistics, remedy).cleared_by(table.path.clone());
            place.renews_itself = true;
            place
        }
    }
}

/// Describes the large objects that a column refers to, when no trigger removes them. Another row may refer to the same
/// object, so removing them is left to `vacuumlo`, which checks for that.
pub(super) fn large_objects(table: &Table, column: &str) -> CopyPlace {
    let remedy = "give the column a trigger that calls `lo_manage`, or run `vacuumlo` after disposals";
    let name = format!("{}.{column}", table.short_name());
    CopyPlace::new(name, CopyKind::LargeObjects, Some(table.name.clone()), remedy)
}

/// Runs `ANALYZE` on a table and commits the open transaction. Returns whether all old sample values are gone.
pub(super) async fn analyze(connection: &mut dyn Connection, table: &str) -> Result<bool> {
    // `ANALYZE` can succeed and leave old values. The server skips a table that the role may not analyse. It also keeps
    // the old sample of an empty table, and of a column whose statistics have been turned off.
    const STALE: &str = "
        SELECT count(*) FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
        WHERE (c.oid = $1::text::regclass OR c.oid IN (SELECT relid FROM pg_partition_tree($1::text::regclass)))
          AND EXISTS (SELECT FROM pg_catalog.pg_stats WHERE schemaname = n.nspname AND tablename = c.relname)
          AND (c.reltuples <= 0 OR EXISTS (
              SELECT FROM pg_catalog.pg_attribute AS a JOIN pg_catalog.pg_stats AS s ON s.attname = a.attname
              WHERE a.attrelid = c.oid AND a.attstattarget = 0 AND s.schemaname = n.nspname AND s.tablename = c.relname
          ) OR NOT EXISTS (
              SELECT FROM pg_catalog.pg_locks
              WHERE pid = pg_backend_pid() AND relation = c.oid AND mode = 'ShareUpdateExclusiveLock'))";
    connection.script(&format!("ANALYZE {table}")).await?;
    let stale = connection.number(Statement::new(STALE, [table.into()])).await?;
    connection.commit().await?;
    Ok(stale == 0)
}
