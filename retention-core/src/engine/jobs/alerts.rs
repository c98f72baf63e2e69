//! Telling people what has gone wrong.

use crate::audit::Recorder;
use crate::engine::outbox::Topic;
use crate::engine::{Result, outbox};
use crate::store::Transaction;

pub(in crate::engine) const SENT: &str = "alert";

pub(in crate::engine) async fn post(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
    role: Option<&String>,
    topic: Topic,
) -> Result<()> {
    let to = role.and_then(|role| recorder.policy.model.roles.get(role)).cloned().unwrap_or_default();
    outbox::post(tx, recorder.at, to, topic).await.map(drop)
}
