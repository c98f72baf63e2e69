//! The state that every operation of the engine shares.

use std::fmt;
use std::sync::Arc;

use crate::audit::{Recorder, SigningKey};
use crate::base::{Actor, Clock, Error, ErrorCode, SecretKey};
use crate::engine::Result;
use crate::engine::write::handles::{Database, Erasers, stores};
use crate::policy::Policy;

/// The policy, the database and external stores that it applies to, the clock and the keys.
pub(crate) struct Engine {
    pub(crate) policy: Policy,
    pub(crate) store: Database,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) secret_key: Option<SecretKey>,
    pub(crate) signing_key: Option<SigningKey>,
    pub(crate) external: stores::ExternalStores,
    pub(crate) erasers: Erasers,
    /// Whether it comes from [`Engine::for_rehearsal`]. It then leaves the metrics alone.
    pub(crate) is_rehearsal: bool,
}

impl Engine {
    /// Returns an engine that reads what this one does, and keeps all its writes in memory.
    pub(crate) fn for_rehearsal(&self) -> Engine {
        Engine {
            policy: self.policy.clone(),
            store: self.store.for_rehearsal(),
            clock: Arc::clone(&self.clock),
            secret_key: self.secret_key.clone(),
            signing_key: None,
            external: self.external.for_rehearsal(),
            erasers: self.erasers.for_rehearsal(&self.policy),
            is_rehearsal: true,
        }
    }

    pub(crate) fn recorder<'a>(&'a self, actor: &'a Actor) -> Recorder<'a> {
        Recorder { actor, policy: &self.policy, at: self.clock.now() }
    }

    pub(crate) fn signing_key(&self) -> Result<&SigningKey> {
        let missing = || {
            Error::input(
                ErrorCode::MissingSigningKey,
                "this operation needs a signing key; pass one (`--signing-key`)",
            )
        };
        self.signing_key.as_ref().ok_or_else(missing)
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("policy", &self.policy.hash()).finish_non_exhaustive()
    }
}
