//! Asking the database which of the records' ids it considers equal to the ids in holds and requests.
//!
//! A collation can ignore case, accents, punctuation or the order of digits, and differs from one language to the next.
//! Only the database knows it exactly.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::View;
use crate::base::{ErrorKind, StoreError, Value};
use crate::engine::Result;
use crate::eval::{EqualId, LoadedRecord};
use crate::policy::DatasetId;

impl View<'_> {
    /// Sets [`LoadedRecord::equal_ids`] on these records and their ancestors. The records must all be in one dataset.
    /// Columns that compare byte for byte need no query.
    pub(crate) async fn compare_ids(&mut self, records: &[Arc<LoadedRecord>]) -> Result<()> {
        let Some(first) = records.first().filter(|_| self.holds.sought_ids().next().is_some()) else {
            return Ok(());
        };
        let schema = self.schema();
        for dataset in schema.compiled.lineage(first.dataset) {
            let is_loose = |&column: &usize| {
                let described = schema.bound[dataset].table.column(&self.holds.columns(dataset)[column]);
                described.is_some_and(|described| described.compares_loosely)
            };
            let columns: Vec<usize> =
                self.holds.id_columns(&schema.compiled, dataset).into_iter().filter(is_loose).collect();
            if columns.is_empty() {
                continue;
            }
            let level: Vec<&LoadedRecord> = records
                .iter()
                .filter_map(|record| record.lineage().find(|level| level.dataset == dataset))
                .collect();
            let mut found = vec![Vec::new(); level.len()];
            for column in columns {
                let texts = level.iter().filter_map(|record| text_in(record, column)).collect();
                let equal = self.equal_ids(dataset, column, texts).await?;
                for (record, found) in level.iter().zip(&mut found) {
                    let ids = text_in(record, column).and_then(|text| equal.get(text));
                    found.extend(
                        ids.into_iter().flatten().map(|id| EqualId { column, id: id.as_str().into() }),
                    );
                }
            }
            for (record, found) in level.iter().zip(found).filter(|(_, found)| !found.is_empty()) {
                record.equal_ids.get_or_init(|| found.into());
            }
        }
        Ok(())
    }

    /// Maps each text to the sought ids that equal it under the column's collation. Texts with no equal id are left
    /// out.
    async fn equal_ids<'t>(
        &mut self,
        dataset: DatasetId,
        column: usize,
        texts: BTreeSet<&'t str>,
    ) -> Result<HashMap<&'t str, Vec<String>>> {
        if texts.is_empty() {
            return Ok(HashMap::default());
        }
        let holds = Arc::clone(&self.holds);
        let ids: BTreeSet<&str> = holds.sought_ids().map(String::as_str).collect();
        let all: Vec<&str> = ids.iter().chain(&texts).copied().collect();
        let table = &self.schema().bound[dataset].table;
        let groups = self.tx.group_equal(table, &holds.columns(dataset)[column], &all).await?;
        if groups.len() != all.len() {
            return Err(StoreError::new(
                ErrorKind::Other,
                "the store's `group_equal` did not return exactly one group for each id",
            )
            .into());
        }
        let mut by_group = HashMap::<usize, Vec<String>>::default();
        for (id, group) in ids.iter().zip(&groups) {
            by_group.entry(*group).or_default().push((*id).to_owned());
        }
        let grouped = texts.into_iter().zip(&groups[ids.len()..]);
        Ok(grouped.filter_map(|(text, group)| Some((text, by_group.get(group)?.clone()))).collect())
    }
}

fn text_in(record: &LoadedRecord, column: usize) -> Option<&str> {
    if let Value::Text(text) = record.values.get(column)? { Some(text) } else { None }
}
