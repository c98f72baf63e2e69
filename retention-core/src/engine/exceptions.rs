//! The register of exceptions.

use chrono::{DateTime, Months, Utc};
use serde::{Deserialize, Serialize};

use super::holds::{Layout, digested};
use super::secrets::Secrets;
use super::{Engine, Result, Schema, documents};
use crate::audit::{Event, Recorder};
use crate::eligibility::HoldIndex;
use crate::hold::require_text;
use crate::store::{Access, Document, Transaction};
use crate::time::{Instant, NEVER};
use crate::{
    Actor, Error, Exception, ExceptionEvent, ExceptionId, ExceptionState, NewException, Refusal, Scope, Term,
};

pub(super) const KIND: &str = "exception";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    exception: Exception,
    /// The number of the audit entry that requested it.
    bound_at: u64,
}

/// The register of exceptions. Anyone may request one; every other step needs the policy's role for it.
#[derive(Clone, Copy)]
pub struct Exceptions<'a> {
    pub(super) engine: &'a Engine,
}

impl Exceptions<'_> {
    /// Requests an exception. It keeps nothing until it is granted.
    ///
    /// # Errors
    /// [`Error::Input`] if it is not [assessed](NewException::assessed), names an unknown dataset or
    /// column, or is refused by [`Exception::new`].
    pub async fn request(&self, actor: &Actor, new: NewException) -> Result<Exception> {
        let (engine, schema) = (self.engine, self.engine.schema().await?);
        let trial = Exception::new(ExceptionId(0), new.clone(), actor, engine.clock.now(), &engine.policy)?;
        if trial.risk.is_none() {
            return Err(Error::Input(
                "an exception needs an assessment of its risk, and compensating controls".to_owned(),
            ));
        }
        add(&mut HoldIndex::new(&schema.book), &schema, &trial)?;
        let (mut tx, recorder) = engine.begin_deciding(actor).await?;
        let exception = enter(&mut *tx, &schema, &recorder, new, false).await?;
        tx.commit().await?;
        Ok(exception)
    }

    /// Puts an exception in force. With no date, it is to be reviewed in a year.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorised`], [`Refusal::SamePerson`] for its requester, or [`Refusal::ExceptionState`].
    pub async fn grant(
        &self,
        actor: &Actor,
        id: ExceptionId,
        review_at: Option<DateTime<Utc>>,
    ) -> Result<Exception> {
        self.decide(
            actor,
            id,
            ExceptionEvent::Grant { by: actor.name().to_owned(), review_at: self.or_in_a_year(review_at) },
            None,
        )
        .await
    }

    /// Turns a request down.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorised`] or [`Refusal::ExceptionState`].
    pub async fn deny(&self, actor: &Actor, id: ExceptionId, reason: &str) -> Result<Exception> {
        self.decide(
            actor,
            id,
            ExceptionEvent::Deny { by: actor.name().to_owned(), reason: reason.to_owned() },
            Some(reason),
        )
        .await
    }

    /// Records that an exception was reviewed and is still needed. With no date, the next review is in a year.
    ///
    /// # Errors
    /// As [`Exceptions::deny`].
    pub async fn review(
        &self,
        actor: &Actor,
        id: ExceptionId,
        reason: &str,
        next: Option<DateTime<Utc>>,
    ) -> Result<Exception> {
        self.decide(actor, id, ExceptionEvent::Review(self.or_in_a_year(next)), Some(reason)).await
    }

    /// Ends an exception that is in force.
    ///
    /// # Errors
    /// As [`Exceptions::deny`].
    pub async fn revoke(&self, actor: &Actor, id: ExceptionId, reason: &str) -> Result<Exception> {
        self.decide(
            actor,
            id,
            ExceptionEvent::Revoke { by: actor.name().to_owned(), reason: reason.to_owned() },
            Some(reason),
        )
        .await
    }

    /// Every exception there has been, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Exception>> {
        let all: Vec<Stored> =
            documents::all(&mut *self.engine.store.begin(Access::Read).await?, KIND, false).await?;
        Ok(all.into_iter().map(|stored| self.as_of_now(stored)).collect())
    }

    /// One exception.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: ExceptionId) -> Result<Exception> {
        Ok(self.as_of_now(Stored::get(&mut *self.engine.store.begin(Access::Read).await?, id).await?))
    }

    fn as_of_now(&self, stored: Stored) -> Exception {
        Exception { state: stored.exception.state_at(self.engine.clock.now()), ..stored.exception }
    }

    fn or_in_a_year(&self, at: Option<Instant>) -> Instant {
        at.or_else(|| self.engine.clock.now().checked_add_months(Months::new(12))).unwrap_or(NEVER)
    }

    async fn decide(
        &self,
        actor: &Actor,
        id: ExceptionId,
        event: ExceptionEvent,
        reason: Option<&str>,
    ) -> Result<Exception> {
        self.engine.policy.authorise(actor, self.engine.policy.model.exception_role.as_deref())?;
        reason.iter().try_for_each(|reason| require_text("reason", reason))?;
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_deciding(actor).await?;
        let mut stored = Stored::get(&mut *tx, id).await?;
        stored.change(&mut *tx, &recorder, event, reason).await?;
        tx.commit().await?;
        Ok(stored.exception)
    }
}

impl Stored {
    async fn get(tx: &mut dyn Transaction, id: ExceptionId) -> Result<Stored> {
        if let Some(stored) = documents::get(tx, KIND, &documents::padded(id.0)).await? {
            return Ok(stored);
        }
        let exception = lost(tx).await?.into_iter().find(|exception| exception.id == id);
        exception
            .map(|exception| Stored { exception, bound_at: 0 })
            .ok_or_else(|| documents::missing(KIND, id))
    }

    async fn put(&self, tx: &mut dyn Transaction) -> Result<()> {
        documents::put(tx, KIND, &documents::padded(self.exception.id.0), self.exception.is_open(), self)
            .await
    }

    async fn change(
        &mut self,
        tx: &mut dyn Transaction,
        recorder: &Recorder<'_>,
        event: ExceptionEvent,
        reason: Option<&str>,
    ) -> Result<()> {
        let step = match event {
            ExceptionEvent::Grant { .. } => "grant",
            ExceptionEvent::Deny { .. } => "deny",
            ExceptionEvent::Review(_) => "review",
            ExceptionEvent::Revoke { .. } => "revoke",
            ExceptionEvent::Expire => "expire",
        };
        self.exception = self.exception.apply(event, recorder.at)?;
        let Exception { id, state, review_at, .. } = self.exception;
        let (step, reason) = (step.to_owned(), reason.map(str::to_owned));
        recorder
            .append(tx, None, |_| Event::ExceptionChanged { exception: id, step, reason, state, review_at })
            .await?;
        self.put(tx).await
    }
}

/// Adds an exception to the register. One that the reviewer of a disposal makes is `granted` at once.
pub(super) async fn enter(
    tx: &mut dyn Transaction,
    schema: &Schema,
    recorder: &Recorder<'_>,
    new: NewException,
    granted: bool,
) -> Result<Exception> {
    let id = ExceptionId(documents::next_number(tx, KIND).await?);
    let mut exception = Exception::new(id, new, recorder.actor, recorder.at, recorder.policy)?;
    if granted {
        (exception.state, exception.approver) =
            (ExceptionState::Granted, Some(recorder.actor.name().to_owned()));
        exception.review_at = recorder.at.checked_add_months(chrono::Months::new(12));
    }
    let scope = digested(&exception.scope, &Secrets::establish(tx, None, recorder).await?.own);
    let shown = Box::new(Exception { scope, ..exception.clone() });
    let bound_at = recorder.append(tx, None, |_| Event::ExceptionRequested { exception: shown }).await?.seq;
    let stored = Stored { exception, bound_at };
    stored.put(tx).await?;
    Layout::of(schema).record_use(tx, bound_at).await?;
    Ok(stored.exception)
}

/// The exceptions that were requested and are not in the register. As with holds, they cover everything.
pub(super) async fn lost(tx: &mut dyn Transaction) -> Result<Vec<Exception>> {
    let exception = |number| Exception {
        id: ExceptionId(number),
        state: ExceptionState::Granted,
        scope: Scope::all(),
        term: Term::Permanent("unknown".to_owned()),
        justification: "lost from the register".to_owned(),
        risk: None,
        controls: None,
        requested_by: "unknown".to_owned(),
        requested_at: Instant::UNIX_EPOCH,
        approver: None,
        review_at: None,
        closed_by: None,
    };
    Ok(documents::lost(tx, KIND).await?.into_iter().map(exception).collect())
}

fn add(index: &mut HoldIndex, schema: &Schema, exception: &Exception) -> Result<()> {
    index.add_exception(&schema.book, exception, |dataset, column: &str| schema.spell(dataset, column))
}

/// Indexes the exceptions in force, and refuses if one would cover less under this schema than it has.
pub(super) async fn index(
    tx: &mut dyn Transaction,
    open: &[Document],
    schema: &Schema,
    now: Instant,
    index: &mut HoldIndex,
) -> Result<()> {
    lost(tx).await?.iter().try_for_each(|exception| add(index, schema, exception))?;
    if open.is_empty() {
        return Ok(());
    }
    let current = Layout::of(schema);
    let earlier = current.others(tx).await?;
    for document in open {
        let Stored { exception, bound_at } = documents::parse(KIND, document)?;
        if now < exception.ends()
            && let Some(change) =
                current.lapse(&earlier, add(index, schema, &exception), (&exception.scope, bound_at), schema)
        {
            return Err(Refusal::ExceptionWouldLapse { exception: exception.id, change }.into());
        }
    }
    Ok(())
}

/// Before a run: records the exceptions that have expired, and that the others have met this layout.
pub(super) async fn prepare(
    tx: &mut dyn Transaction,
    schema: &Schema,
    recorder: &Recorder<'_>,
) -> Result<()> {
    let mut newest = None;
    for mut stored in documents::all::<Stored>(tx, KIND, true).await? {
        if stored.exception.state_at(recorder.at) == ExceptionState::Expired {
            stored.change(tx, recorder, ExceptionEvent::Expire, None).await?;
        } else {
            newest = newest.max(Some(stored.bound_at));
        }
    }
    match newest {
        Some(newest) => Layout::of(schema).record_use(tx, newest).await,
        None => Ok(()),
    }
}
