//! The log of legal requests.

use super::holds::{Extension, Holds, Placement};
use crate::base::{Actor, Error, LegalRequestId, require_text};
use crate::engine::context::Engine;
use crate::engine::export::{Audience, Destination, Order};
use crate::engine::registers::LEGAL_REQUESTS;
use crate::engine::registers::legal::record;
use crate::engine::{Result, registers};
use crate::model::{
    Export, Hold, LegalEvent, LegalKind, LegalRequest, NewHold, NewLegalRequest, Production, Scope,
};
use crate::store::{Access, ObjectStore};

/// The log of legal requests. Reading or changing it needs the policy's role for legal requests.
///
/// The audit trail shows that a request exists and who handled it, but not who made the request or whom it is about.
#[derive(Debug, Clone, Copy)]
pub struct LegalRequests<'a> {
    pub(crate) engine: &'a Engine,
}

impl LegalRequests<'_> {
    /// Logs a request, and returns it.
    ///
    /// For a preservation request, this also places a hold in the same transaction, and returns the hold.
    ///
    /// # Errors
    /// [`Error::Input`] if a text is blank, the request names no subject, its time of receipt is in the future, or a
    /// court order has no date. [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role.
    pub async fn open(
        &self,
        actor: &Actor,
        new: NewLegalRequest,
    ) -> Result<(LegalRequest, Option<Placement>)> {
        self.authorize(actor)?;
        let engine = self.engine;
        let holds = Holds::new(self.engine);
        let mut request =
            LegalRequest::new(LegalRequestId(0), new, actor, engine.clock.now(), &engine.policy)?;
        let schema = if request.kind == LegalKind::Preservation {
            holds.authorize(actor)?;
            Some(engine.schema().await?)
        } else {
            None
        };
        let (mut tx, recorder) = engine.begin_under_any_policy(actor).await?;
        request.id = LEGAL_REQUESTS.next_id(&mut tx).await?;
        let Some(schema) = schema else { return Ok((record(tx, &recorder, request).await?, None)) };
        // Anyone can list holds, so the hold must not reveal which authority made the request.
        let scope =
            Scope { subject_kind: request.subject_kind.clone(), ..Scope::subjects(request.subjects.clone()) };
        let new = NewHold::new(scope, request.id.to_string(), "preservation");
        let hold = registers::hold_changes::enter(
            &mut tx,
            &schema,
            &recorder,
            new.lasting(LegalRequest::PRESERVATION),
        )
        .await?;
        request.hold = Some(hold.id);
        request.answered_at = Some(recorder.at);
        let request = record(tx, &recorder, request).await?;
        Ok((request, Some(holds.describe_placement(&schema, hold).await)))
    }

    /// Records that the request's authority has been checked, and on what legal basis it rests.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role, or
    /// [`Refusal::LegalState`](crate::Refusal::LegalState) if the request's state does not allow this step.
    pub async fn validate(&self, actor: &Actor, id: LegalRequestId, basis: &str) -> Result<LegalRequest> {
        require_text("legal basis", basis)?;
        self.change(actor, id, LegalEvent::Validate(basis.to_owned())).await
    }

    /// Rejects a request. If the request placed a hold, the hold stays until it is released or expires.
    ///
    /// # Errors
    /// As [`LegalRequests::validate`].
    pub async fn reject(&self, actor: &Actor, id: LegalRequestId, reason: &str) -> Result<LegalRequest> {
        require_text("reason", reason)?;
        self.change(actor, id, LegalEvent::Reject(reason.to_owned())).await
    }

    /// Sets the scope of the production, which is the data to be handed over to the authority.
    ///
    /// # Errors
    /// As [`LegalRequests::validate`]. [`Error::Input`] if the scope names an unknown or secret column, or a dataset
    /// that cannot be filtered by the scope's subjects or dates.
    pub async fn review(&self, actor: &Actor, id: LegalRequestId, scope: Production) -> Result<LegalRequest> {
        let scope = Production {
            subject_kind: scope.subject_kind.or(self.get(actor, id).await?.subject_kind),
            ..scope
        };
        Order::new(self.engine, &self.engine.schema().await?, &scope, Audience::Authority).await?;
        self.change(actor, id, LegalEvent::Review(scope)).await
    }

    /// Writes the records and files within the reviewed scope to `out`, which must be empty.
    ///
    /// # Errors
    /// As [`LegalRequests::review`], [`Error::Input`] if `out` is not empty, or [`Error::Store`]. An incomplete
    /// production is removed again, and has no manifest while it exists.
    pub async fn collect(
        &self,
        actor: &Actor,
        id: LegalRequestId,
        out: &dyn ObjectStore,
    ) -> Result<LegalRequest> {
        let request = self.get(actor, id).await?;
        let scope = request.scope.clone().unwrap_or_else(|| Production::of(request.subjects.clone()));
        request.apply(
            LegalEvent::Collect(scope.clone(), Export::default()),
            actor.name(),
            self.engine.clock.now(),
        )?;
        // Refuse a superseded policy before reading anything, because it may mark fewer columns as secret.
        drop(self.engine.begin_shared(actor).await?);
        let schema = self.engine.schema().await?;
        let to = Destination::check(self.engine, out).await?;
        let export = Order::new(self.engine, &schema, &scope, Audience::Authority)
            .await?
            .write(&id.to_string(), to)
            .await?;
        let recorded = self.change(actor, id, LegalEvent::Collect(scope, export)).await;
        if matches!(recorded, Err(Error::Refused(_))) {
            to.discard().await;
        }
        recorded
    }

    /// Records to whom the production was handed over, and how.
    ///
    /// # Errors
    /// As [`LegalRequests::validate`].
    pub async fn transfer(
        &self,
        actor: &Actor,
        id: LegalRequestId,
        recipient: &str,
        method: &str,
    ) -> Result<LegalRequest> {
        require_text("recipient", recipient)?;
        require_text("method", method)?;
        self.change(
            actor,
            id,
            LegalEvent::Transfer { recipient: recipient.to_owned(), method: method.to_owned() },
        )
        .await
    }

    /// Adds 90 days to the hold of a preservation request, and returns the request and the hold.
    ///
    /// # Errors
    /// As [`LegalRequests::validate`], and [`Refusal::HoldState`](crate::Refusal::HoldState) if the hold has ended.
    pub async fn renew(&self, actor: &Actor, id: LegalRequestId) -> Result<(LegalRequest, Hold)> {
        self.get(actor, id).await?;
        Holds::new(self.engine).authorize(actor)?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let request =
            LEGAL_REQUESTS.get(&mut tx, id).await?.apply(LegalEvent::Renew, actor.name(), recorder.at)?;
        let hold = request
            .hold
            .ok_or_else(|| Error::damaged(format_args!("legal request {id} has lost its hold")))?;
        let extension = Extension::by(LegalRequest::PRESERVATION);
        let hold = registers::hold_changes::advance(&mut tx, &recorder, hold, |hold, recorder| {
            extension.step(hold, recorder)
        })
        .await?;
        Ok((record(tx, &recorder, request).await?, hold))
    }

    /// Closes a request that has been answered. If the request placed a hold, the hold stays until it is released or
    /// expires.
    ///
    /// # Errors
    /// As [`LegalRequests::validate`].
    pub async fn close(&self, actor: &Actor, id: LegalRequestId) -> Result<LegalRequest> {
        self.change(actor, id, LegalEvent::Close).await
    }

    /// Returns every request, open or closed, oldest first.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized), or [`Error::Store`] if the log cannot be read.
    pub async fn list(&self, actor: &Actor) -> Result<Vec<LegalRequest>> {
        self.authorize(actor)?;
        LEGAL_REQUESTS.all(&mut self.engine.store.begin(Access::Read).await?).await
    }

    /// Returns the unanswered requests whose deadlines have passed.
    ///
    /// # Errors
    /// As [`LegalRequests::list`].
    pub async fn overdue(&self, actor: &Actor) -> Result<Vec<LegalRequest>> {
        self.authorize(actor)?;
        self.all_overdue().await
    }

    /// Does the same as [`LegalRequests::overdue`] without checking a role, for the engine's own use.
    pub(crate) async fn all_overdue(&self) -> Result<Vec<LegalRequest>> {
        let mut all: Vec<LegalRequest> =
            LEGAL_REQUESTS.open(&mut self.engine.store.begin(Access::Read).await?).await?;
        all.retain(|request| request.is_overdue(self.engine.clock.now()));
        Ok(all)
    }

    /// Returns the request with this id.
    ///
    /// # Errors
    /// As [`LegalRequests::list`], and [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, actor: &Actor, id: LegalRequestId) -> Result<LegalRequest> {
        self.authorize(actor)?;
        LEGAL_REQUESTS.get(&mut self.engine.store.begin(Access::Read).await?, id).await
    }

    fn authorize(&self, actor: &Actor) -> Result<()> {
        self.engine.policy.authorize(actor, self.engine.policy.model.legal_role.as_deref())
    }

    async fn change(&self, actor: &Actor, id: LegalRequestId, event: LegalEvent) -> Result<LegalRequest> {
        self.get(actor, id).await?;
        let (mut tx, recorder) = self.engine.begin_shared(actor).await?;
        let request = LEGAL_REQUESTS.get(&mut tx, id).await?.apply(event, actor.name(), recorder.at)?;
        record(tx, &recorder, request).await
    }
}
