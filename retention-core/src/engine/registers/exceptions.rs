//! Storing exceptions, and indexing them for the evaluator.

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::scopes::digested;
use super::{Register, Registered, Secrets};
use crate::audit::{Event, Recorder};
use crate::base::{ExceptionId, ExceptionState, Instant, Refusal};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::HoldIndex;
use crate::model::{Exception, ExceptionEvent, NewException, Scope, Term};
use crate::store::Document;

pub(crate) const EXCEPTIONS: Register<StoredException> = Register::new("exception");

impl Registered for StoredException {
    type Id = ExceptionId;

    fn id(&self) -> ExceptionId {
        self.exception.id
    }

    fn is_open(&self) -> bool {
        self.exception.is_open()
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredException {
    pub(crate) exception: Exception,
    /// The number of the audit entry that requested it.
    bound_at: u64,
}

impl StoredException {
    pub(crate) async fn get(tx: &mut Tx, id: ExceptionId) -> Result<StoredException> {
        if let Some(stored) = EXCEPTIONS.find(tx, id).await? {
            return Ok(stored);
        }
        let exception = lost(tx).await?.into_iter().find(|exception| exception.id == id);
        exception
            .map(|exception| StoredException { exception, bound_at: 0 })
            .ok_or_else(|| EXCEPTIONS.missing(id))
    }

    pub(crate) async fn change(
        &mut self,
        tx: &mut Tx,
        recorder: &Recorder<'_>,
        event: ExceptionEvent,
        reason: Option<&str>,
    ) -> Result<()> {
        let step: &str = (&event).into();
        self.exception = self.exception.apply(event, recorder.at)?;
        let Exception { id, state, review_at, .. } = self.exception;
        let step = step.to_owned();
        let reason = reason.map(str::to_owned);
        recorder
            .append(tx, None, |_| Event::ExceptionChanged { exception: id, step, reason, state, review_at })
            .await?;
        EXCEPTIONS.put(tx, self).await
    }
}

/// Adds an exception to the register. With `granted` it is in force at once, which is for an exception that a reviewer
/// makes while deciding an approval request.
pub(crate) async fn enter(
    tx: &mut Tx,
    schema: &Schema,
    recorder: &Recorder<'_>,
    new: NewException,
    granted: bool,
) -> Result<Exception> {
    let id = EXCEPTIONS.next_id(tx).await?;
    let mut exception = Exception::new(id, new, recorder.actor, recorder.at, recorder.policy)?;
    if granted {
        exception.state = ExceptionState::Granted;
        exception.approver = Some(recorder.actor.name().to_owned());
        exception.review_at = recorder.at.checked_add_months(chrono::Months::new(12));
    }
    let scope = digested(&exception.scope, &Secrets::establish(tx, None, recorder).await?.own);
    let redacted = Box::new(Exception { scope, ..exception.clone() });
    let bound_at =
        recorder.append(tx, None, |_| Event::ExceptionRequested { exception: redacted }).await?.seq;
    let stored = StoredException { exception, bound_at };
    EXCEPTIONS.put(tx, &stored).await?;
    super::identifiers::remember(tx, schema, Some(&stored.exception.scope), recorder.at).await?;
    Layout::of(schema).record_use(tx, bound_at).await?;
    Ok(stored.exception)
}

/// Returns a stand-in for each exception whose id was given out but that is missing from the register. Like a lost
/// hold, it covers everything.
pub(crate) async fn lost(tx: &mut Tx) -> Result<Vec<Exception>> {
    let exception = |id| Exception {
        id,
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
    Ok(EXCEPTIONS.lost_ids(tx).await?.into_iter().map(exception).collect())
}

pub(crate) fn add(index: &mut HoldIndex, schema: &Schema, exception: &Exception) -> Result<()> {
    index.add_exception(&schema.compiled, exception, |dataset, column: &str| {
        schema.readable_name(dataset, column)
    })
}

/// Adds the exceptions in force to the index. It refuses if one would cover less under this schema than before.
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
        let StoredException { exception, bound_at } = EXCEPTIONS.parse(document)?;
        if now < exception.ends()
            && let Some(change) =
                current.lapse(&earlier, add(index, schema, &exception), (&exception.scope, bound_at), schema)
        {
            return Err(Refusal::ExceptionWouldLapse { exception: exception.id, change }.into());
        }
    }
    Ok(())
}

/// Marks the exceptions that have expired, and records that the others have been used with the current layout. It is
/// called before a run.
pub(crate) async fn prepare(tx: &mut Tx, schema: &Schema, recorder: &Recorder<'_>) -> Result<()> {
    let mut newest = None;
    for mut stored in EXCEPTIONS.open(tx).await? {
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
