//! Placing and changing holds.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::audit::{Event, Recorder};
use crate::base::{Actor, Error, ErrorCode, HoldId, Period, Refusal, require_text};
use crate::engine::context::Engine;
use crate::engine::inspect::coverage;
use crate::engine::registers::hold_changes::{advance, bind, enter};
use crate::engine::registers::{HOLDS, acting};
use crate::engine::safety::{places, samples};
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::HoldOrException;
use crate::model::{Hold, HoldEvent, NewHold, Scope};
use crate::store::Access;

/// The register of legal holds. Every change to a hold takes the fence exclusively and writes an audit entry.
///
#[doc = include_str!("../example.txt")]
/// // The table `logs` has three old records, of the users 1, 2 and 3.
/// # let retention = logs(RULE).await?;
/// let counsel = Actor::new("counsel");
/// let placed = retention.holds().place(&counsel, NewHold::subject("2", "2026-CV-17", "pending suit")).await?;
/// assert_eq!(retention.run(&scheduler).await?.datasets["logs"].held, 1);
///
/// retention.holds().release(&counsel, placed.hold.id, "settled").await?;
/// assert_eq!(retention.run(&scheduler).await?.datasets["logs"].disposed, 1);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Holds<'a> {
    engine: &'a Engine,
}

/// A hold that has just been placed or rebound, and what it covers.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Placement {
    /// The hold, which is in force.
    #[serde(flatten)]
    pub hold: Hold,
    /// The number of records that the hold covers now. It is `None` if counting failed, and a warning then says why.
    pub covered: Option<u64>,
    /// The number of covered records in each dataset that the hold can apply to.
    pub datasets: BTreeMap<String, u64>,
    /// The number of covered objects or encryption keys whose disposal had begun when the hold was placed.
    ///
    /// No further request to remove them is sent. A request that a worker sent before it crashed may still take effect.
    pub in_flight: u64,
    /// Warnings that the hold may cover less, or more, than was intended.
    pub warnings: Vec<String>,
}

/// The extra time that [`Holds::extend`] gives to a hold.
#[derive(Debug, Clone)]
#[must_use]
pub struct Extension {
    by: Option<Period>,
    reason: Option<String>,
}

impl Extension {
    /// Adds a period to the hold's current end.
    pub fn by(period: Period) -> Self {
        Extension { by: Some(period), reason: None }
    }

    /// Makes the hold last until it is released.
    pub fn indefinitely() -> Self {
        Extension { by: None, reason: None }
    }

    /// Sets the reason that is written to the audit trail.
    pub fn because(self, reason: impl Into<String>) -> Self {
        Extension { reason: Some(reason.into()), ..self }
    }

    /// Returns the change to apply to the hold, and the audit event that records it.
    pub(crate) fn step(self, hold: &Hold, recorder: &Recorder<'_>) -> (HoldEvent, Event) {
        let expires_at = self.by.map(|period| recorder.policy.period_end(hold.ends(), period));
        (
            HoldEvent::Extend(expires_at),
            Event::HoldExtended { hold: hold.id, reason: self.reason, expires_at },
        )
    }
}

/// The argument of [`Holds::rebind`]. It accepts what a changed policy or schema means for a hold, and can update the
/// names in the hold's scope.
#[derive(Debug, Clone)]
#[must_use]
pub struct Rebinding {
    reason: String,
    dataset: Option<String>,
    subject_kind: Option<String>,
    columns: BTreeMap<String, String>,
}

impl Rebinding {
    /// Accepts the current policy and schema, without renaming anything.
    pub fn new(reason: impl Into<String>) -> Self {
        Rebinding { reason: reason.into(), dataset: None, subject_kind: None, columns: BTreeMap::new() }
    }

    /// Gives the new name of the dataset in the hold's scope.
    pub fn dataset(self, name: impl Into<String>) -> Self {
        Rebinding { dataset: Some(name.into()), ..self }
    }

    /// Gives the new name of the subject kind in the hold's scope.
    pub fn subject_kind(self, name: impl Into<String>) -> Self {
        Rebinding { subject_kind: Some(name.into()), ..self }
    }

    /// Gives the new name of a column in the hold's conditions.
    pub fn column(mut self, old: impl Into<String>, new: impl Into<String>) -> Self {
        self.columns.insert(old.into(), new.into());
        self
    }

    fn apply(&self, scope: &mut Scope) -> Result<()> {
        let unknown = self.columns.keys().any(|old| !scope.when.iter().any(|(column, _)| column == old));
        if unknown
            || (self.dataset.is_some() && scope.dataset.is_none())
            || (self.subject_kind.is_some() && scope.subject_kind.is_none())
        {
            return Err(Error::input(
                ErrorCode::InvalidScope,
                format!(
                    "only a dataset, subject kind or column in the hold's scope can be renamed, and its scope is: {scope}"
                ),
            ));
        }
        scope.dataset = self.dataset.clone().or(scope.dataset.take());
        scope.subject_kind = self.subject_kind.clone().or(scope.subject_kind.take());
        for (column, _) in &mut scope.when {
            *column = self.columns.get(column).unwrap_or(column).clone();
        }
        Ok(())
    }
}

impl<'a> Holds<'a> {
    pub(crate) fn new(engine: &'a Engine) -> Self {
        Holds { engine }
    }

    /// Places a hold. Once this has returned, no disposal of a record that the hold covers can commit.
    ///
    /// The hold takes effect before its records are counted. A hold that covers no record yet is still placed, with a
    /// warning.
    ///
    /// # Errors
    /// [`Error::Input`] if the hold names an unknown dataset or column, or [`Refusal::NotAuthorized`] if the actor
    /// lacks the policy's role for holds.
    pub async fn place(&self, actor: &Actor, new: NewHold) -> Result<Placement> {
        self.authorize(actor)?;
        let engine = self.engine;
        let schema = self.engine.schema().await?;
        coverage::index(
            &schema,
            &Hold::new(HoldId(0), new.clone(), actor, engine.clock.now(), &engine.policy)?,
        )?;
        // A hold can only keep records, so a worker whose policy has been superseded may still place one.
        let attempt = || async {
            let (mut tx, recorder) = engine.begin_under_any_policy(actor).await?;
            let hold = enter(&mut tx, &schema, &recorder, new.clone()).await?;
            tx.commit().await?;
            Ok(hold)
        };
        let hold = acting::retry_on_conflict(attempt).await?;
        Ok(self.describe_placement(&schema, hold).await)
    }

    /// Binds a hold to the current policy and schema.
    ///
    /// Use this after a change that makes runs fail with [`Refusal::HoldWouldLapse`]. Then check that
    /// [`Placement::covered`] is the number of records that you expect.
    ///
    /// # Errors
    /// As [`Holds::place`], and [`Refusal::HoldState`] if the hold no longer protects anything.
    pub async fn rebind(&self, actor: &Actor, id: HoldId, rebinding: Rebinding) -> Result<Placement> {
        self.authorize(actor)?;
        require_text("reason", &rebinding.reason)?;
        self.get(id).await?;
        let schema = self.engine.schema().await?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut hold = registers::holds::get(&mut tx, id).await?.hold;
        if !hold.protects_at(recorder.at) {
            return Err(Refusal::HoldState {
                hold: id,
                state: hold.state_at(recorder.at),
                why: "it has already ended",
            }
            .into());
        }
        rebinding.apply(&mut hold.scope)?;
        coverage::index(&schema, &hold)?;
        samples::forget(&mut tx, HoldOrException::Hold(id)).await?;
        let event = |scope| Event::HoldRebound { hold: id, reason: rebinding.reason, scope };
        let hold = bind(&mut tx, &schema, &recorder, hold, event).await?;
        tx.commit().await?;
        Ok(self.describe_placement(&schema, hold).await)
    }

    /// Extends a hold that has an end date.
    ///
    /// # Errors
    /// [`Refusal::HoldState`] if the hold has ended or has no end date, or [`Refusal::NotAuthorized`].
    pub async fn extend(&self, actor: &Actor, id: HoldId, extension: Extension) -> Result<Hold> {
        extension.reason.iter().try_for_each(|reason| require_text("reason", reason))?;
        self.change(actor, id, |hold, recorder| extension.step(hold, recorder)).await
    }

    /// Releases a hold. If the policy sets a grace period, the hold protects its records until that has passed.
    ///
    /// # Errors
    /// [`Refusal::HoldState`] if the hold has ended, or [`Refusal::NotAuthorized`].
    pub async fn release(&self, actor: &Actor, id: HoldId, reason: &str) -> Result<Hold> {
        self.release_after(actor, id, reason, None).await
    }

    /// Releases a hold with a grace period. If the policy's grace period ends later, that one applies instead.
    ///
    /// # Errors
    /// As [`Holds::release`].
    pub async fn release_with_grace(
        &self,
        actor: &Actor,
        id: HoldId,
        reason: &str,
        grace: Period,
    ) -> Result<Hold> {
        self.release_after(actor, id, reason, Some(grace)).await
    }

    /// Returns every hold, in force or not, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Hold>> {
        let mut tx = self.engine.store.begin(Access::Read).await?;
        let mut holds = registers::holds::lost(&mut tx).await?;
        holds.extend(HOLDS.all(&mut tx).await?.into_iter().map(|stored| self.as_of_now(stored.hold)));
        holds.sort_by_key(|hold| hold.id);
        Ok(holds)
    }

    /// Returns the hold with this id.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: HoldId) -> Result<Hold> {
        Ok(self.as_of_now(
            registers::holds::get(&mut self.engine.store.begin(Access::Read).await?, id).await?.hold,
        ))
    }

    fn as_of_now(&self, hold: Hold) -> Hold {
        Hold { state: hold.state_at(self.engine.clock.now()), ..hold }
    }

    pub(crate) fn authorize(&self, actor: &Actor) -> Result<()> {
        self.engine.policy.authorize(actor, self.engine.policy.model.hold_role.as_deref())
    }

    /// Counts what a newly committed hold covers, and collects the warnings about it.
    ///
    /// The hold is in force already, so any failure here becomes a warning.
    pub(crate) async fn describe_placement(&self, schema: &Schema, hold: Hold) -> Placement {
        tracing::info!(hold = %hold.id, "hold in force");

        let mut warnings = coverage::warnings(&schema.compiled, &hold.scope);
        let counted = coverage::count(self.engine, schema, &hold).await;
        let covered = counted.as_ref().ok().map(|coverage| coverage.datasets.values().sum());
        let has_archives = schema.compiled.policy.model.rules.iter().any(|rule| rule.archive.is_some());
        let caveat = if has_archives { " (archived records are not counted)" } else { "" };
        let mut datasets = BTreeMap::new();
        match counted {
            Ok(coverage) => {
                if covered == Some(0) {
                    warnings.push(format!("the hold covers no record yet{caveat}; check its scope"));
                }
                // If the hold names only one subject or key, the warning above already says that it matches nothing.
                let named = hold.scope.subjects.iter().flatten().count() + hold.scope.keys.len();
                for what in coverage.unmatched.iter().filter(|_| covered != Some(0) || named > 1) {
                    warnings.push(format!("{what} matches no record yet{caveat}; check its spelling"));
                }
                // A failure is ignored, because the next run samples the records that the hold covers.
                drop(
                    samples::store(self.engine, schema, HoldOrException::Hold(hold.id), coverage.sampler)
                        .await,
                );
                datasets = coverage.datasets;
            }
            Err(error) => {
                warnings.push(format!("the hold is in force, but its records could not be counted: {error}"))
            }
        }
        match coverage::people_warnings(self.engine, schema, &hold).await {
            Ok(more) => warnings.extend(more),
            Err(error) => warnings
                .push(format!("the hold is in force, but its subjects could not be looked up: {error}")),
        }
        warnings.extend(places::keyring::protect_for_hold(self.engine, schema).await);
        let in_flight = coverage::in_flight(self.engine, schema, &hold).await.unwrap_or_else(|error| {
            warnings
                .push(format!("the hold is in force, but unfinished disposals could not be read: {error}"));
            0
        });
        if in_flight > 0 {
            warnings.push(format!(
                "the disposal of {in_flight} of the hold's objects or keys had begun before it was placed; \
                 they are kept from now on, but check that they still exist"
            ));
        }
        Placement { hold, covered, datasets, in_flight, warnings }
    }

    async fn release_after(
        &self,
        actor: &Actor,
        id: HoldId,
        reason: &str,
        grace: Option<Period>,
    ) -> Result<Hold> {
        require_text("reason", reason)?;
        let model = &self.engine.policy.model;
        self.change(actor, id, |_, recorder| {
            let grace_until = grace
                .into_iter()
                .chain(model.hold_grace)
                .map(|grace| model.calendar.add(recorder.at, grace))
                .max();
            let release =
                HoldEvent::Release { by: actor.name().to_owned(), reason: reason.to_owned(), grace_until };
            (release, Event::HoldReleased { hold: id, reason: reason.to_owned(), grace_until })
        })
        .await
    }

    async fn change(
        &self,
        actor: &Actor,
        id: HoldId,
        step: impl FnOnce(&Hold, &Recorder<'_>) -> (HoldEvent, Event),
    ) -> Result<Hold> {
        self.authorize(actor)?;
        // Look the hold up first, so that a mistyped id does not create the engine's tables.
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let hold = advance(&mut tx, &recorder, id, step).await?;
        tx.commit().await?;
        tracing::info!(hold = %id, state = %hold.state, "hold changed");
        Ok(hold)
    }
}
