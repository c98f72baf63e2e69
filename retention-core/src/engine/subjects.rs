//! The register of subject requests.

use super::export::{Audience, Destination, Order};
use super::holds::digested;
use super::secrets::Secrets;
use super::{Engine, Result, documents};
use crate::audit::{Event, Recorder};
use crate::hold::require_text;
use crate::store::{Access, ObjectStore, Transaction};
use crate::{
    Actor, Error, NewSubjectRequest, Period, Production, Scope, SubjectEvent, SubjectRequest,
    SubjectRequestId,
};

const KIND: &str = "subject request";

/// The register of subject requests. Anyone may open one; every other step needs the policy's role for it.
#[derive(Clone, Copy)]
pub struct SubjectRequests<'a> {
    pub(super) engine: &'a Engine,
}

impl SubjectRequests<'_> {
    /// Enters a request, and starts its deadline.
    ///
    /// # Errors
    /// As [`SubjectRequest::new`].
    pub async fn open(&self, actor: &Actor, new: NewSubjectRequest) -> Result<SubjectRequest> {
        let trial = SubjectRequest::new(
            SubjectRequestId(0),
            new,
            actor,
            self.engine.clock.now(),
            &self.engine.policy,
        )?;
        let (mut tx, recorder) = self.engine.begin_noting(actor).await?;
        let id = SubjectRequestId(documents::next_number(&mut *tx, KIND).await?);
        record(tx, &recorder, SubjectRequest { id, ..trial }).await
    }

    /// Records that the person's identity has been checked, and how.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorised`](crate::Refusal::NotAuthorised) or [`Refusal::SubjectState`](crate::Refusal::SubjectState).
    pub async fn verify(&self, actor: &Actor, id: SubjectRequestId, method: &str) -> Result<SubjectRequest> {
        require_text("method", method)?;
        self.change(actor, id, |_| SubjectEvent::Verify(method.to_owned())).await
    }

    /// Adds a period to the deadline.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn extend(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        by: Period,
        reason: &str,
    ) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        let policy = &self.engine.policy;
        self.change(actor, id, |request| SubjectEvent::Extend {
            until: policy.period_end(request.due_at, by),
            reason: reason.to_owned(),
        })
        .await
    }

    /// Turns a request down.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn reject(&self, actor: &Actor, id: SubjectRequestId, reason: &str) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        self.change(actor, id, |_| SubjectEvent::Reject(reason.to_owned())).await
    }

    /// Answers a verified request for access, by writing the person's records and files to an empty store.
    /// If something had to be left out, the request is partly fulfilled and can be answered again.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`]; [`Error::Input`] if `out` is not empty; [`Error::NotFound`] if no record is
    /// the person's; or [`Error::Store`]. An export that is not whole is removed, and has no manifest meanwhile.
    pub async fn export(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        out: &dyn ObjectStore,
    ) -> Result<SubjectRequest> {
        self.authorise(actor)?;
        let (request, schema) = (self.get(id).await?, self.engine.schema().await?);
        let owned = (0..schema.book.declared()).filter(|&dataset| schema.book.owner(dataset).is_some());
        let scope = Production {
            datasets: owned.map(|dataset| (schema.book.shapes[dataset].name.clone(), None)).collect(),
            tenant: request.tenant,
            ..Production::of([request.subject])
        };
        let (order, to) = (
            Order::new(self.engine, &schema, &scope, Audience::Subject)?,
            Destination::check(self.engine, out).await?,
        );
        self.change(actor, id, |_| SubjectEvent::Begin).await?;
        let export = order.write(&id.to_string(), to).await?;
        let recorded = self.change(actor, id, |_| SubjectEvent::Export(export)).await;
        if matches!(recorded, Err(Error::Refused(_))) {
            to.discard().await;
        }
        recorded
    }

    /// Every request there has been, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<SubjectRequest>> {
        documents::all(&mut *self.engine.store.begin(Access::Read).await?, KIND, false).await
    }

    /// The requests that are open past their deadlines.
    ///
    /// # Errors
    /// As [`SubjectRequests::list`].
    pub async fn overdue(&self) -> Result<Vec<SubjectRequest>> {
        let mut open: Vec<SubjectRequest> =
            documents::all(&mut *self.engine.store.begin(Access::Read).await?, KIND, true).await?;
        open.retain(|request| request.is_overdue(self.engine.clock.now()));
        Ok(open)
    }

    /// One request.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: SubjectRequestId) -> Result<SubjectRequest> {
        find(&mut *self.engine.store.begin(Access::Read).await?, id).await
    }

    fn authorise(&self, actor: &Actor) -> Result<()> {
        self.engine.policy.authorise(actor, self.engine.policy.model.request_role.as_deref())
    }

    async fn change(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        event: impl FnOnce(&SubjectRequest) -> SubjectEvent,
    ) -> Result<SubjectRequest> {
        self.authorise(actor)?;
        // Looked for first, so that a mistyped id does not create the engine's tables.
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_noting(actor).await?;
        let request = find(&mut *tx, id).await?;
        let changed = request.apply(event(&request), actor.name(), recorder.at)?;
        record(tx, &recorder, changed).await
    }
}

async fn find(tx: &mut dyn Transaction, id: SubjectRequestId) -> Result<SubjectRequest> {
    documents::get(tx, KIND, &documents::padded(id.0)).await?.ok_or_else(|| documents::missing(KIND, id))
}

/// Commits a request together with the evidence of its last step.
async fn record(
    mut tx: Box<dyn Transaction>,
    recorder: &Recorder<'_>,
    request: SubjectRequest,
) -> Result<SubjectRequest> {
    let scope = Scope { tenant: request.tenant.clone(), ..Scope::subjects([&request.subject]) };
    let event = Event::SubjectRequestChanged {
        request: request.id,
        asks: request.kind,
        step: request.steps.last().map(|last| last.step.clone()).unwrap_or_default(),
        state: request.state,
        scope: digested(&scope, &Secrets::establish(&mut *tx, None, recorder).await?.own),
        due_at: request.due_at,
        manifest: request.export.as_ref().map(|export| export.manifest.clone()),
    };
    recorder.append(&mut *tx, None, |_| event).await?;
    documents::put(&mut *tx, KIND, &documents::padded(request.id.0), request.is_open(), &request).await?;
    tx.commit().await?;
    Ok(request)
}
