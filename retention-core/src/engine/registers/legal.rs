//! Storing legal requests.

use super::{Register, Registered};
use crate::audit::{Event, Recorder};
use crate::base::LegalRequestId;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::eval::AwaitedExport;
use crate::model::{LegalKind, LegalRequest};

pub(crate) const LEGAL_REQUESTS: Register<LegalRequest> = Register::new("legal request");

impl Registered for LegalRequest {
    type Id = LegalRequestId;

    fn id(&self) -> LegalRequestId {
        self.id
    }

    fn is_open(&self) -> bool {
        LegalRequest::is_open(self)
    }
}

/// Stores a request together with the audit entry for its last step, and commits the transaction.
pub(crate) async fn record(
    mut tx: Tx,
    recorder: &Recorder<'_>,
    request: LegalRequest,
) -> Result<LegalRequest> {
    let event = Event::LegalRequestChanged {
        request: request.id,
        step: request.steps.last().map(|last| last.step.clone()).unwrap_or_default(),
        manifest: request.export.as_ref().map(|export| export.manifest.clone()),
    };
    recorder.append(&mut tx, None, |_| event).await?;
    let awaited = (request.is_open() && request.kind != LegalKind::Preservation).then(|| AwaitedExport {
        request: request.id.to_string(),
        subjects: request.subjects.clone(),
        subject_kind: request.subject_kind.clone(),
        tenant: request.scope.as_ref().and_then(|scope| scope.tenant.clone()),
        is_pressing: request.export.is_none(),
    });
    registers::awaited::set(&mut tx, &request.id.to_string(), awaited).await?;
    LEGAL_REQUESTS.put(&mut tx, &request).await?;
    tx.commit().await?;
    Ok(request)
}
