//! Which stored policy is active, the switch that stops disposal, and the last run.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::engine::{Result, documents};
use crate::store::{Store, Transaction};
use crate::{Policy, Refusal};

pub(in crate::engine) const CONTROL: &str = "control";

/// What every batch looks at before it writes.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Control {
    /// The version and its hash.
    pub(in crate::engine) active: Option<(u64, String)>,
    pub(in crate::engine) disabled_by: Option<(String, String)>,
}

impl Control {
    pub(in crate::engine) async fn read(tx: &mut dyn Transaction) -> Result<Control> {
        Ok(documents::get(tx, CONTROL, "policy").await?.unwrap_or_default())
    }

    /// Once a stored policy is active, another must not be a way round its roles and approvals.
    pub(in crate::engine) fn require_active(&self, policy: &Policy) -> Result<()> {
        match &self.active {
            Some((version, hash)) if hash != policy.hash() => {
                Err(Refusal::NotActive { version: *version }.into())
            }
            Some(_) | None => Ok(()),
        }
    }

    pub(in crate::engine) fn permit_disposal(&self, policy: &Policy) -> Result<()> {
        self.require_active(policy)?;
        self.disabled_by
            .clone()
            .map_or(Ok(()), |(by, reason)| Err(Refusal::SwitchedOff { by, reason }.into()))
    }

    pub(in crate::engine) async fn write(&self, mut tx: Box<dyn Transaction>) -> Result<()> {
        documents::put(&mut *tx, CONTROL, "policy", false, self).await?;
        Ok(tx.commit().await?)
    }
}

/// The last run that came to its end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastRun {
    /// When it ended.
    pub at: DateTime<Utc>,
    /// Who ran it.
    pub actor: String,
    /// The hash of its policy.
    pub policy: String,
    /// Whether its report [was clean](super::Report::is_clean).
    pub clean: bool,
}

impl LastRun {
    pub(in crate::engine) async fn write(&self, tx: &mut dyn Transaction) -> Result<()> {
        documents::put(tx, CONTROL, "last run", false, self).await
    }
}
