//! Finding which erasures cover a record.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::view::Records;
use super::{Extra, View, rewrite};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::registers::{Marks, RecordFingerprint};
use crate::eval::{ErasureCoverage, LoadedRecord, Progress, Rewrites};
use crate::policy::{Action, DatasetId};

/// For each key, the loaded copies of a record and the positions of the erasures that name its subject. One record may
/// have been loaded more than once.
type Named<'a> = HashMap<Key, (Vec<&'a LoadedRecord>, Vec<usize>)>;

impl View<'_> {
    /// Prepares records and their ancestors for evaluation, by adding what their own columns cannot say: linked values, equal ids,
    /// owners, covering erasures and ranks. The records must all be in one dataset.
    pub(super) async fn complete(&mut self, records: Records) -> Result<Records> {
        Box::pin(self.follow_links(&records)).await?;
        self.compare_ids(&records).await?;
        if self.schema().compiled.datasets.iter().any(|spec| !spec.owned_by.is_empty()) {
            self.load_owners(&records).await?;
        }
        if !self.holds.erasures.all.is_empty() {
            Box::pin(self.cover(&records)).await?;
        }
        self.ranked(records).await
    }

    /// Sets [`LoadedRecord::cover`] on each of these records and their ancestors whose subject is being erased. An
    /// erasure covers a record only if it marked that record when it began.
    async fn cover(&mut self, records: &[Arc<LoadedRecord>]) -> Result<()> {
        let compiled = &self.schema().compiled;
        let holds = Arc::clone(&self.holds);
        let mut named = BTreeMap::<DatasetId, Named<'_>>::new();
        for record in records {
            for level in record.lineage().filter(|level| {
                level.cover.get().is_none() && compiled.erasure_action(level.dataset).is_some()
            }) {
                let mut erasures = holds.erasures.naming(compiled, level).certain;
                erasures.retain(|&erasure| !level.is_shared_beyond(erasure));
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
                erasures.iter().for_each(|&erasure| asked.entry(erasure).or_default().push(key.clone()));
            }
            let mut covering = HashMap::<Key, Vec<(usize, RecordFingerprint)>>::default();
            for (erasure, keys) in asked {
                for (key, print) in marks
                    .among(
                        &mut self.tx,
                        holds.erasures.all[erasure].request,
                        &compiled.datasets[dataset],
                        keys,
                    )
                    .await?
                {
                    covering.entry(key).or_default().push((erasure, print));
                }
            }
            let anonymized = match compiled.erasure_timing(dataset, Action::Anonymize) {
                Some(_) => self.progress(dataset, records.keys().cloned().collect()).await?,
                None => HashMap::default(),
            };
            for (key, (copies, _)) in records {
                for record in copies {
                    let progress = anonymized
                        .get(&key)
                        .map(|progress| record.rewritten.get_or_init(|| progress.clone()));
                    let mut cover = ErasureCoverage {
                        anonymized: progress
                            .is_some_and(|progress| progress[Rewrites::OF_ERASURE] == Progress::Done),
                        ..ErasureCoverage::default()
                    };
                    for &(erasure, print) in covering.get(&key).into_iter().flatten() {
                        if print.fits(compiled, record, cover.anonymized) {
                            cover.by.push(erasure)
                        } else {
                            cover.in_doubt.push(erasure)
                        }
                    }
                    record.cover.get_or_init(|| Box::new(cover));
                }
            }
        }
        Ok(())
    }

    /// Returns how far each of these records has been anonymised.
    pub(super) async fn progress(
        &mut self,
        dataset: DatasetId,
        keys: Vec<Key>,
    ) -> Result<HashMap<Key, Box<[Progress]>>> {
        let mut done = HashMap::default();
        // The `anonymize` columns can be wide and were not counted in the page size, so they are read in small chunks.
        for chunk in keys.chunks(250) {
            let records = self.fetch_unranked(dataset, chunk, Extra::Anonymized).await?;
            rewrite::load_progress(self, &records).await?;
            done.extend(records.iter().filter_map(|record| {
                Some((record.key(&self.schema().compiled), record.rewritten.get()?.clone()))
            }));
        }
        Ok(done)
    }
}
