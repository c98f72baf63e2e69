//! Destroying the keys of a batch of records. A key goes only once every record that has it may.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::step::{Cause, Operation, Step};
use super::{Attempt, Job, Sweeper, Tally};
use crate::eligibility::{Facts, Obstacles, Route, Timing};
use crate::engine::read::forest::keys;
use crate::engine::read::members::Members;
use crate::engine::read::{Top, View};
use crate::engine::review::family::Review;
use crate::engine::{Leftover, Result};
use crate::policy::Needs;
use crate::{Action, Key, Status};

/// The name of a key, and a due record that has it.
type Keyed<'a> = (&'a String, &'a Arc<Facts>, Timing);

impl Sweeper<'_> {
    /// Keeps the records that are due and whose keys are live, each with its key's name, and counts the others.
    pub(super) async fn ripe_for_shredding(
        &self,
        view: &mut View<'_>,
        records: Vec<Arc<Facts>>,
        tally: &mut Tally,
    ) -> Result<Vec<(Arc<Facts>, String)>> {
        let judge = view.judge();
        let reached: Vec<_> = records
            .into_iter()
            .filter(|facts| {
                judge.ripe(facts, Action::Shred).err().is_none_or(|status| Leftover::of(status).is_some())
            })
            .collect();
        let mut ripe = Vec::new();
        for (facts, state) in reached.iter().zip(keys::live(self.reader, &reached).await?) {
            let mut obstacles = Obstacles::default();
            let status = match (state, judge.ripe(facts, Action::Shred)) {
                (Ok(None), _) => continue,
                (_, Err(status)) => status,
                (Ok(Some(_)), Ok(_)) if judge.is_held(facts) => Status::Held,
                (Ok(Some(name)), Ok(_)) => {
                    ripe.push((Arc::clone(facts), name));
                    continue;
                }
                (Err(cause), Ok(_)) => {
                    obstacles.doubt_key(&judge, facts, cause);
                    Status::Unreadable
                }
            };
            self.leave(&judge, facts, (Action::Shred, status), obstacles, tally);
        }
        if !ripe.is_empty() {
            keys::read_archives(view).await?;
        }
        Ok(ripe)
    }

    pub(super) async fn try_shred(&mut self, dataset: usize, keys: &[Key]) -> Result<Attempt> {
        let (mut view, records, mut tally) = self.claim(Job::Shred, dataset, keys).await?;
        let ripe = self.ripe_for_shredding(&mut view, records, &mut tally).await?;
        let names: Vec<String> =
            ripe.iter().map(|(_, name)| name.clone()).collect::<HashSet<_>>().into_iter().collect();
        let Some(sharers) =
            keys::sharers(&mut view, &names, &self.selected, self.options.family_size).await?
        else {
            return Ok(Attempt::TooBig);
        };

        let mut obstacles = HashMap::<&String, Obstacles>::default();
        let mut free = BTreeMap::<usize, Vec<Keyed<'_>>>::new();
        for (name, sharers) in &sharers {
            match &sharers.needed {
                Some(reason) => obstacles.entry(name).or_default().block(&view.judge(), None, reason.clone()),
                None => sharers.due.iter().for_each(|(facts, timing)| {
                    free.entry(facts.dataset).or_default().push((name, facts, *timing))
                }),
            }
        }
        let mut needs = HashMap::<(usize, Key), Needs>::default();
        let mut reviews = HashMap::<&String, Vec<Review>>::default();
        for records in free.values().filter(|_| !self.reader.engine.policy.model.procedures.is_empty()) {
            let mut parties = Vec::new();
            for (_, facts, timing) in records {
                parties.push((family(&mut view, facts).await?, *timing));
            }
            for ((name, facts, _), review) in
                records.iter().zip(self.review(&mut view, Action::Shred, &parties).await?)
            {
                review.add_to(view.schema(), obstacles.entry(name).or_default());
                needs.insert((facts.dataset, facts.key(&view.schema().book)), review.needs);
                reviews.entry(name).or_default().push(review);
            }
        }
        reviews.values().for_each(|sharing| self.note_unfinished(sharing));
        let book = &view.schema().book;
        let now = view.now;
        let status = |name: &String| obstacles.get(name).and_then(|obstacles| obstacles.status(now));
        for (facts, name) in &ripe {
            if let Some(status) = status(name) {
                self.leave(
                    &view.judge(),
                    facts,
                    (Action::Shred, status),
                    obstacles[name].clone(),
                    &mut tally,
                );
            }
        }
        // A plan destroys no key, so it meets the other records again in their own batches.
        let claimed: HashSet<Key> = ripe.iter().map(|(facts, _)| facts.key(book)).collect();
        let is_wanted = |facts: &Facts| {
            self.writer.is_some() || (facts.dataset == dataset && claimed.contains(&facts.key(book)))
        };
        let step = |(&dataset, records): (&usize, &Vec<Keyed<'_>>)| {
            let going = records.iter().filter(|(name, facts, _)| status(name).is_none() && is_wanted(facts));
            let records = going.map(|(_, facts, timing)| {
                (
                    Arc::clone(facts),
                    Cause {
                        dataset,
                        timing: *timing,
                        needs: needs.get(&(dataset, facts.key(book))).copied().unwrap_or_default(),
                    },
                )
            });
            Step { dataset, operation: Operation::Shred, records: records.collect() }
        };
        let steps: Vec<Step> = free.iter().map(step).filter(|step| !step.records.is_empty()).collect();
        let holds = Arc::clone(&view.holds);
        let outcome = self.carry_out(view, &steps, false).await;
        self.pace.observe(keys.len(), self.reader.engine.clock.now() - now.holds);
        if let Err(error) = &outcome {
            let judge = self.reader.judge(&holds, now);
            for (facts, _) in ripe.iter().filter(|(_, name)| status(name).is_none()) {
                tally.count(dataset, Leftover::Failed, 1);
                tally.list(book, facts, Leftover::Failed, Some(&error.to_string()), || {
                    Route::own(&judge, facts, Action::Shred, Obstacles::default())
                });
            }
        }
        Ok(Attempt::of(outcome, tally))
    }
}

/// A record and its descendants, which may be encrypted with its key.
async fn family(view: &mut View<'_>, facts: &Arc<Facts>) -> Result<Vec<Arc<Facts>>> {
    let schema = view.schema();
    let mut all = Vec::new();
    if schema.book.shapes[facts.dataset].children.is_empty() {
        return Ok(vec![Arc::clone(facts)]);
    }
    let top = Top { dataset: facts.dataset, key: facts.key(&schema.book) };
    let mut members = Members::new(schema, &top, Action::Shred);
    while let Some(some) = members.next(view).await? {
        all.extend(some);
    }
    Ok(all)
}
