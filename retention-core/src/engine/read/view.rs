//! One transaction, with the holds and the time as they stood when it began.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Reader;
use crate::eligibility::{Facts, HoldIndex, Judge, Now};
use crate::engine::{Result, Schema};
use crate::store::{
    Cursor, Direction, ErrorKind, Filter, Join, Paging, Row, Scan, StoreError, Table, Transaction,
};
use crate::{Key, Value};

/// Records are valid only in the view that loaded them: the holds decide which columns they have.
pub(in crate::engine) struct View<'a> {
    pub(in crate::engine) tx: Box<dyn Transaction>,
    pub(in crate::engine) reader: &'a Reader<'a>,
    pub(in crate::engine) holds: Arc<HoldIndex>,
    pub(in crate::engine) now: Now,
}

/// What to load besides the columns that are judged.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::engine) enum Extra {
    None,
    /// The `anonymize` columns, which go last in each record's values.
    Anonymized,
}

pub(super) type Records = Vec<Arc<Facts>>;

/// A page of a join: each row with the key of the known row that it is linked to.
pub(in crate::engine) type Linked = (Vec<(Key, Row)>, Option<Cursor>);

impl<'a> View<'a> {
    pub(in crate::engine) fn schema(&self) -> &'a Schema {
        self.reader.schema
    }

    pub(in crate::engine) fn judge(&self) -> Judge<'_> {
        Judge { book: &self.reader.schema.book, holds: &self.holds, now: self.now }
    }

    pub(in crate::engine) async fn scan(
        &mut self,
        dataset: usize,
        filter: &Filter,
        paging: Paging<'_>,
        extra: Extra,
    ) -> Result<(Records, Option<Cursor>)> {
        self.scan_table(dataset, &self.schema().bound[dataset].table, filter, paging, extra).await
    }

    pub(in crate::engine) async fn scan_partition(
        &mut self,
        dataset: usize,
        partition: &Table,
        paging: Paging<'_>,
    ) -> Result<(Records, Option<Cursor>)> {
        self.scan_table(dataset, partition, &Filter::All, paging, Extra::None).await
    }

    async fn scan_table(
        &mut self,
        dataset: usize,
        table: &Table,
        filter: &Filter,
        paging: Paging<'_>,
        extra: Extra,
    ) -> Result<(Records, Option<Cursor>)> {
        let columns = self.columns(dataset, extra);
        let page = self.tx.scan(Scan { table, columns: &columns, filter, paging }).await?;
        let rows = self.visible(dataset, page.rows, columns.len())?;
        Ok((self.with_ancestors(dataset, rows).await?, page.next))
    }

    /// The records with exactly these keys, each once. A database's own equality can be looser than
    /// its unique index, and a row counted twice would hide another that a delete takes along.
    pub(in crate::engine) async fn fetch(
        &mut self,
        dataset: usize,
        keys: &[Key],
        extra: Extra,
    ) -> Result<Records> {
        let rows = self.matching(dataset, keys, extra).await?;
        self.exactly(dataset, keys, rows).await
    }

    /// As [`View::fetch`], but the records that others have locked are left, and their keys returned.
    pub(in crate::engine) async fn claim(
        &mut self,
        dataset: usize,
        keys: &[Key],
        extra: Extra,
    ) -> Result<(Records, Vec<Key>)> {
        let columns = self.columns(dataset, extra);
        let (rows, locked) = self.tx.claim(self.reader.schema.target(dataset), keys, &columns).await?;
        let rows = self.visible(dataset, rows, columns.len())?;
        Ok((self.exactly(dataset, keys, rows).await?, locked))
    }

    pub(in crate::engine) async fn fetch_one(
        &mut self,
        dataset: usize,
        key: &Key,
        extra: Extra,
    ) -> Result<Option<Arc<Facts>>> {
        Ok(self.fetch(dataset, std::slice::from_ref(key), extra).await?.pop())
    }

    /// The rows that the database takes these keys to mean.
    pub(super) async fn matching(&mut self, dataset: usize, keys: &[Key], extra: Extra) -> Result<Vec<Row>> {
        let columns = self.columns(dataset, extra);
        let rows = self.tx.fetch(self.reader.schema.target(dataset), keys, &columns).await?;
        self.visible(dataset, rows, columns.len())
    }

    async fn exactly(&mut self, dataset: usize, keys: &[Key], mut rows: Vec<Row>) -> Result<Records> {
        let key_len = self.schema().book.shapes[dataset].key_len;
        let mut wanted: HashSet<&[Value]> = keys.iter().map(Key::parts).collect();
        rows.retain(|row| wanted.remove(&row[..key_len]));
        self.with_ancestors(dataset, rows).await
    }

    /// A page of the children, in one dataset, of some records of its parent.
    pub(in crate::engine) async fn children(
        &mut self,
        child: usize,
        parents: &[Key],
        paging: Paging<'_>,
    ) -> Result<Linked> {
        let (schema, holds) = (self.schema(), Arc::clone(&self.holds));
        let shape = &schema.book.shapes[child];
        let Some(known) = shape.parent.map(|parent| schema.target(parent)) else {
            return Ok(Linked::default());
        };
        let (table, columns) = (&schema.bound[child].table, holds.columns(child));
        let direction = Direction::Referrers;
        let join = Join {
            known,
            keys: parents,
            known_columns: known.key,
            table,
            on: &shape.via,
            direction,
            columns,
            paging,
        };
        let (mut rows, next) = self.join(join).await?;
        let gone = self.reader.gone();
        rows.retain(|(_, row)| !gone.is_deleted(child, &row[..shape.key_len]));
        Ok((rows, next))
    }

    /// A page of the keys of the rows that have a reference to some records. Without `keyed`, just
    /// which of those records have any.
    pub(super) async fn referrers(
        &mut self,
        position: usize,
        targets: &[Key],
        keyed: bool,
        paging: Paging<'_>,
    ) -> Result<Linked> {
        let schema = self.schema();
        let reference = &schema.references[position];
        let dataset = reference.dataset.filter(|_| keyed);
        let (mut rows, next) = self
            .join(Join {
                known: schema.target(reference.target),
                keys: targets,
                known_columns: &reference.target_columns,
                table: &schema.catalog.tables[reference.table],
                on: &reference.columns,
                direction: Direction::Referrers,
                columns: dataset.map_or(&[], |dataset| schema.book.shapes[dataset].key()),
                paging,
            })
            .await?;
        if let Some(dataset) = dataset {
            let gone = self.reader.gone();
            rows.retain(|(_, key)| !gone.is_deleted(dataset, key) && !gone.is_detached(position, key));
        }
        Ok((rows, next))
    }

    async fn join(&mut self, join: Join<'_>) -> Result<Linked> {
        let page = self.tx.join(join).await?;
        check_width(&page.rows, join.known.key.len() + join.columns.len())?;
        let split = |mut key: Row| {
            let row = key.split_off(join.known.key.len());
            (Key::new(key), row)
        };
        Ok((page.rows.into_iter().map(split).collect(), page.next))
    }

    fn columns(&self, dataset: usize, extra: Extra) -> Vec<String> {
        let rewritten = self.schema().bound[dataset].anonymize.iter().filter(|_| extra == Extra::Anonymized);
        self.holds
            .columns(dataset)
            .iter()
            .cloned()
            .chain(rewritten.map(|(column, _)| column.name.clone()))
            .collect()
    }

    fn visible(&self, dataset: usize, mut rows: Vec<Row>, width: usize) -> Result<Vec<Row>> {
        check_width(&rows, width)?;
        let (gone, key_len) = (self.reader.gone(), self.schema().book.shapes[dataset].key_len);
        if gone.has_any(dataset) {
            rows.retain(|row| !gone.is_deleted(dataset, &row[..key_len]));
        }
        Ok(rows)
    }

    /// Turns rows into records, in the same order.
    fn with_ancestors(
        &mut self,
        dataset: usize,
        rows: Vec<Row>,
    ) -> Pin<Box<dyn Future<Output = Result<Records>> + Send + '_>> {
        Box::pin(async move {
            let shape = &self.schema().book.shapes[dataset];
            let Some(parent) = shape.parent.filter(|_| !rows.is_empty()) else {
                return Ok(rows.into_iter().map(|row| Arc::new(Facts::new(dataset, row, None))).collect());
            };
            let keys: Vec<Key> =
                rows.iter().map(|row| Key::new(row[..shape.key_len].iter().cloned())).collect();
            let (parent_rows, links) = self.parents(dataset, parent, &keys).await?;
            let parents = self.with_ancestors(parent, parent_rows).await?;
            let record = |(row, key): (Row, &Key)| {
                let found = links.get(key).map_or(&[][..], Vec::as_slice);
                let parent = found.first().map(|&position| Arc::clone(&parents[position]));
                Arc::new(Facts { several_parents: found.len() > 1, ..Facts::new(dataset, row, parent) })
            };
            Ok(rows.into_iter().zip(&keys).map(record).collect())
        })
    }

    /// The distinct parents of some records, and for each record the positions of its own among them.
    async fn parents(
        &mut self,
        child: usize,
        parent: usize,
        keys: &[Key],
    ) -> Result<(Vec<Row>, HashMap<Key, Vec<usize>>)> {
        let (schema, holds) = (self.schema(), Arc::clone(&self.holds));
        let above = schema.target(parent);
        let (mut rows, mut positions) = (Vec::new(), HashMap::<Vec<Value>, usize>::default());
        let mut links = HashMap::<Key, Vec<usize>>::default();
        for keys in keys.chunks(Join::MOST_KEYS) {
            let mut after = None;
            loop {
                let (page, next) = self
                    .join(Join {
                        known: schema.target(child),
                        keys,
                        known_columns: &schema.book.shapes[child].via,
                        table: above.table,
                        on: above.key,
                        direction: Direction::Referenced,
                        columns: holds.columns(parent),
                        paging: Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false },
                    })
                    .await?;
                for (key, row) in page {
                    let position = *positions.entry(row[..above.key.len()].to_vec()).or_insert_with(|| {
                        rows.push(row);
                        rows.len() - 1
                    });
                    links.entry(key).or_default().push(position);
                }
                after = next;
                if after.is_none() {
                    break;
                }
            }
        }
        Ok((rows, links))
    }
}

/// Stores are written by users too, and a short row must be an error rather than a panic.
pub(in crate::engine) fn check_width(rows: &[Row], width: usize) -> Result<()> {
    if rows.iter().any(|row| row.len() != width) {
        return Err(StoreError::new(
            ErrorKind::Other,
            "the store returned a row with the wrong number of columns",
        )
        .into());
    }
    Ok(())
}
