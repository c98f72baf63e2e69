//! Finding some people's records in one dataset, a page at a time.

use super::view::Records;
use super::{Extra, Pager, Reader, View};
use crate::base::Key;
use crate::engine::Result;
use crate::eval::{CompiledPolicy, Ids, LoadedRecord, Reach};
use crate::policy::DatasetId;
use crate::store::{Access, Cursor, Filter, Join, Paging};

/// A walk down from the dataset that has the subjects, depth first. It holds only keys, so each page can have its own transaction.
pub(crate) struct Owned<'a> {
    dataset: DatasetId,
    ids: &'a Ids,
    reach: Reach,
    pages: Vec<(DatasetId, Way, Option<Cursor>)>,
}

enum Way {
    BySubject(Filter),
    Below(Vec<Key>),
    ByOtherColumns(Filter),
}

impl<'a> Owned<'a> {
    /// The records whose subject has one of the ids, or may have.
    pub(crate) fn new(compiled: &CompiledPolicy, dataset: DatasetId, ids: &'a Ids, reach: Reach) -> Self {
        let first = compiled
            .owner(dataset)
            .map(|(top, subject)| (top, Way::BySubject(ids.filter(subject, reach)), None));
        Owned { dataset, ids, reach, pages: Vec::from_iter(first) }
    }

    /// As [`Owned::new`], and those that have one in a column of `erase_by`.
    pub(crate) fn to_erase(
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        ids: &'a Ids,
        reach: Reach,
    ) -> Self {
        let mut walk = Owned::new(compiled, dataset, ids, reach);
        let others = &compiled.datasets[dataset].erase_by;
        let filter = Filter::Or(others.iter().map(|column| ids.filter(column, reach)).collect()).bounded();
        walk.pages.extend((!others.is_empty()).then_some((dataset, Way::ByOtherColumns(filter), None)));
        walk
    }

    /// The next records, which may be none, with the transaction that read them. Each record comes once.
    pub(crate) async fn next<'r>(&mut self, reader: &'r Reader<'r>) -> Result<Option<(View<'r>, Records)>> {
        let Some((dataset, way, after)) = self.pages.pop() else { return Ok(None) };
        let compiled = &reader.schema.compiled;
        let mut view = reader.open(Access::Read).await?;
        let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
        let (mut records, next) = match &way {
            Way::BySubject(filter) | Way::ByOtherColumns(filter) => {
                view.scan(dataset, filter, paging, Extra::None).await?
            }
            Way::Below(parents) => {
                let (rows, next) = view.children(dataset, parents, paging).await?;
                (view.records(dataset, rows.into_iter().map(|(_, row)| row).collect()).await?, next)
            }
        };

        let is_owned = |record: &LoadedRecord| {
            compiled.subject_of(record).is_none_or(|id| self.ids.finds(id, self.reach))
        };
        records.retain(|record| match way {
            Way::BySubject(_) | Way::Below(_) => is_owned(record),
            Way::ByOtherColumns(_) => {
                !is_owned(record)
                    && compiled.datasets[dataset]
                        .erase_by
                        .iter()
                        .any(|column| self.ids.finds(record.id(column.index), self.reach))
            }
        });
        self.pages.extend(next.map(|next| (dataset, way, Some(next))));
        if let Some(child) =
            compiled.lineage(self.dataset).find(|&level| compiled.datasets[level].parent == Some(dataset))
        {
            let keys: Vec<Key> = records.drain(..).map(|record| record.key(compiled)).collect();
            self.pages.extend(
                keys.chunks(Join::MOST_KEYS).rev().map(|keys| (child, Way::Below(keys.to_vec()), None)),
            );
        }
        Ok(Some((view, records)))
    }
}
