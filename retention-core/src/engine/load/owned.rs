//! Finding some people's records in one dataset, a page at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::view::Records;
use super::{Extra, Pager, Reader, View};
use crate::base::{Key, Value};
use crate::engine::Result;
use crate::eval::{CompiledPolicy, Ids, LoadedRecord, PersonRef, Reach};
use crate::policy::{DatasetId, Relation};
use crate::store::{Access, Cursor, Filter, Join, Paging, Row};

/// A depth-first walk from the dataset that has the `subject` column down to the wanted dataset. It stores only keys,
/// so each page can be read in its own transaction.
pub(crate) struct SubjectWalk<'a> {
    dataset: DatasetId,
    ids: &'a Ids,
    reach: Reach,
    /// A stack of the pages that are still to be read.
    pages: Vec<(DatasetId, Search, Option<Cursor>)>,
}

/// How the records of a page are found.
enum Search {
    /// By their `subject` column.
    BySubject(Filter),
    /// As the children of these parents.
    Below(DatasetId, Vec<Key>),
    /// By their `erase_by` columns.
    ByEraseColumns(Filter),
}

impl View<'_> {
    /// Turns the rows of [`View::children`] into records. A record's ancestors are usually found by its key, so a row
    /// with NULL in its key is given the parent through which it was found.
    async fn records_below(
        &mut self,
        (parent, dataset): (DatasetId, DatasetId),
        rows: Vec<(Key, Row)>,
    ) -> Result<Records> {
        let compiled = &self.schema().compiled;
        let spec = &compiled.datasets[dataset];
        let (unkeyed, keyed): (Vec<_>, Vec<_>) =
            rows.into_iter().partition(|(_, row)| row[..spec.key_len].iter().any(Value::is_null));
        let mut records = self.records(dataset, keyed.into_iter().map(|(_, row)| row).collect()).await?;
        if unkeyed.is_empty() {
            return Ok(records);
        }
        let keys: HashSet<Key> = unkeyed.iter().map(|(key, _)| key.clone()).collect();
        let parents = self.fetch(parent, &Vec::from_iter(keys), Extra::None).await?;
        let parents: HashMap<Key, _> =
            parents.into_iter().map(|record| (record.key(compiled), record)).collect();
        let record =
            |(key, row): (Key, Row)| Arc::new(compiled.record(dataset, row, parents.get(&key).cloned()));
        records.extend(self.complete(unkeyed.into_iter().map(record).collect()).await?);
        Ok(records)
    }
}

/// Returns a filter for the rows that may name one of the people in any of the columns, or `None` if no row can.
fn any_of<'p>(columns: impl Iterator<Item = &'p PersonRef>, ids: &Ids, reach: Reach) -> Option<Filter> {
    let mut filters: Vec<Filter> =
        columns.filter_map(|person| ids.filter(&person.column.name, &person.namespace, reach)).collect();
    if filters.len() > 1 { Some(Filter::Or(filters).bounded()) } else { filters.pop() }
}

impl<'a> SubjectWalk<'a> {
    /// Starts a walk over the records whose subject has, or may have, one of the ids.
    pub(crate) fn new(compiled: &CompiledPolicy, dataset: DatasetId, ids: &'a Ids, reach: Reach) -> Self {
        let tops: BTreeSet<DatasetId> = compiled.owners(dataset).map(|(top, _)| top).collect();
        let first = tops.into_iter().filter_map(|top| {
            Some((top, Search::BySubject(any_of(compiled.datasets[top].subjects(), ids, reach)?), None))
        });
        SubjectWalk { dataset, ids, reach, pages: Vec::from_iter(first) }
    }

    /// Does the same as [`SubjectWalk::new`], but also finds the records that have one of the ids in an `erase_by` column.
    pub(crate) fn to_erase(
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        ids: &'a Ids,
        reach: Reach,
    ) -> Self {
        let mut walk = SubjectWalk::new(compiled, dataset, ids, reach);
        let filter = any_of(compiled.datasets[dataset].people_as(Relation::ErasedBy), ids, reach);
        walk.pages.extend(filter.map(|filter| (dataset, Search::ByEraseColumns(filter), None)));
        walk
    }

    /// Returns the next page of records with the transaction that read them, or `None` at the end. A page may be empty.
    /// No record is returned twice.
    pub(crate) async fn next<'r>(&mut self, reader: &'r Reader<'r>) -> Result<Option<(View<'r>, Records)>> {
        let Some((dataset, search, after)) = self.pages.pop() else { return Ok(None) };
        let compiled = &reader.schema.compiled;
        let mut view = reader.open(Access::Read).await?;
        let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
        let (mut records, next) = match &search {
            Search::BySubject(filter) | Search::ByEraseColumns(filter) => {
                view.scan(dataset, filter, paging, Extra::None).await?
            }
            Search::Below(above, parents) => {
                let (rows, next) = view.children((*above, dataset), parents, paging).await?;
                (view.records_below((*above, dataset), rows).await?, next)
            }
        };

        let is_owned = |record: &LoadedRecord| {
            compiled
                .subjects_of(record)
                .is_none_or(|ids| ids.into_iter().any(|id| self.ids.finds(id, self.reach)))
        };
        records.retain(|record| match search {
            Search::BySubject(_) | Search::Below(..) => is_owned(record),
            Search::ByEraseColumns(_) => {
                !is_owned(record)
                    && compiled.datasets[dataset]
                        .people_as(Relation::ErasedBy)
                        .filter_map(|person| person.id(record, compiled.calendar()))
                        .any(|id| self.ids.finds(id, self.reach))
            }
        });
        self.pages.extend(next.map(|next| (dataset, search, Some(next))));
        if dataset != self.dataset {
            let keys: Vec<Key> = records.drain(..).map(|record| record.key(compiled)).collect();
            for child in compiled
                .heirs(self.dataset)
                .into_iter()
                .filter(|&heir| compiled.datasets[heir].is_child_of(dataset))
            {
                self.pages.extend(
                    keys.chunks(Join::MOST_KEYS)
                        .rev()
                        .map(|keys| (child, Search::Below(dataset, keys.to_vec()), None)),
                );
            }
        }
        Ok(Some((view, records)))
    }
}
