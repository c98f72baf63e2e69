//! Exceptions as the store keeps them.

use serde::{Deserialize, Serialize};

use super::documents;
use super::layout::Layout;
use super::scopes::digested;
use super::secrets::Secrets;
use crate::audit::{Event, Recorder};
use crate::base::time::Instant;
use crate::base::{ExceptionId, ExceptionState, Refusal};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::HoldIndex;
use crate::model::{Exception, ExceptionEvent, NewException, Scope, Term};
use crate::store::Document;

pub(crate) const KIND: &str = "exception";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Stored {
    pub(crate) exception: Exception,
    /// The number of the audit entry that requested it.
    bound_at: u64,
}

impl Stored {
    pub(crate) async fn get(tx: &mut Tx, id: ExceptionId) -> Result<Stored> {
        if let Some(stored) = documents::get(tx, KIND, &documents::padded(id.0)).await? {
            return Ok(stored);
        }
        let exception = lost(tx).await?.into_iter().find(|exception| exception.id == id);
        exception
            .map(|exception| Stored { exception, bound_at: 0 })
            .ok_or_else(|| documents::missing(KIND, id))
    }

    async fn put(&self, tx: &mut Tx) -> Result<()> {
        documents::put(tx, KIND, &documents::padded(self.exception.id.0), self.exception.is_open(), self)
            .await
    }

    pub(crate) async fn change(
        &mut self,
        tx: &mut Tx,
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
        let step = step.to_owned();
        let reason = reason.map(str::to_owned);
        recorder
            .append(tx, None, |_| Event::ExceptionChanged { exception: id, step, reason, state, review_at })
            .await?;
        self.put(tx).await
    }
}

/// Adds an exception to the register. One that the reviewer of a disposal makes is `granted` at once.
pub(crate) async fn enter(
    tx: &mut Tx,
    schema: &Schema,
    recorder: &Recorder<'_>,
    new: NewException,
    granted: bool,
) -> Result<Exception> {
    let id = ExceptionId(documents::next_number(tx, KIND).await?);
    let mut exception = Exception::new(id, new, recorder.actor, recorder.at, recorder.policy)?;
    if granted {
        exception.state = ExceptionState::Granted;
        exception.approver = Some(recorder.actor.name().to_owned());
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
pub(crate) async fn lost(tx: &mut Tx) -> Result<Vec<Exception>> {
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
        closed: None,
    };
    Ok(documents::lost(tx, KIND).await?.into_iter().map(exception).collect())
}

pub(crate) fn add(index: &mut HoldIndex, schema: &Schema, exception: &Exception) -> Result<()> {
    index.add_exception(&schema.compiled, exception, |dataset, column: &str| schema.spell(dataset, column))
}

/// Indexes the exceptions in force, and refuses if one would cover less under this schema than it has.
pub(crate) async fn index(
    tx: &mut Tx,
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
pub(crate) async fn prepare(tx: &mut Tx, schema: &Schema, recorder: &Recorder<'_>) -> Result<()> {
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
