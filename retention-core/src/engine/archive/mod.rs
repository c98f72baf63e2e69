//! Lists, verifies, extracts and restores archives. The submodules also write them.

pub(crate) mod batch;
mod keyless;
pub(crate) mod restore;
mod restored_files;
pub(crate) mod rewriting;
mod summary;
pub(crate) mod writing;

use std::io::Write;

use serde::Serialize;

use crate::audit::Event;
use crate::base::{Actor, ArchiveId, Error, ErrorCode, ErrorKind, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::Folder;
use crate::engine::external::folder::LOG;
use crate::engine::registers::ARCHIVES;
use crate::model::{Archive, ArchiveState, Content, Manifest, ManifestFile};
use crate::store::{Access, Column, ColumnKind, Row, Sheet, is_plain_path};

pub(crate) use batch::ArchiveBatch;
pub use restore::Restoration;

/// The register of archives. A run writes archives, and removes those that have expired.
#[derive(Debug, Clone, Copy)]
pub struct Archives<'a> {
    pub(crate) engine: &'a Engine,
}

/// The result of verifying an archive.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ArchiveCheck {
    /// The archive that was verified.
    pub id: ArchiveId,
    /// Whether no fault was found.
    pub valid: bool,
    /// A message for each fault, such as a file that is missing, changed, unreachable or impossible to decrypt.
    pub faults: Vec<String>,
}

fn sheet<'a>(columns: impl IntoIterator<Item = (&'a str, ColumnKind)>, rows: Vec<Row>) -> Sheet {
    Sheet { columns: columns.into_iter().map(|(name, kind)| Column::new(name, kind)).collect(), rows }
}

fn is_listed(archive: &Archive) -> bool {
    !matches!(archive.state, ArchiveState::Writing | ArchiveState::Abandoned)
}

impl Archives<'_> {
    /// Returns every archive, oldest first, including those that have been removed.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Archive>> {
        Ok(ARCHIVES
            .all(&mut self.engine.store.begin(Access::Read).await?)
            .await?
            .into_iter()
            .filter(is_listed)
            .collect())
    }

    /// Returns the archive with this id.
    ///
    /// # Errors
    /// [`Error::NotFound`] if no archive has this id.
    pub async fn get(&self, id: ArchiveId) -> Result<Archive> {
        let found = ARCHIVES.find(&mut self.engine.store.begin(Access::Read).await?, id).await?;
        found.filter(is_listed).ok_or_else(|| ARCHIVES.missing(id))
    }

    /// Reads a whole archive, and checks it against the register and the audit trail. It writes nothing.
    ///
    /// # Errors
    /// [`Error::NotFound`] if no archive has this id or it has expired, or [`Error::Input`] if its store
    /// or the keyring is not attached. An archive that does not verify is not an error.
    pub async fn verify(&self, id: ArchiveId) -> Result<ArchiveCheck> {
        let archive = self.extant(id).await?;
        let folder = Folder::of(self.engine, &archive)?;
        let mut results = Vec::new();
        let entries = self.engine.store.entries(archive.entry.unwrap_or(1).saturating_sub(1)).await?;
        let is_as_listed = |event: &Event| matches!(event, Event::ArchiveCreated { archive: listed } if listed.manifest == archive.manifest);
        if entries
            .first()
            .is_some_and(|entry| Some(entry.seq) == archive.entry && !is_as_listed(&entry.event))
        {
            results.push(Err(Error::damaged(format_args!(
                "the register and the trail disagree about archive {id}"
            ))));
        }
        match folder.manifest().await {
            Err(error) => results.push(Err(error)),
            Ok(manifest) => {
                for file in &manifest.files {
                    results.push(folder.check(file).await);
                    if results.last().is_some_and(|last| {
                        last.as_ref().is_err_and(|error| error.store_kind() == Some(ErrorKind::Unavailable))
                    }) {
                        break;
                    }
                }
            }
        }
        if let Some(hash) = &archive.log {
            results.push(folder.read(LOG, hash).await.map(drop));
        }
        let faults = results
            .into_iter()
            .filter_map(Result::err)
            .map(|error| if let Error::Store(error) = error { Ok(error.to_string()) } else { Err(error) });
        let faults: Vec<String> = faults.collect::<Result<_>>()?;
        Ok(ArchiveCheck { id, valid: faults.is_empty(), faults })
    }

    /// Returns the kept archives that fail verification, each with its first fault.
    pub(crate) async fn broken(&self) -> Result<Vec<(Archive, String)>> {
        let mut broken = Vec::new();
        for archive in self.list().await? {
            if archive.state != ArchiveState::Kept {
                continue;
            }
            let fault = self
                .verify(archive.id)
                .await
                .map_or_else(|error| Some(error.to_string()), |check| check.faults.into_iter().next());
            // Another worker may have removed it meanwhile.
            if let Some(fault) = fault
                && self.get(archive.id).await?.state == ArchiveState::Kept
            {
                broken.push((archive, fault));
            }
        }
        Ok(broken)
    }

    /// Returns an archive's manifest, which lists its files.
    ///
    /// # Errors
    /// As [`Archives::verify`], and [`Error::Store`] if the manifest is missing or has been changed.
    pub async fn manifest(&self, id: ArchiveId) -> Result<Manifest> {
        Folder::of(self.engine, &self.extant(id).await?)?.manifest().await
    }

    /// Writes the decrypted content of one of the manifest's files to `out`. After an error, discard what was written.
    ///
    /// # Errors
    /// As [`Archives::manifest`], [`Error::Refused`] if the actor lacks the role, and [`Error::Io`].
    pub async fn extract(
        &self,
        actor: &Actor,
        id: ArchiveId,
        file: &ManifestFile,
        out: &mut (dyn Write + Send),
    ) -> Result<()> {
        self.authorize(actor)?;
        let archive = self.extant(id).await?;
        let folder = Folder::of(self.engine, &archive)?;
        if !is_plain_path(&file.name) {
            return Err(Error::input(
                ErrorCode::InvalidInput,
                format!("{} is not a file of an archive", quoted(&file.name)),
            ));
        }
        let mut reading = folder.open(&file.name).await?;
        while let Some(piece) = reading.next().await? {
            out.write_all(&piece)?;
        }
        folder.confirm(&file.name, &reading, &file.sha256)
    }

    /// Restores an archive's rows in one transaction, together with their linked files.
    ///
    /// A row is skipped if a different row now has its key or the key of one of its ancestors. Restored rows are still
    /// due, so place a hold first if you want to keep them.
    ///
    /// # Errors
    /// As [`Archives::extract`]; [`Error::Input`] for an aggregate, a table that has lost a column or a
    /// path that another file has taken; and [`Error::Store`] if the database rejects a row. No row is then added.
    pub async fn restore(&self, actor: &Actor, id: ArchiveId) -> Result<Restoration> {
        self.authorize(actor)?;
        let archive = self.extant(id).await?;
        if archive.aggregate {
            return Err(Error::input(
                ErrorCode::Unsupported,
                format!("archive {id} is an aggregate, and has no records; extract it instead"),
            ));
        }
        restore::restore(&Folder::of(self.engine, &archive)?, actor).await
    }

    fn authorize(&self, actor: &Actor) -> Result<()> {
        self.engine.policy.authorize(actor, self.engine.policy.model.archive_role.as_deref())
    }

    async fn extant(&self, id: ArchiveId) -> Result<Archive> {
        let archive = self.get(id).await?;
        let why = match archive.replaced_by {
            _ if archive.is_extant() => return Ok(archive),
            Some(next) => format!("was rewritten for an erasure; its other records are in {next}"),
            None if archive.state == ArchiveState::Expired => {
                "has expired, and its files have been removed".to_owned()
            }
            None => "no longer exists, because all of its records have been erased".to_owned(),
        };
        Err(Error::not_found(ErrorCode::ArchiveGone, format!("archive {id} {why}")))
    }
}

impl Folder<'_> {
    async fn check(&self, file: &ManifestFile) -> Result<()> {
        let checked = async {
            if file.content != Content::File {
                return self.sheet(file).await.map(drop);
            }
            let mut reading = self.open(&file.name).await?;
            reading.read_to_end(None).await?;
            self.confirm(&file.name, &reading, &file.sha256)
        };
        // A decryption error does not name the file, so it is replaced by one that does.
        checked.await.map_err(|error| match error.store_kind() {
            Some(ErrorKind::Damaged) if !error.to_string().contains(&file.name) => {
                self.damaged(&file.name, "does not decrypt, so it has been changed")
            }
            _ => error,
        })
    }
}
