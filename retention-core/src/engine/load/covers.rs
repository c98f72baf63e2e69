//! Finding which erasures cover a record.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::view::Records;
use super::{Extra, View, rewrite};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::registers::{Marks, RecordPrint};
use crate::eval::{Cover, LoadedRecord};
use crate::policy::{Action, DatasetId};

/// By key, the records that some erasures are about, and those erasures. One record can have been loaded more than once.
type Named<'a> = HashMap<Key, (Vec<&'a LoadedRecord>, Vec<usize>)>;

impl View<'_> {
    /// Adds to these records, which are of one dataset, and to their ancestors what their own columns cannot say.
    pub(super) async fn complete(&mut self, records: Records) -> Result<Records> {
        self.compare_ids(&records).await?;
        if !self.holds.erasures.all.is_empty() {
            self.cover(&records).await?;
        }
        self.ranked(records).await
    }

    async fn cover(&mut self, records: &[Arc<LoadedRecord>]) -> Result<()> {
        let compiled = &self.schema().compiled;
        let holds = Arc::clone(&self.holds);
        let mut named = BTreeMap::<DatasetId, Named<'_>>::new();
        for record in records {
            for level in record
                .lineage()
                .filter(|level| level.cover.get().is_none() && compiled.erased_by(level.dataset).is_some())
            {
                let erasures = holds.erasures.naming(compiled, level).certain;
                if !erasures.is_empty() {
                    named
                        .entry(level.dataset)
                        .or_default()
                        .entry(level.key(compiled))
                        .or_insert((Vec::new(), erasures))
                        .0
                        .push(level);
                }
            }
        }
        let marks = if named.is_empty() { None } else { Marks::open(&mut self.tx).await? };
        let Some(marks) = marks else { return Ok(()) };
        for (dataset, records) in named {
            let mut asked = BTreeMap::<usize, Vec<Key>>::new();
            for (key, (_, erasures)) in &records {
                erasures.iter().for_each(|&at| asked.entry(at).or_default().push(key.clone()));
            }
            let mut covering = HashMap::<Key, Vec<(usize, RecordPrint)>>::default();
            for (at, keys) in asked {
                for (key, print) in marks
                    .among(
                        &mut self.tx,
                        holds.erasures.all[at].request,
                        &compiled.datasets[dataset].table,
                        keys,
                    )
                    .await?
                {
                    covering.entry(key).or_default().push((at, print));
                }
            }
            let anonymized = match compiled.turn(dataset, Action::Anonymize) {
                Some(_) => self.anonymized(dataset, records.keys().cloned().collect()).await?,
                None => HashSet::default(),
            };
            for (key, (copies, _)) in records {
                for record in copies {
                    let mut cover = Cover { anonymized: anonymized.contains(&key), ..Cover::default() };
                    for &(at, print) in covering.get(&key).into_iter().flatten() {
                        if print.fits(compiled, record, cover.anonymized) {
                            cover.by.push(at)
                        } else {
                            cover.in_doubt.push(at)
                        }
                    }
                    record.cover.get_or_init(|| Box::new(cover));
                }
            }
        }
        Ok(())
    }

    async fn anonymized(&mut self, dataset: DatasetId, keys: Vec<Key>) -> Result<HashSet<Key>> {
        let mut done = HashSet::default();
        // The columns can be wide, and were not counted in the size of the page.
        for some in keys.chunks(250) {
            let records = self.fetch_unranked(dataset, some, Extra::Anonymized).await?;
            let each = records.iter().zip(rewrite::anonymized(self, dataset, &records).await?);
            done.extend(
                each.filter(|(_, is_done)| *is_done).map(|(record, _)| record.key(&self.schema().compiled)),
            );
        }
        Ok(done)
    }
}
