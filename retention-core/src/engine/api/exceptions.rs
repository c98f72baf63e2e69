//! Requesting and deciding exceptions.

use chrono::{DateTime, Months, Utc};

use crate::base::{Actor, Error, ErrorCode, ExceptionId, Instant, NEVER, require_text};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::registers::exceptions::{StoredException, add, enter};
use crate::engine::registers::{EXCEPTIONS, exceptions};
use crate::engine::safety::{samples, times};
use crate::eval::HoldIndex;
use crate::model::{Exception, ExceptionEvent, NewException};
use crate::store::Access;

/// The register of exceptions, which keep chosen records for longer than the policy would.
///
/// Anyone may request an exception. Every other change needs the policy's role for exceptions.
#[derive(Debug, Clone, Copy)]
pub struct Exceptions<'a> {
    pub(crate) engine: &'a Engine,
}

impl Exceptions<'_> {
    /// Requests an exception. The exception keeps no records until it is granted.
    ///
    /// # Errors
    /// [`Error::Input`] if the exception has no [risk assessment](NewException::assessed), names an unknown dataset or
    /// column, or is rejected by [`Exception::new`].
    pub async fn request(&self, actor: &Actor, new: NewException) -> Result<Exception> {
        let engine = self.engine;
        let schema = self.engine.schema().await?;
        let trial = Exception::new(ExceptionId(0), new.clone(), actor, engine.clock.now(), &engine.policy)?;
        if trial.risk.is_none() {
            return Err(Error::input(
                ErrorCode::MissingField,
                "an exception needs an assessment of its risk, and compensating controls",
            ));
        }
        trial.scope.require_kind(&engine.policy)?;
        add(&mut HoldIndex::new(&schema.compiled), &schema, &trial)?;
        times::check_scope(engine, &schema, &trial.scope).await?;
        let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
        let exception = enter(&mut tx, &schema, &recorder, new, false).await?;
        tx.commit().await?;
        Ok(exception)
    }

    /// Grants a requested exception, which puts it in force. If `review_at` is `None`, its review is due in a year.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role,
    /// [`Refusal::SamePerson`](crate::Refusal::SamePerson) if the actor requested the exception, or
    /// [`Refusal::ExceptionState`](crate::Refusal::ExceptionState) if it is not waiting for a decision.
    pub async fn grant(
        &self,
        actor: &Actor,
        id: ExceptionId,
        review_at: Option<DateTime<Utc>>,
    ) -> Result<Exception> {
        let granted = self
            .decide(
                actor,
                id,
                ExceptionEvent::Grant {
                    by: actor.name().to_owned(),
                    review_at: self.or_in_a_year(review_at),
                },
                None,
            )
            .await?;
        // A failure is ignored, because the next run samples the records that the exception covers.
        if let Ok(schema) = self.engine.schema().await {
            drop(samples::refresh_due(self.engine, &schema).await);
        }
        Ok(granted)
    }

    /// Denies a requested exception.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role, or
    /// [`Refusal::ExceptionState`](crate::Refusal::ExceptionState) if the exception's state does not allow this step.
    pub async fn deny(&self, actor: &Actor, id: ExceptionId, reason: &str) -> Result<Exception> {
        self.decide(
            actor,
            id,
            ExceptionEvent::Deny { by: actor.name().to_owned(), reason: reason.to_owned() },
            Some(reason),
        )
        .await
    }

    /// Records that an exception was reviewed and is still needed. If `next` is `None`, the next review is due in a
    /// year.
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

    /// Returns every exception, open or closed, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Exception>> {
        let mut tx = self.engine.store.begin(Access::Read).await?;
        let stored: Vec<StoredException> = EXCEPTIONS.all(&mut tx).await?;
        let mut all = exceptions::lost(&mut tx).await?;
        all.extend(stored.into_iter().map(|stored| self.as_of_now(stored)));
        all.sort_by_key(|exception| exception.id);
        Ok(all)
    }

    /// Returns the exception with this id.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: ExceptionId) -> Result<Exception> {
        Ok(self.as_of_now(StoredException::get(&mut self.engine.store.begin(Access::Read).await?, id).await?))
    }

    fn as_of_now(&self, stored: StoredException) -> Exception {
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
        self.engine.policy.authorize(actor, self.engine.policy.model.exception_role.as_deref())?;
        reason.iter().try_for_each(|reason| require_text("reason", reason))?;
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut stored = StoredException::get(&mut tx, id).await?;
        stored.change(&mut tx, &recorder, event, reason).await?;
        tx.commit().await?;
        Ok(stored.exception)
    }
}
