//! Finding which erasures cover a record.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::view::Records;
use super::{Extra, View, rewrite};
use crate::eligibility::{Cover, Facts};
use crate::engine::Result;
use crate::engine::registers::marks::{Likeness, Marks};
use crate::{Action, Key};

/// By key, the records that some erasures are about, and those erasures. One record can have been loaded more than once.
type Named<'a> = HashMap<Key, (Vec<&'a Facts>, Vec<usize>)>;

impl View<'_> {
    /// Adds to these records, which are of one dataset, and to their ancestors what their own columns cannot say.
    pub(super) async fn complete(&mut self, records: Records) -> Result<Records> {
        self.compare_ids(&records).await?;
        if !self.holds.erasures.all.is_empty() {
            self.cover(&records).await?;
        }
        self.ranked(records).await
    }

    async fn cover(&mut self, records: &[Arc<Facts>]) -> Result<()> {
        let book = &self.schema().book;
        let holds = Arc::clone(&self.holds);
        let mut named = BTreeMap::<usize, Named<'_>>::new();
        for facts in records {
            for level in facts
                .lineage()
                .filter(|level| level.cover.get().is_none() && book.erased_by(level.dataset).is_some())
            {
                let erasures = holds.erasures.naming(book, level).certain;
                if !erasures.is_empty() {
                    named
                        .entry(level.dataset)
                        .or_default()
                        .entry(level.key(book))
                        .or_insert((Vec::new(), erasures))
                        .0
                        .push(level);
                }
            }
        }
        let marks = if named.is_empty() { None } else { Marks::open(&mut *self.tx).await? };
        let Some(marks) = marks else { return Ok(()) };
        for (dataset, records) in named {
            let mut asked = BTreeMap::<usize, Vec<Key>>::new();
            for (key, (_, erasures)) in &records {
                erasures.iter().for_each(|&at| asked.entry(at).or_default().push(key.clone()));
            }
            let mut covering = HashMap::<Key, Vec<(usize, Likeness)>>::default();
            for (at, keys) in asked {
                for (key, likeness) in marks
                    .among(&mut *self.tx, holds.erasures.all[at].request, &book.shapes[dataset].table, keys)
                    .await?
                {
                    covering.entry(key).or_default().push((at, likeness));
                }
            }
            let anonymized = match book.turn(dataset, Action::Anonymize) {
                Some(_) => self.anonymized(dataset, records.keys().cloned().collect()).await?,
                None => HashSet::default(),
            };
            for (key, (copies, _)) in records {
                for facts in copies {
                    let mut cover = Cover { anonymized: anonymized.contains(&key), ..Cover::default() };
                    for &(at, likeness) in covering.get(&key).into_iter().flatten() {
                        if likeness.fits(book, facts, cover.anonymized) {
                            cover.by.push(at)
                        } else {
                            cover.in_doubt.push(at)
                        }
                    }
                    facts.cover.get_or_init(|| Box::new(cover));
                }
            }
        }
        Ok(())
    }

    async fn anonymized(&mut self, dataset: usize, keys: Vec<Key>) -> Result<HashSet<Key>> {
        let mut done = HashSet::default();
        // The columns can be wide, and were not counted in the size of the page.
        for some in keys.chunks(250) {
            let records = self.fetch_unranked(dataset, some, Extra::Anonymized).await?;
            let each = records.iter().zip(rewrite::anonymized(self, dataset, &records).await?);
            done.extend(
                each.filter(|(_, is_done)| *is_done).map(|(facts, _)| facts.key(&self.schema().book)),
            );
        }
        Ok(done)
    }
}
