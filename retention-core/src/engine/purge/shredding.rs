//! Destroys the encryption keys of a batch of records. A key is destroyed only when every record that uses it can be
//! shredded.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::batch::{Attempt, Batch};
use super::executor::Extent;
use crate::base::Key;
use crate::engine::Result;
use crate::engine::approval::review::Review;
use crate::engine::load::cascade::keys;
use crate::engine::load::members::Members;
use crate::engine::load::{RootRecord, View};
use crate::engine::report::{Failure, Leftover};
use crate::engine::write::{Cause, Operation, Step};
use crate::eval::{LoadedRecord, Obstacles, Route, Timing};
use crate::policy::{Action, DatasetId, Needs};

/// The name of a key, and a due record that uses it.
type Keyed<'a> = (&'a String, &'a Arc<LoadedRecord>, Timing);

impl Batch<'_, '_> {
    pub(super) async fn try_shred(&mut self, keys: &[Key]) -> Result<Attempt> {
        let dataset = self.dataset;
        let (mut view, records, mut tally) = self.claim(keys).await?;
        let eligible = self.run.selection.eligible_for_shredding(&mut view, records, &mut tally).await?;
        let names: Vec<String> =
            eligible.iter().map(|(_, name)| name.clone()).collect::<HashSet<_>>().into_iter().collect();
        let Some(sharers) =
            keys::sharers(&mut view, &names, &self.run.selection.datasets, self.run.options.family_size)
                .await?
        else {
            return Ok(Attempt::TooBig);
        };

        let mut obstacles = HashMap::<&String, Obstacles>::default();
        let mut free = BTreeMap::<DatasetId, Vec<Keyed<'_>>>::new();
        for (name, sharers) in &sharers {
            match &sharers.needed {
                Some(reason) => {
                    obstacles.entry(name).or_default().block(&view.context(), None, reason.clone())
                }
                None => sharers.due.iter().for_each(|(record, timing)| {
                    free.entry(record.dataset).or_default().push((name, record, *timing))
                }),
            }
        }
        let mut needs = HashMap::<(DatasetId, Key), Needs>::default();
        let mut reviews = HashMap::<&String, Vec<Review>>::default();
        for records in free.values().filter(|_| !self.run.reader.engine.policy.model.procedures.is_empty()) {
            let mut parties = Vec::new();
            for (_, record, timing) in records {
                parties.push((family(&mut view, record).await?, *timing));
            }
            for ((name, record, _), review) in
                records.iter().zip(self.run.gate.review(&mut view, Action::Shred, &parties).await?)
            {
                review.add_to(view.schema(), obstacles.entry(name).or_default());
                needs.insert((record.dataset, record.key(&view.schema().compiled)), review.needs);
                reviews.entry(name).or_default().push(review);
            }
        }
        reviews.values().for_each(|sharing| self.run.gate.note_unfinished(view.schema(), sharing));
        let compiled = &view.schema().compiled;
        let now = view.now;
        let status = |name: &String| obstacles.get(name).and_then(|obstacles| obstacles.status(now));
        for (record, name) in &eligible {
            if let Some(status) = status(name) {
                self.run.selection.leave(
                    &view.context(),
                    record,
                    (Action::Shred, status),
                    obstacles[name].clone(),
                    &mut tally,
                );
            }
        }
        // A plan destroys no key, so it will find the key's other records again in their own batches.
        let claimed: HashSet<Key> = eligible.iter().map(|(record, _)| record.key(compiled)).collect();
        let is_wanted = |record: &LoadedRecord| {
            !self.run.selection.is_plan
                || (record.dataset == dataset && claimed.contains(&record.key(compiled)))
        };
        let step = |(&dataset, records): (&DatasetId, &Vec<Keyed<'_>>)| {
            let going =
                records.iter().filter(|(name, record, _)| status(name).is_none() && is_wanted(record));
            let records = going.map(|(_, record, timing)| {
                (
                    Arc::clone(record),
                    Cause {
                        dataset,
                        timing: *timing,
                        needs: needs.get(&(dataset, record.key(compiled))).copied().unwrap_or_default(),
                    },
                )
            });
            Step { dataset, operation: Operation::Shred, records: records.collect() }
        };
        let steps: Vec<Step> = free.iter().map(step).filter(|step| !step.records.is_empty()).collect();
        let holds = Arc::clone(&view.holds);
        let outcome = self.execute(view, &steps, Extent::WholeFamilies).await;
        self.sizer.observe(keys.len(), self.run.reader.engine.clock.now() - now.holds);
        if let Err(error) = &outcome {
            let context = self.run.reader.context(&holds, now);
            for (record, _) in eligible.iter().filter(|(_, name)| status(name).is_none()) {
                tally.count(dataset, Leftover::Failed, 1);
                tally.list(compiled, record, Leftover::Failed, Some(&Failure::of(error)), || {
                    Route::own(&context, record, Action::Shred, Obstacles::default())
                });
            }
        }
        Ok(Attempt::of(outcome, tally))
    }
}

/// Returns a record and its descendants, which may be encrypted with the record's key.
async fn family(view: &mut View<'_>, record: &Arc<LoadedRecord>) -> Result<Vec<Arc<LoadedRecord>>> {
    let schema = view.schema();
    let mut records = Vec::new();
    if schema.compiled.datasets[record.dataset].children.is_empty() {
        return Ok(vec![Arc::clone(record)]);
    }
    let top = RootRecord { dataset: record.dataset, key: record.key(&schema.compiled) };
    let mut members = Members::new(schema, &top, Action::Shred);
    while let Some(page) = members.next(view).await? {
        records.extend(page);
    }
    Ok(records)
}
