//! Destroying the keys of a batch of records. A key goes only once every record that has it may.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::batches::Attempt;
use super::step::{Cause, Operation, Step};
use super::tally::Tally;
use super::{Job, Sweeper};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::approval::review::Review;
use crate::engine::load::cascade::keys;
use crate::engine::load::members::Members;
use crate::engine::load::{RootRecord, View};
use crate::engine::report::Leftover;
use crate::eval::{LoadedRecord, Obstacles, Route, Status, Timing};
use crate::policy::{Action, Needs};

/// The name of a key, and a due record that has it.
type Keyed<'a> = (&'a String, &'a Arc<LoadedRecord>, Timing);

impl Sweeper<'_> {
    /// Keeps the records that are due and whose keys are live, each with its key's name, and counts the others.
    pub(super) async fn eligible_for_shredding(
        &self,
        view: &mut View<'_>,
        records: Vec<Arc<LoadedRecord>>,
        tally: &mut Tally,
    ) -> Result<Vec<(Arc<LoadedRecord>, String)>> {
        let context = view.context();
        let reached: Vec<_> = records
            .into_iter()
            .filter(|record| {
                context
                    .eligible(record, Action::Shred)
                    .err()
                    .is_none_or(|status| Leftover::of(status).is_some())
            })
            .collect();
        let mut eligible = Vec::new();
        for (record, state) in reached.iter().zip(keys::live(self.reader, &reached).await?) {
            let mut obstacles = Obstacles::default();
            let status = match (state, context.eligible(record, Action::Shred)) {
                (Ok(None), _) => continue,
                (_, Err(status)) => status,
                (Ok(Some(_)), Ok(_)) if context.is_held(record) => Status::Held,
                (Ok(Some(name)), Ok(_)) => {
                    eligible.push((Arc::clone(record), name));
                    continue;
                }
                (Err(cause), Ok(_)) => {
                    obstacles.doubt_key(&context, record, cause);
                    Status::Unreadable
                }
            };
            self.leave(&context, record, (Action::Shred, status), obstacles, tally);
        }
        if !eligible.is_empty() {
            keys::read_archives(view).await?;
        }
        Ok(eligible)
    }

    pub(super) async fn try_shred(&mut self, dataset: usize, keys: &[Key]) -> Result<Attempt> {
        let (mut view, records, mut tally) = self.claim(Job::Shred, dataset, keys).await?;
        let eligible = self.eligible_for_shredding(&mut view, records, &mut tally).await?;
        let names: Vec<String> =
            eligible.iter().map(|(_, name)| name.clone()).collect::<HashSet<_>>().into_iter().collect();
        let Some(sharers) =
            keys::sharers(&mut view, &names, &self.selected, self.options.family_size).await?
        else {
            return Ok(Attempt::TooBig);
        };

        let mut obstacles = HashMap::<&String, Obstacles>::default();
        let mut free = BTreeMap::<usize, Vec<Keyed<'_>>>::new();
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
        let mut needs = HashMap::<(usize, Key), Needs>::default();
        let mut reviews = HashMap::<&String, Vec<Review>>::default();
        for records in free.values().filter(|_| !self.reader.engine.policy.model.procedures.is_empty()) {
            let mut parties = Vec::new();
            for (_, record, timing) in records {
                parties.push((family(&mut view, record).await?, *timing));
            }
            for ((name, record, _), review) in
                records.iter().zip(self.review(&mut view, Action::Shred, &parties).await?)
            {
                review.add_to(view.schema(), obstacles.entry(name).or_default());
                needs.insert((record.dataset, record.key(&view.schema().compiled)), review.needs);
                reviews.entry(name).or_default().push(review);
            }
        }
        reviews.values().for_each(|sharing| self.note_unfinished(sharing));
        let compiled = &view.schema().compiled;
        let now = view.now;
        let status = |name: &String| obstacles.get(name).and_then(|obstacles| obstacles.status(now));
        for (record, name) in &eligible {
            if let Some(status) = status(name) {
                self.leave(
                    &view.context(),
                    record,
                    (Action::Shred, status),
                    obstacles[name].clone(),
                    &mut tally,
                );
            }
        }
        // A plan destroys no key, so it meets the other records again in their own batches.
        let claimed: HashSet<Key> = eligible.iter().map(|(record, _)| record.key(compiled)).collect();
        let is_wanted = |record: &LoadedRecord| {
            self.writer.is_some() || (record.dataset == dataset && claimed.contains(&record.key(compiled)))
        };
        let step = |(&dataset, records): (&usize, &Vec<Keyed<'_>>)| {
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
        let outcome = self.execute(view, &steps, false).await;
        self.sizer.observe(keys.len(), self.reader.engine.clock.now() - now.holds);
        if let Err(error) = &outcome {
            let context = self.reader.context(&holds, now);
            for (record, _) in eligible.iter().filter(|(_, name)| status(name).is_none()) {
                tally.count(dataset, Leftover::Failed, 1);
                tally.list(compiled, record, Leftover::Failed, Some(&error.to_string()), || {
                    Route::own(&context, record, Action::Shred, Obstacles::default())
                });
            }
        }
        Ok(Attempt::of(outcome, tally))
    }
}

/// A record and its descendants, which may be encrypted with its key.
async fn family(view: &mut View<'_>, record: &Arc<LoadedRecord>) -> Result<Vec<Arc<LoadedRecord>>> {
    let schema = view.schema();
    let mut all = Vec::new();
    if schema.compiled.datasets[record.dataset].children.is_empty() {
        return Ok(vec![Arc::clone(record)]);
    }
    let top = RootRecord { dataset: record.dataset, key: record.key(&schema.compiled) };
    let mut members = Members::new(schema, &top, Action::Shred);
    while let Some(some) = members.next(view).await? {
        all.extend(some);
    }
    Ok(all)
}
