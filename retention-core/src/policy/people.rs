//! Who may do what, and who is to be told.

use super::Policy;
use crate::base::{Actor, Error, Refusal, require_text};

impl Policy {
    pub(crate) fn has_role(&self, actor: &Actor, role: &str) -> bool {
        let listed = self.model.roles.get(role);
        actor.has_role(role) || listed.is_some_and(|names| names.iter().any(|name| name == actor.name()))
    }

    /// With no role, anyone who has a name may.
    pub(crate) fn authorize(&self, actor: &Actor, role: Option<&str>) -> Result<(), Error> {
        require_text("actor's name", actor.name())?;
        match role.filter(|role| !self.has_role(actor, role)) {
            Some(role) => {
                Err(Refusal::NotAuthorized { actor: actor.name().to_owned(), role: role.to_owned() }.into())
            }
            None => Ok(()),
        }
    }

    /// The custodians of some datasets. A child with no `owner` has its parent's.
    pub(crate) fn owners<'a>(&self, datasets: impl IntoIterator<Item = &'a String>) -> Vec<String> {
        let positions = datasets
            .into_iter()
            .filter_map(|name| self.model.datasets.position(|dataset| dataset.name == *name));
        let owner =
            |dataset| self.model.lineage(dataset).find_map(|level| self.model.datasets[level].owner.as_ref());
        positions.filter_map(owner).map(|name| name.text.clone()).collect()
    }
}
