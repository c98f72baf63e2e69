//! Ranking records under a rule with `keep`, by loading the newer records that they are counted against.

use crate::eval::ColumnRef;
use std::collections::hash_map::Entry;
use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::HashMap;

use super::view::Records;
use super::{Extra, Pager, View};
use crate::base::{Key, Value};
use crate::engine::{Result, load};
use crate::eval::{Clause, LoadedRecord, Rank, Ranking};
use crate::policy::{DatasetId, Keep};
use crate::store::{Access, Direction, Filter, Join};

/// The ranking of each group, by the value of its `per` column.
pub(super) type Rankings = HashMap<Value, Ranking>;

/// A rule with `keep`, as it applies to one dataset.
#[derive(Clone, Copy)]
struct Counting<'a> {
    dataset: DatasetId,
    clause: &'a Clause,
    keep: &'a Keep,
}

impl View<'_> {
    /// Sets the rank of these records and their ancestors under each rule with `keep`. The records must all be in one
    /// dataset.
    pub(super) fn ranked(
        &mut self,
        records: Records,
    ) -> Pin<Box<dyn Future<Output = Result<Records>> + Send + '_>> {
        Box::pin(async move {
            let compiled = &self.schema().compiled;
            let is_counted = |dataset: &DatasetId| {
                compiled.lineage(*dataset).any(|level| compiled.counting(level).next().is_some())
            };
            let Some(dataset) = records.first().map(|record| record.dataset).filter(is_counted) else {
                return Ok(records);
            };
            let unranked: Vec<&LoadedRecord> =
                records.iter().map(Arc::as_ref).filter(|record| record.ranks.get().is_none()).collect();
            let mut ranks = vec![Vec::new(); unranked.len()];
            for (clause, keep) in compiled.counting(dataset).filter(|_| !unranked.is_empty()) {
                let rankings = self.rankings(Counting { dataset, clause, keep }, &unranked).await?;
                for (record, ranks) in unranked.iter().zip(&mut ranks) {
                    let counts = self.context().counts_of(keep, clause, record).ok().flatten();
                    let rank = |((group, position), counts)| {
                        rankings.get(group).unwrap_or(&Ranking::default()).rank(counts, &position)
                    };
                    ranks.push((
                        clause.rule,
                        self.context().position(clause, record).zip(counts).map_or(Rank::Kept(None), rank),
                    ));
                }
            }
            for (record, ranks) in unranked.iter().zip(ranks) {
                record.ranks.get_or_init(|| ranks.into());
            }
            for above in compiled.datasets[dataset].parent_datasets() {
                let parents = records
                    .iter()
                    .filter_map(|record| record.parent.clone())
                    .filter(|parent| parent.dataset == above)
                    .collect();
                self.ranked(parents).await?;
            }
            Ok(records)
        })
    }

    /// Returns the rankings of the groups that these records are in.
    async fn rankings(&mut self, counting: Counting<'_>, records: &[&LoadedRecord]) -> Result<Arc<Rankings>> {
        let Counting { dataset, clause, keep } = counting;
        let compiled = &self.schema().compiled;
        let groups: HashMap<Value, Key> = records
            .iter()
            .filter_map(|record| {
                Some((self.context().position(clause, record)?.0.clone(), record.key(compiled)))
            })
            .collect();
        let mut rankings = Rankings::default();
        let is_stored = |per: &&ColumnRef| {
            compiled.source(dataset).is_none()
                && self.schema().bound[dataset].table.formula(&per.name).is_none()
        };
        match clause.per.as_ref().filter(is_stored) {
            Some(per) => self.read_groups(counting, &per.name, groups, &mut rankings).await?,
            None => {
                let cached = self.rank_dataset(counting).await?;
                if self.access == Access::Read {
                    return Ok(cached);
                }
                // The cached ranking may be stale. A record may be disposed of only if the newer ones still exist and
                // still count, so they are read again in this transaction.
                let keys: Vec<Key> = groups
                    .keys()
                    .filter_map(|group| cached.get(group))
                    .flat_map(Ranking::keys)
                    .cloned()
                    .collect();
                let newest = self.fetch_unranked(dataset, &keys, Extra::None).await?;
                self.add_to_rankings(counting, &newest, &mut rankings);
            }
        }
        rankings.values_mut().for_each(|ranking| ranking.settle(keep));
        Ok(Arc::new(rankings))
    }

    /// Adds every record of some groups to `rankings`. Each group is found by a join from one of its records, whose key
    /// is in `groups`.
    async fn read_groups(
        &mut self,
        counting: Counting<'_>,
        per: &String,
        groups: HashMap<Value, Key>,
        rankings: &mut Rankings,
    ) -> Result<()> {
        let known = self.schema().target(counting.dataset);
        let holds = Arc::clone(&self.holds);
        let on = std::slice::from_ref(per);
        let columns = holds.columns(counting.dataset);
        let Some(column) = &counting.clause.per else { return Ok(()) };
        let keys: Vec<Key> = groups.values().cloned().collect();
        for keys in keys.chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let join = Join {
                    known,
                    keys,
                    known_columns: on,
                    table: known.table,
                    on,
                    direction: Direction::Referenced,
                    columns,
                    paging,
                };
                let (rows, next) = self.join(join).await?;
                // A collation may treat two groups as equal. A record would then be counted twice, and would wrongly
                // displace another.
                let in_group =
                    rows.into_iter().filter(|(through, row)| groups.get(&row[column.index]) == Some(through));
                let records =
                    self.with_ancestors(counting.dataset, in_group.map(|(_, row)| row).collect()).await?;
                self.add_to_rankings(counting, &records, rankings);
                pager.advance(next);
            }
        }
        Ok(())
    }

    /// Ranks the whole dataset. The reader caches the result.
    async fn rank_dataset(&mut self, counting: Counting<'_>) -> Result<Arc<Rankings>> {
        let id = (counting.dataset, counting.clause.rule);
        if let Entry::Occupied(known) = load::lock(&self.reader.rankings).entry(id) {
            return Ok(Arc::clone(known.get()));
        }
        let mut rankings = Rankings::default();
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let (records, next) =
                self.scan_unranked(counting.dataset, &Filter::All, paging, Extra::None).await?;
            self.add_to_rankings(counting, &records, &mut rankings);
            pager.advance(next);
        }

        rankings.values_mut().for_each(|ranking| ranking.settle(counting.keep));
        Ok(Arc::clone(load::lock(&self.reader.rankings).entry(id).or_insert(Arc::new(rankings))))
    }

    fn add_to_rankings(
        &self,
        Counting { clause, keep, .. }: Counting<'_>,
        records: &[Arc<LoadedRecord>],
        rankings: &mut Rankings,
    ) {
        let context = self.context();
        for record in records.iter().filter(|record| context.counts(clause, record)) {
            if let Some((group, position)) = context.position(clause, record) {
                rankings.entry(group.clone()).or_default().add(keep, position, record.key(context.compiled));
            }
        }
    }
}
