//! Following links from records: to their children, their referrers and their ancestors.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::HashMap;

use super::view::Records;
use super::{Pager, View, check_width};
use crate::base::{Key, Unreadable, Value};
use crate::engine::Result;
use crate::eval::LoadedRecord;
use crate::policy::DatasetId;
use crate::store::{Cursor, Direction, Join, Paging, Row};

/// One page of a join, and the next page's cursor. Each row comes with the key of the known row that it is linked to.
pub(crate) type Linked = (Vec<(Key, Row)>, Option<Cursor>);

impl View<'_> {
    /// Reads one page of the rows in the dataset `child` that are children of these records of `parent`.
    pub(crate) async fn children(
        &mut self,
        (parent, child): (DatasetId, DatasetId),
        parents: &[Key],
        paging: Paging<'_>,
    ) -> Result<Linked> {
        let schema = self.schema();
        let holds = Arc::clone(&self.holds);
        let spec = &schema.compiled.datasets[child];
        let known = schema.target(parent);
        let table = &schema.bound[child].table;
        let columns = holds.columns(child);
        let direction = Direction::Referrers;
        let join = Join {
            known,
            keys: parents,
            known_columns: known.key,
            table,
            on: &spec.via,
            direction,
            columns,
            paging,
        };
        let (mut rows, next) = self.join(join).await?;
        let overlay = self.reader.overlay();
        rows.retain(|(_, row)| !overlay.is_deleted(child, &row[..spec.key_len]));
        if spec.is_polymorphic() {
            rows.retain(|(_, row)| {
                schema
                    .compiled
                    .parents_of(&LoadedRecord::new(child, row.clone(), None))
                    .any(|own| own == parent)
            });
        }
        Ok((rows, next))
    }

    /// Reads one page of the rows that refer to `targets` by the schema's reference at `position`.
    ///
    /// With `keyed`, it returns the key of each referring row. Without it, the page only shows which targets are
    /// referred to.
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
                columns: dataset.map_or(&[], |dataset| schema.compiled.datasets[dataset].key()),
                paging,
            })
            .await?;
        if let Some(dataset) = dataset {
            let overlay = self.reader.overlay();
            rows.retain(|(_, key)| !overlay.is_deleted(dataset, key) && !overlay.is_detached(position, key));
        }
        Ok((rows, next))
    }

    /// Reads one page of a join, and splits the known row's key off the front of each row.
    pub(super) async fn join(&mut self, join: Join<'_>) -> Result<Linked> {
        let page = self.tx.join(join).await?;
        check_width(&page.rows, join.known.key.len() + join.columns.len())?;
        let split = |mut key: Row| {
            let row = key.split_off(join.known.key.len());
            (Key::new(key), row)
        };
        Ok((page.rows.into_iter().map(split).collect(), page.next))
    }

    /// Turns rows into records in the same order, and loads their ancestors and links.
    pub(super) fn with_ancestors(
        &mut self,
        dataset: DatasetId,
        rows: Vec<Row>,
    ) -> Pin<Box<dyn Future<Output = Result<Records>> + Send + '_>> {
        Box::pin(async move {
            if rows.is_empty() {
                return Ok(Records::new());
            }
            let compiled = &self.schema().compiled;
            let mut records: Vec<LoadedRecord> =
                rows.into_iter().map(|row| compiled.record(dataset, row, None)).collect();
            for parent in compiled.datasets[dataset].parent_datasets() {
                let children: Vec<&mut LoadedRecord> = records
                    .iter_mut()
                    .filter(|record| compiled.parents_of(record).next() == Some(parent))
                    .collect();
                let keys: Vec<Key> = children.iter().map(|child| child.key(compiled)).collect();
                let (parent_rows, links) = self.parents(dataset, parent, &keys).await?;
                let parents = self.with_ancestors(parent, parent_rows).await?;
                for (child, key) in children.into_iter().zip(&keys) {
                    let found = links.get(key).map_or(&[][..], Vec::as_slice);
                    child.parent = found.first().map(|&position| Arc::clone(&parents[position]));
                    child.flaw = child.flaw.or((found.len() > 1).then_some(Unreadable::SeveralParents));
                }
            }
            let records: Records = records.into_iter().map(Arc::new).collect();
            self.follow_links(&records).await?;
            Ok(records)
        })
    }

    /// Reads the distinct parents of some records. Also returns, for each record's key, the positions of its parents in
    /// that list.
    async fn parents(
        &mut self,
        child: DatasetId,
        parent: DatasetId,
        keys: &[Key],
    ) -> Result<(Vec<Row>, HashMap<Key, Vec<usize>>)> {
        let schema = self.schema();
        let holds = Arc::clone(&self.holds);
        let above = schema.target(parent);
        let mut rows = Vec::new();
        let mut positions = HashMap::<Vec<Value>, usize>::default();
        let mut links = HashMap::<Key, Vec<usize>>::default();
        for keys in keys.chunks(Join::MOST_KEYS) {
            let mut after = None;
            loop {
                let (page, next) = self
                    .join(Join {
                        known: schema.target(child),
                        keys,
                        known_columns: &schema.compiled.datasets[child].via,
                        table: above.table,
                        on: above.key,
                        direction: Direction::Referenced,
                        columns: holds.columns(parent),
                        paging: Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false },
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
