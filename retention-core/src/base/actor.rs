//! Actors: the people and programs on whose behalf changes are made.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

/// The person or program on whose behalf a change is made. Your application vouches for their identity.
///
/// The library authenticates nobody. It checks the roles that you pass, adds those that the policy's
/// `[roles]` table gives to this name, and records the name in the evidence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Actor {
    name: String,
    roles: Vec<String>,
}

impl Actor {
    /// Creates an actor with no roles. The policy's `[roles]` table can still give them some.
    pub fn new(name: impl Into<String>) -> Self {
        Actor { name: name.into(), roles: Vec::new() }
    }

    /// Adds a role.
    #[must_use]
    pub fn with_role(mut self, role: impl Into<String>) -> Self {
        self.roles.push(role.into());
        self
    }

    /// Returns the name that is recorded in the evidence.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|granted| granted == role)
    }
}

/// Returns whether two names belong to one person, for separation of duties. Letter case, Unicode composition and
/// surrounding whitespace are ignored.
pub(crate) fn is_same_person(left: &str, right: &str) -> bool {
    let normalize = |name: &str| name.trim().nfkc().collect::<String>().to_lowercase();
    normalize(left) == normalize(right)
}

/// Who ended an approval request, an exception or an event, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Ending {
    /// The actor's name.
    pub by: String,
    /// The reason that they gave.
    pub reason: String,
}

impl Ending {
    pub(crate) fn new(actor: &Actor, reason: &str) -> Ending {
        Ending { by: actor.name().to_owned(), reason: reason.to_owned() }
    }
}

impl std::fmt::Display for Ending {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.by, self.reason)
    }
}
