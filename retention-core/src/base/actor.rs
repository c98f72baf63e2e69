//! Who is acting.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

/// Who is acting, as the host application vouches for them.
///
/// The library authenticates nobody. It checks the roles that you pass, adds those that the policy's
/// `[roles]` table gives to this name, and records the name in the evidence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Actor {
    name: String,
    roles: Vec<String>,
}

impl Actor {
    /// An actor with no roles of its own.
    pub fn new(name: impl Into<String>) -> Self {
        Actor { name: name.into(), roles: Vec::new() }
    }

    /// Adds a role.
    #[must_use]
    pub fn with_role(mut self, role: impl Into<String>) -> Self {
        self.roles.push(role.into());
        self
    }

    /// The name that the evidence records.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|own| own == role)
    }
}

/// For separation of duties, names that differ only in case, Unicode composition or outer blanks are one person's.
pub(crate) fn is_same_person(left: &str, right: &str) -> bool {
    let plain = |name: &str| name.trim().nfkc().collect::<String>().to_lowercase();
    plain(left) == plain(right)
}

/// Who ended something, and why.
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
