//! The engine's documents, marks and audit trail, which are stored in the `retention_*` tables.

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{
    Access, Document, EntryQuery, ErrorKind, Head, Join, KeyBlock, Mark, PAGE_BYTES, Result, Row, State,
    StoreError, StoredEntry, Trail,
};

use crate::Statement;
use crate::connection::RowExt;
use crate::sql::Sql;
use crate::sql::syntax::Lock;
use crate::transaction::SqlTransaction;

impl SqlTransaction {
    /// Starts a statement. In `start`, `$home.` stands for the schema prefix of the engine's tables.
    fn sql(&self, start: &str) -> Sql<'_> {
        Sql::new(&*self.dialect, &start.replace("$home.", self.home.as_deref().unwrap_or_default()))
    }

    /// Runs a query on the engine's tables. Before the first migration they do not exist, and it returns no rows.
    async fn read(&mut self, statement: Statement, most_bytes: usize) -> Result<Vec<Row>> {
        if self.home.is_some() {
            Ok(self.connection.query(statement, most_bytes).await?.rows)
        } else {
            Ok(Vec::new())
        }
    }

    fn select_documents(&self, kind: &str) -> Sql<'_> {
        let mut sql = self.sql("SELECT id, is_open, body FROM $home.retention_state WHERE kind = ");
        sql.value(kind);
        sql
    }

    fn mark_statements(&self, start: &str, scope: &str, keys: &[Vec<u8>]) -> Vec<Statement> {
        let statement = |keys: &[Vec<u8>]| {
            let mut sql = self.sql(&format!("{start} FROM $home.retention_marks WHERE scope = "));
            sql.value(scope).push(" AND mark_key IN (");
            sql.list(",", keys, |sql, key| sql.value(key.clone())).push(")").finish()
        };
        keys.chunks(self.dialect.most_keys()).map(statement).collect()
    }

    fn insertion(&self, into: &str, rows: impl IntoIterator<Item = Row>, ending: &str) -> Statement {
        let mut sql = self.sql(&format!("INSERT INTO $home.{into} VALUES "));
        sql.list(", ", rows, |sql, row| {
            sql.push("(").list(", ", row, |sql, value| sql.value(value)).push(")")
        });
        sql.push(ending).finish()
    }
}

fn document(row: Row) -> Document {
    Document { id: row.text(0), open: row.int(1) != 0, body: row.text(2) }
}

fn number(seq: u64) -> i64 {
    i64::try_from(seq).unwrap_or(i64::MAX)
}

#[async_trait]
impl State for SqlTransaction {
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>> {
        let statement = self
            .select_documents(kind)
            .push(if only_open { " AND is_open = 1" } else { "" })
            .push(" ORDER BY id")
            .finish();
        Ok(self.read(statement, usize::MAX).await?.into_iter().map(document).collect())
    }

    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>> {
        let statement = self.select_documents(kind).push(" AND id = ").value(id).finish();
        Ok(self.read(statement, usize::MAX).await?.pop().map(document))
    }

    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()> {
        let row = vec![
            kind.into(),
            document.id.as_str().into(),
            i64::from(document.open).into(),
            document.body.as_str().into(),
        ];
        let ending = self.dialect.on_conflict(&["kind", "id"], &["is_open", "body"]);
        let statement = self.insertion("retention_state (kind, id, is_open, body)", [row], &ending);
        self.connection.execute(vec![statement]).await.map(drop)
    }

    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()> {
        let statement = self
            .sql("DELETE FROM $home.retention_state WHERE kind = ")
            .value(kind)
            .push(" AND id = ")
            .value(id)
            .finish();
        self.connection.execute(vec![statement]).await.map(drop)
    }

    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>> {
        let mut marks = Vec::new();
        for statement in self.mark_statements("SELECT mark_key, mark_value", scope, keys) {
            let rows = self.read(statement, usize::MAX).await?;
            marks.extend(rows.into_iter().map(|row| Mark { key: row.bytes(0), value: row.bytes(1) }));
        }
        Ok(marks)
    }

    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()> {
        let ending = self.dialect.on_conflict(&["scope", "mark_key"], &["mark_value"]);
        let row = |mark: &Mark| vec![scope.into(), mark.key.clone().into(), mark.value.clone().into()];
        let insert = |marks: &[Mark]| {
            self.insertion("retention_marks (scope, mark_key, mark_value)", marks.iter().map(row), &ending)
        };
        let statements = marks.chunks(Join::MOST_KEYS).map(insert).collect();
        self.connection.execute(statements).await.map(drop)
    }

    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()> {
        let statements = self.mark_statements("DELETE", scope, keys);
        self.connection.execute(statements).await.map(drop)
    }
}

#[async_trait]
impl Trail for SqlTransaction {
    async fn head(&mut self) -> Result<Option<Head>> {
        // Locking this row makes concurrent batches append their entries one after another. A batch takes the lock
        // last, just before it commits.
        let lock = self.dialect.lock(self.locking(Lock::Update));
        let statement =
            self.sql("SELECT head_seq, head_hash FROM $home.retention_meta AS t").push(lock).finish();
        let row = self.read(statement, usize::MAX).await?.pop();
        if self.access != Access::Read {
            // Otherwise the rest of an aborted transaction would find the tables at odds, and blame them.
            self.dialect.confirm_open(&mut *self.connection).await?;
        }
        Ok(row
            .filter(|row| row.int(0) > 0)
            .map(|row| Head { seq: row.int(0).unsigned_abs(), hash: row.text(1) }))
    }

    async fn append(&mut self, entry: &StoredEntry) -> Result<()> {
        let mut row = vec![number(entry.seq).into(), entry.body.as_str().into(), entry.hash.as_str().into()];
        match &entry.keys {
            Some(keys) => row.extend([
                keys.table.as_str().into(),
                keys.low.into(),
                keys.high.into(),
                keys.bytes.clone().into(),
            ]),
            None => row.resize(7, Value::Null),
        }
        let insert = self.insertion(
            "retention_audit (seq, entry, hash, key_table, key_low, key_high, key_data)",
            [row],
            "",
        );
        let mut update = self.sql("UPDATE $home.retention_meta SET head_seq = ");
        let update =
            update.value(number(entry.seq)).push(", head_hash = ").value(entry.hash.as_str()).finish();
        let message = format!("audit entry {} could not be written; verify the audit trail", entry.seq);
        match self.connection.execute(vec![insert, update]).await {
            Ok(2) => Ok(()),
            // The batch's records cause neither error. Reporting damage keeps the engine from retrying them one by one.
            Err(error) if matches!(error.kind(), ErrorKind::Duplicate | ErrorKind::Rejected) => {
                Err(StoreError::new(ErrorKind::Damaged, message).caused_by(error))
            }
            Ok(_) => Err(StoreError::new(ErrorKind::Damaged, message)),
            Err(error) => Err(error),
        }
    }

    async fn remove_entries(&mut self, through: u64) -> Result<()> {
        let statement =
            self.sql("DELETE FROM $home.retention_audit WHERE seq <= ").value(number(through)).finish();
        self.connection.execute(vec![statement]).await.map(drop)
    }

    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>> {
        let mut sql = self.sql("SELECT seq, entry, hash, key_table, key_low, key_high, key_data FROM $home.retention_audit WHERE 1 = 1");
        if let Some(after) = query.after {
            sql.push(" AND seq > ").value(number(after));
        }
        if let Some((table, key)) = query.about {
            sql.push(" AND key_table = ")
                .value(table)
                .push(" AND key_low <= ")
                .value(key)
                .push(" AND key_high >= ")
                .value(key);
        }
        let statement = sql.push(" ORDER BY seq LIMIT 256").finish();
        let entry = |row: Row| StoredEntry {
            seq: u64::try_from(row.int(0)).unwrap_or(0),
            body: row.text(1),
            hash: row.text(2),
            keys: (3..7).any(|at| row.is_set(at)).then(|| KeyBlock {
                table: row.text(3),
                low: row.int(4),
                high: row.int(5),
                bytes: row.bytes(6),
            }),
        };
        Ok(self.read(statement, PAGE_BYTES).await?.into_iter().map(entry).collect())
    }
}
