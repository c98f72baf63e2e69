//! The register of archives.

use super::{Register, Registered};
use crate::base::ArchiveId;
use crate::model::{Archive, ArchiveState};

pub(crate) const ARCHIVES: Register<Archive> = Register::new("archive");

impl Registered for Archive {
    type Id = ArchiveId;

    fn id(&self) -> ArchiveId {
        self.id
    }

    fn is_open(&self) -> bool {
        match self.state {
            ArchiveState::Writing
            | ArchiveState::Abandoned
            | ArchiveState::Expiring
            | ArchiveState::Superseded
            | ArchiveState::Shredded => true,
            ArchiveState::Kept => !self.sealed || self.expires_at.is_some(),
            ArchiveState::Expired | ArchiveState::Erased => false,
        }
    }
}
