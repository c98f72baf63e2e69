//! Dropping old range partitions.

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{
    Access, Direction, Fingerprint, ForeignKey, Partition, Partitions, Result, Row, Table,
};

use crate::connection::RowExt;
use crate::sql::{column_of, path_of};
use crate::transaction::SqlTransaction;
use crate::{Statement, scan};

/// Lists the partitions that this role owns, of a table that is range-partitioned on one column. Dropping a partition
/// fires no delete trigger and sends nothing to subscribers, so nothing is listed for a table that has either.
const LIST: &str = "
    SELECT n.nspname::text, c.relname::text,
           substring(pg_get_expr(c.relpartbound, c.oid) FROM ' TO \\(''?([^'']*)''?\\)$')
    FROM pg_catalog.pg_partitioned_table AS p
    JOIN pg_catalog.pg_class AS t ON t.oid = p.partrelid AND pg_has_role(t.relowner, 'USAGE')
    JOIN pg_catalog.pg_attribute AS a ON a.attrelid = p.partrelid AND a.attnum = p.partattrs[0]
    JOIN pg_catalog.pg_inherits AS i ON i.inhparent = p.partrelid
    JOIN pg_catalog.pg_class AS c ON c.oid = i.inhrelid AND pg_has_role(c.relowner, 'USAGE')
    JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
    WHERE p.partrelid = $1::text::regclass AND p.partstrat = 'r' AND p.partnatts = 1 AND a.attname = $2::name
      AND NOT EXISTS (
        SELECT FROM pg_partition_tree(p.partrelid) AS tree
        JOIN pg_catalog.pg_class AS m ON m.oid = tree.relid
        WHERE m.relhasrules OR row_security_active(m.oid)
           OR EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgrelid = m.oid AND NOT tgisinternal AND tgtype & 8 <> 0)
           OR EXISTS (SELECT FROM pg_catalog.pg_publication_tables AS s
                      WHERE s.tablename = m.relname AND quote_ident(s.schemaname)::regnamespace = m.relnamespace))
    ORDER BY 3";

#[async_trait]
impl Partitions for SqlTransaction {
    async fn list(&mut self, table: &Table, column: &str) -> Result<Vec<Partition>> {
        self.connection.script("SET LOCAL standard_conforming_strings = on").await?;
        let statement = Statement::new(LIST, [path_of(&*self.dialect, table).into(), column.into()]);
        let partition = |row: &Row| {
            let mut own = table.clone();
            own.name = format!("{}.{}", row.text(0), row.text(1));
            own.alias = None;
            own.path = vec![row.text(0), row.text(1)];
            // This leaves out the default partition, which has no bound, and a bound of `MAXVALUE`,
            // which is not a value.
            Some(Partition { table: own, below: column_of(table, column).fit(&Value::Text(row.text(2)))? })
        };
        Ok(self.connection.all(statement).await?.iter().filter_map(partition).collect())
    }

    async fn fingerprint(&mut self, partition: &Partition) -> Result<Fingerprint> {
        let table = path_of(&*self.dialect, &partition.table);
        if self.access != Access::Read {
            // This mode allows plain reads, but blocks writers and foreign key checks.
            self.connection.script(&format!("LOCK TABLE {table} IN EXCLUSIVE MODE")).await?;
        }
        // Any change alters the hash, because a new row version has a new `ctid` and a later `xmin`.
        let sql = format!(
            "SELECT count(*), sum(hashtidextended(ctid, hashtextextended(xmin::text, 0)))::text FROM {table}"
        );
        let row = self.connection.all(sql.as_str()).await?.pop().unwrap_or_default();
        Ok(Fingerprint { rows: row.int(0).unsigned_abs(), digest: row.text(1) })
    }

    async fn is_referenced(
        &mut self,
        partition: &Partition,
        referrer: &Table,
        key: &ForeignKey,
    ) -> Result<bool> {
        let syntax = &*self.dialect;
        let link = scan::link(
            syntax,
            (&partition.table, &key.references),
            (referrer, &key.columns),
            Direction::Referrers,
        );
        let known = path_of(syntax, &partition.table);
        let wanted = path_of(syntax, referrer);
        let sql = format!("SELECT EXISTS (SELECT FROM {known} AS k JOIN {wanted} AS t ON {link})::integer");
        Ok(self.connection.number(sql.as_str()).await? > 0)
    }

    async fn remove(&mut self, table: &Table, partition: &Partition) -> Result<()> {
        let parent = path_of(&*self.dialect, table);
        let own = path_of(&*self.dialect, &partition.table);
        // While this waits for the table's lock, every other query on the table queues behind it. So
        // the timeout is short.
        let sql = format!(
            "SET LOCAL lock_timeout = 200; ALTER TABLE {parent} DETACH PARTITION {own}; DROP TABLE {own}"
        );
        self.connection.script(&sql).await
    }
}
