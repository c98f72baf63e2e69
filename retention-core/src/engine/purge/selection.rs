//! Selects the records that a run works on, and counts those that it leaves.
//!
//! A record is *eligible* for an action when a rule makes it due and no minimum retention period keeps it. Holds,
//! references and approvals are looked at later, by the batch.

use std::sync::Arc;

use super::sequence::stands_alone;
use super::tally::Tally;
use crate::engine::Result;
use crate::engine::load::cascade::keys;
use crate::engine::load::{View, rewrite};
use crate::engine::report::Leftover;
use crate::eval::{EvalContext, LoadedRecord, Obstacles, ReasonCollector, Route, Schedule, Status, Timing};
use crate::policy::{Action, ByDataset, DatasetId};

pub(super) const CHANGES: [Action; 3] = [Action::SoftDelete, Action::Anonymize, Action::Transition];

/// A record, with the actions for which it is eligible. There is at least one.
pub(super) type Eligible = (Arc<LoadedRecord>, Vec<(Action, Timing)>);

/// What a run has been asked to work on.
pub(super) struct Selection {
    /// For each dataset, whether its rules are being applied.
    pub(super) datasets: ByDataset<bool>,
    /// Whether a person has asked for one record's deletion, so that no rule need make it due.
    pub(super) on_request: bool,
    pub(super) is_plan: bool,
}

impl Selection {
    /// Returns the records that are eligible for deletion, and counts the others in the tally.
    pub(super) fn eligible_for_deletion(
        &self,
        view: &View<'_>,
        records: Vec<Arc<LoadedRecord>>,
        tally: &mut Tally,
    ) -> Vec<(Arc<LoadedRecord>, Timing)> {
        let context = view.context();
        let mut eligible = Vec::with_capacity(records.len());
        for record in records {
            match self.eligible(&context, &record) {
                Ok(timing) => eligible.push((record, timing)),
                Err(status) => {
                    if let Some(kind) =
                        Leftover::of(status).filter(|_| !self.is_counted_elsewhere(&context, &record, status))
                    {
                        tally.leave(context.compiled, &record, kind, || {
                            self.route(&context, &record, Obstacles::default())
                        });
                    }
                }
            }
        }
        eligible
    }

    /// Returns the records that are eligible for at least one of [`CHANGES`], and counts the others in the tally.
    pub(super) async fn eligible_for_change(
        &self,
        view: &mut View<'_>,
        dataset: DatasetId,
        records: Vec<Arc<LoadedRecord>>,
        tally: &mut Tally,
    ) -> Result<Vec<Eligible>> {
        if view.reader.schedules(dataset, Action::Anonymize) {
            rewrite::load_progress(view, &records).await?;
        }
        // A plan does not remember its deletions from a dataset that stands alone, because a record's own verdict shows
        // whether it was deleted.
        let forgets = self.is_plan && stands_alone(view.schema(), dataset);
        let context = view.context();
        let mut eligible = Vec::new();
        for record in records {
            if forgets && self.is_taken_up(&context, &record) && !context.is_held(&record) {
                continue;
            }
            let standings = CHANGES.map(|action| (action, context.eligible(&record, action)));
            let actions: Vec<_> =
                standings.iter().filter_map(|(action, timing)| Some((*action, timing.ok()?))).collect();
            match standings.iter().filter_map(|(action, timing)| Some((timing.err()?, *action))).min() {
                Some((status, action)) if actions.is_empty() => {
                    self.leave(&context, &record, (action, status), Obstacles::default(), tally)
                }
                Some(_) | None => eligible.push((record, actions)),
            }
        }
        Ok(eligible)
    }

    /// Returns the records that are due and whose keys still exist, each with its key's name. It counts the others in
    /// the tally.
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
        for (record, state) in reached.iter().zip(keys::live(view.reader, &reached).await?) {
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

    /// Returns the timing of a record's deletion if the record is eligible for it, or else the status that keeps it.
    pub(super) fn eligible(
        &self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
    ) -> std::result::Result<Timing, Status> {
        if self.on_request {
            context.eligible_on_request(record)
        } else {
            context.eligible(record, Action::Delete)
        }
    }

    pub(super) fn route(
        &self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        obstacles: Obstacles,
    ) -> Route {
        if self.on_request {
            return Route::requested(context, record, obstacles);
        }
        Route::own(context, record, Action::Delete, obstacles)
    }

    /// Returns whether the scan of the record's own dataset selects it for deletion.
    pub(super) fn is_taken_up(&self, context: &EvalContext<'_>, record: &LoadedRecord) -> bool {
        self.datasets[record.dataset] && context.eligible(record, Action::Delete).is_ok()
    }

    /// Returns whether the scan of `dataset` is the one that counts this record.
    ///
    /// A record that is kept must be counted only once. It is counted by the scan that selects the record itself or,
    /// failing that, its nearest selected ancestor.
    pub(super) fn belongs_to(
        &self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        dataset: DatasetId,
    ) -> bool {
        !record
            .lineage()
            .take_while(|level| level.dataset != dataset || level.origin().is_some())
            .any(|level| self.is_taken_up(context, level))
    }

    fn is_counted_elsewhere(&self, context: &EvalContext<'_>, record: &LoadedRecord, status: Status) -> bool {
        let has_started = |action| {
            matches!(
                context.schedule(record, action, &mut ReasonCollector::off()),
                Schedule::At(_) | Schedule::Unreadable(_)
            )
        };
        record.lineage().skip(1).any(|ancestor| self.is_taken_up(context, ancestor))
            || (status == Status::NotStarted && Action::IN_PLACE.into_iter().any(has_started))
    }

    /// Counts a record that stays unchanged, unless the scan for deletions has already counted it.
    pub(super) fn leave(
        &self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        (action, status): (Action, Status),
        obstacles: Obstacles,
        tally: &mut Tally,
    ) {
        let Some(kind) = Leftover::of(status) else { return };
        let counted = record.lineage().any(|level| self.is_taken_up(context, level))
            || match context.eligible(record, Action::Delete) {
                Err(Status::NoRule) => false,
                Err(deletion_status) => deletion_status == status || status == Status::NotStarted,
                Ok(_) => true,
            };
        if !counted {
            tally.leave(context.compiled, record, kind, || Route::own(context, record, action, obstacles));
        }
    }
}
