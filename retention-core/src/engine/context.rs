//! The state that every operation of the engine shares.

use std::fmt;

use crate::audit::{Recorder, SigningKey};
use crate::base::{Actor, Clock, Error, ErrorCode, SecretKey};
use crate::engine::Result;
use crate::engine::write::handles::{Database, stores};
use crate::policy::Policy;

/// The policy, the database and external stores that it applies to, the clock and the keys.
pub(crate) struct Engine {
    pub(crate) policy: Policy,
    pub(crate) store: Database,
    pub(crate) clock: Box<dyn Clock>,
    pub(crate) secret_key: Option<SecretKey>,
    pub(crate) signing_key: Option<SigningKey>,
    pub(crate) external: stores::ExternalStores,
}

impl Engine {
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
