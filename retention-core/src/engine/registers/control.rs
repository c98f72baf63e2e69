//! Which stored policy is active, the switch that stops disposal, and the last run.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::documents;
use crate::base::{Ending, ErrorKind, Refusal, StoreError};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::policy::Policy;
use crate::store::State;

pub(crate) const CONTROL: &str = "control";
const ID: &str = "policy";
/// The format version of all stored documents and marks. A store without a [`Control`] document is in format 1.
const FORMAT: u64 = 1;

/// The one field of [`Control`] that can be read in every format.
#[derive(Deserialize)]
struct Versioned {
    format: u64,
}

/// The settings that every batch checks before it writes.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Control {
    format: u64,
    /// The version number and hash of the active stored policy.
    pub(crate) active: Option<(u64, String)>,
    /// Who switched disposal off and why, if it is off.
    pub(crate) disabled: Option<Ending>,
}

impl Default for Control {
    fn default() -> Self {
        Control { format: FORMAT, active: None, disabled: None }
    }
}

impl Control {
    pub(crate) async fn read(tx: &mut Tx) -> Result<Control> {
        let Some(document) = tx.document(CONTROL, ID).await? else { return Ok(Control::default()) };
        // Parse the format first, because the rest of a newer document may not parse.
        let Versioned { format } = documents::parse(CONTROL, &document)?;
        if format > FORMAT {
            let message = format!(
                "the stored state is in format {format}, newer than this program's {FORMAT}; upgrade the program"
            );
            return Err(StoreError::new(ErrorKind::NewerFormat, message).into());
        }
        documents::parse(CONTROL, &document)
    }

    /// Fails if a stored policy is active and this is a different one. Otherwise another policy could be used to bypass
    /// the active one's roles and approvals.
    pub(crate) fn require_active(&self, policy: &Policy) -> Result<()> {
        match &self.active {
            Some((version, hash)) if hash != policy.hash() => {
                Err(Refusal::NotActive { version: *version }.into())
            }
            Some(_) | None => Ok(()),
        }
    }

    /// Fails if a different stored policy is active, or if disposal is switched off.
    pub(crate) fn permit_disposal(&self, policy: &Policy) -> Result<()> {
        self.require_active(policy)?;
        self.disabled
            .clone()
            .map_or(Ok(()), |Ending { by, reason }| Err(Refusal::SwitchedOff { by, reason }.into()))
    }

    /// Stores the settings, and commits the transaction.
    pub(crate) async fn write(&self, mut tx: Tx) -> Result<()> {
        documents::put(&mut tx, CONTROL, ID, false, self).await?;
        Ok(tx.commit().await?)
    }
}

/// The most recent run that reached its end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastRun {
    /// When it ended.
    pub at: DateTime<Utc>,
    /// Who ran it.
    pub actor: String,
    /// The hash of its policy.
    pub policy: String,
    /// Whether its report [was clean](crate::Report::is_clean).
    pub clean: bool,
}

impl LastRun {
    pub(crate) async fn exists(tx: &mut Tx) -> Result<bool> {
        Ok(tx.document(CONTROL, "last run").await?.is_some())
    }

    pub(crate) async fn write(&self, tx: &mut Tx) -> Result<()> {
        documents::put(tx, CONTROL, "last run", false, self).await
    }
}
