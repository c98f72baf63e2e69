//! Reads and writes the files of one archive.
//!
//! No content is trusted until its hash has been checked against the manifest, and the manifest's against the register.

use std::collections::BTreeSet;

use super::{Part, Reading, RecordSnapshot, Writing};
use crate::base::{DataKey, Error, ErrorKind, Value, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::write::handles::NamedStore;
use crate::model::{Archive, Content, Manifest, ManifestFile};
use crate::store::{KeyState, Object, Sheet};

pub(crate) const FORMAT: &str = "retention-archive-1";
pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const LOG: &str = "deletion-log.json";

/// The folder that holds one archive's files in its store.
pub(crate) struct Folder<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) archive: &'a Archive,
    pub(crate) store: NamedStore<'a>,
}

impl<'a> Folder<'a> {
    pub(crate) fn of(engine: &'a Engine, archive: &'a Archive) -> Result<Self> {
        Ok(Folder { engine, archive, store: engine.external.store(&archive.store)? })
    }

    /// Returns a file's path in the store, which is also the name of its encryption key.
    pub(crate) fn path(&self, name: &str) -> String {
        format!("{}{name}", self.archive.folder)
    }

    pub(crate) fn damaged(&self, name: &str, what: &str) -> Error {
        self.store
            .fault(ErrorKind::Damaged, &format!("{} of archive {} {what}", quoted(name), self.archive.id))
    }

    /// Fails unless the archive's store can be reached and still has its marker. For an encrypted archive, it checks
    /// the keyring too.
    pub(crate) async fn probe(&self) -> Result<()> {
        self.engine.external.probe_store(self.store.name).await?;
        if self.archive.encrypted { self.engine.external.probe_keyring().await } else { Ok(()) }
    }

    fn is_encrypted(&self, name: &str) -> bool {
        self.archive.encrypted && ![MANIFEST, LOG].contains(&name)
    }

    /// Starts a new file, under a new key if it is to be encrypted.
    pub(crate) async fn create(&self, name: &str) -> Result<Writing<'a>> {
        let key = match self.is_encrypted(name) {
            true => Some(self.engine.external.keyring()?.create(&self.path(name)).await?),
            false => None,
        };
        Writing::new(self.store, &self.path(name), key.as_ref()).await
    }

    pub(crate) async fn put(&self, name: &str, content: &[u8]) -> Result<(u64, String)> {
        let mut writing = self.create(name).await?;
        writing.write(content).await?;
        writing.finish().await
    }

    async fn key(&self, name: &str) -> Result<Option<DataKey>> {
        if !self.is_encrypted(name) {
            return Ok(None);
        }
        match self.engine.external.keyring()?.get(&self.path(name)).await? {
            KeyState::Live(key) => Ok(Some(key)),
            KeyState::Destroyed => Err(self.damaged(name, "has had its key destroyed")),
            KeyState::Unknown => Err(self.damaged(name, "has no key in this keyring")),
        }
    }

    /// Opens a file for reading. Call [`Folder::confirm`] after reading to the end.
    pub(crate) async fn open(&self, name: &str) -> Result<Reading<'a>> {
        let object = self.store.find_one(&self.path(name)).await?.filter(|object| !object.deleted);
        Ok(Reading::new(
            self.store,
            object.ok_or_else(|| self.damaged(name, "is missing"))?,
            self.key(name).await?.as_ref(),
        ))
    }

    /// Fails unless the stored bytes that were read have the expected hash.
    pub(crate) fn confirm(&self, name: &str, reading: &Reading<'_>, sha256: &str) -> Result<()> {
        if reading.stored_hash() == sha256 {
            Ok(())
        } else {
            Err(self.damaged(name, "does not match its recorded hash"))
        }
    }

    pub(crate) async fn read(&self, name: &str, sha256: &str) -> Result<Vec<u8>> {
        let mut reading = self.open(name).await?;
        let mut content = Vec::new();
        while let Some(piece) = reading.next().await? {
            content.extend(piece);
        }
        self.confirm(name, &reading, sha256).map(|()| content)
    }

    pub(crate) async fn manifest(&self) -> Result<Manifest> {
        let manifest: Option<Manifest> =
            serde_json::from_slice(&self.read(MANIFEST, &self.archive.manifest).await?).ok();
        manifest.filter(|manifest| manifest.format == FORMAT).ok_or_else(|| {
            // The hash has matched, so the manifest is not damaged.
            let message = format!(
                "archive {} is in a format that this program does not know; upgrade the program",
                self.archive.id
            );
            self.store.fault(ErrorKind::NewerFormat, &message)
        })
    }

    pub(crate) async fn sheet(&self, file: &ManifestFile) -> Result<Sheet> {
        let sheet = self.engine.external.format()?.decode(self.read(&file.name, &file.sha256).await?).await?;
        let is_miscounted =
            matches!(file.content, Content::Rows { count, .. } if count != sheet.rows.len() as u64);
        if is_miscounted || sheet.rows.iter().any(|row| row.len() != sheet.columns.len()) {
            return Err(self.damaged(&file.name, "does not have the expected number of rows or columns"));
        }
        Ok(sheet)
    }

    /// Reads the archive's records, with their ancestors.
    pub(crate) async fn read_records(&self) -> Result<RecordSnapshot> {
        let manifest = self.manifest().await?;
        let mut parts = Vec::new();
        for file in &manifest.files {
            if let Content::Rows { table, key, via, secret, whole, mut types, .. } = file.content.clone() {
                let mut sheet = self.sheet(file).await?;
                sheet
                    .columns
                    .iter_mut()
                    .for_each(|column| column.declared = types.remove(&column.name).unwrap_or_default());
                parts.push(Part {
                    table,
                    key,
                    via,
                    secret,
                    whole,
                    parents: vec![None; sheet.rows.len()],
                    sheet,
                });
            }
        }
        for file in manifest.files.iter().filter(|file| file.content == Content::Parents) {
            for link in self.sheet(file).await?.rows {
                let number = |column: usize| {
                    if let Some(Value::Int(number)) = link.get(column) {
                        usize::try_from(*number).ok()
                    } else {
                        None
                    }
                };
                let child = number(0)
                    .zip(number(1))
                    .and_then(|(part, row)| parts.get_mut(part)?.parents.get_mut(row));
                *child.ok_or_else(|| self.damaged(&file.name, "names a row that the archive lacks"))? =
                    number(2).zip(number(3));
            }
        }
        Ok(RecordSnapshot::of(parts))
    }

    /// Returns the archived copies of linked files, each with its original store and path.
    pub(crate) async fn copies(&self) -> Result<Vec<(String, String, ManifestFile)>> {
        let manifest = self.manifest().await?;
        let mut files = Vec::new();
        let by_name: foldhash::HashMap<&String, &ManifestFile> =
            manifest.files.iter().map(|file| (&file.name, file)).collect();
        for list in manifest.files.iter().filter(|file| file.content == Content::Paths) {
            for row in self.sheet(list).await?.rows {
                if let [Value::Text(store), Value::Text(path), Value::Text(name)] = row.as_slice() {
                    let file =
                        by_name.get(name).ok_or_else(|| self.damaged(name, "is not in the manifest"))?;
                    files.push((store.clone(), path.clone(), ManifestFile::clone(file)));
                }
            }
        }
        Ok(files)
    }

    pub(crate) async fn list(&self) -> Result<Vec<Object>> {
        let mut objects = Vec::new();
        let mut from = None;
        loop {
            let listing = self.store.list(&self.archive.folder, from.as_deref()).await?;
            objects.extend(listing.objects);
            from = listing.next;
            if from.is_none() {
                return Ok(objects);
            }
        }
    }

    /// Returns whether the store's lock still protects the archive's files from removal.
    pub(crate) fn is_locked(&self) -> bool {
        self.engine.policy.model.store(&self.archive.store).is_some_and(|store| store.lock.is_some())
            && self.archive.expires_at.is_none_or(|end| self.engine.clock.now() < end)
    }

    /// Returns whether any of the archive's files is missing, as happens once its removal has begun.
    pub(crate) async fn lacks_files(&self) -> Result<bool> {
        let present = self.list().await?.into_iter().filter(|object| !object.deleted);
        let present: BTreeSet<String> = present.map(|object| object.path).collect();
        let lacks = |name: &str| !present.contains(&self.path(name));
        Ok(lacks(MANIFEST) || self.manifest().await?.files.iter().any(|file| lacks(&file.name)))
    }
}
