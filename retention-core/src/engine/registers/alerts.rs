//! Posting alerts, which tell the members of a role that something has gone wrong.

use super::{Topic, outbox};
use crate::audit::Recorder;
use crate::engine::Result;
use crate::engine::write::handles::Tx;

/// The kind of the documents that record which alerts have been posted, so that none is posted twice.
pub(crate) const SENT: &str = "alert";

pub(crate) async fn post(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    role: Option<&String>,
    topic: Topic,
) -> Result<()> {
    let to = role.and_then(|role| recorder.policy.model.roles.get(role)).cloned().unwrap_or_default();
    outbox::post(tx, recorder.at, to, topic).await.map(drop)
}
