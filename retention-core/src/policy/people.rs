//! Checks actors' roles, and finds the owners of datasets to notify.

use super::Policy;
use crate::base::{Actor, Error, Refusal, require_text};

impl Policy {
    pub(crate) fn has_role(&self, actor: &Actor, role: &str) -> bool {
        let listed = self.model.roles.get(role);
        actor.has_role(role) || listed.is_some_and(|names| names.iter().any(|name| name == actor.name()))
    }

    /// Fails unless the actor has a name and has `role`. If `role` is `None`, any named actor is allowed.
    pub(crate) fn authorize(&self, actor: &Actor, role: Option<&str>) -> Result<(), Error> {
        require_text("actor's name", actor.name())?;
        match role.filter(|role| !self.has_role(actor, role)) {
            Some(role) => {
                Err(Refusal::NotAuthorized { actor: actor.name().to_owned(), role: role.to_owned() }.into())
            }
            None => Ok(()),
        }
    }

    /// Returns the owners of the named datasets. A child with no `owner` uses its parent's.
    pub(crate) fn owners<'a>(&self, datasets: impl IntoIterator<Item = &'a String>) -> Vec<String> {
        let positions = datasets
            .into_iter()
            .filter_map(|name| self.model.datasets.position(|dataset| dataset.name == *name));
        let owner =
            |dataset| self.model.lineage(dataset).find_map(|level| self.model.datasets[level].owner.as_ref());
        positions.filter_map(owner).map(|name| name.text.clone()).collect()
    }
}
