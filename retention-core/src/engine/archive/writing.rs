//! Writes an archive. It is sealed once its records have been disposed of, or removed again if they were not.

use data_encoding::HEXLOWER;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::batch::digest;
use super::{ArchiveBatch, sheet, summary};
use crate::audit;
use crate::audit::Event;
use crate::base::secret::random;
use crate::base::{Actor, ArchiveId, Error, ErrorKind, StoreError, Value, finite};
use crate::engine::context::Engine;
use crate::engine::external::folder::{FORMAT, LOG, MANIFEST};
use crate::engine::external::{Folder, Reading, RecordSnapshot, Writing};
use crate::engine::load::View;
use crate::engine::registers::ARCHIVES;
use crate::engine::schema::Schema;
use crate::engine::write::expiry;
use crate::engine::{Result, write};
use crate::model::{Archive, ArchiveState, Content, Manifest, ManifestFile};
use crate::store::ColumnKind::{Integer, Text};
use crate::store::{ARCHIVE_FOLDER, Access, EntryQuery, Object, Sheet, Trail};

/// Escapes and shortens a name, so that every store accepts it as one segment of a path.
pub(crate) fn segment(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    let mut escaped = String::new();
    for piece in name.chars().map(|c| utf8_percent_encode(c.encode_utf8(&mut [0; 4]), ESCAPED).to_string()) {
        if escaped.len() + piece.len() > 120 {
            break;
        }
        escaped += &piece;
    }
    escaped
}

pub(super) fn new_folder(id: ArchiveId, dataset: &str, tenant: Option<&str>, year: i32) -> Result<String> {
    let tenant = tenant.map(|tenant| format!("tenant={}/", segment(tenant))).unwrap_or_default();
    // A database that is restored from a backup gives out the same ids again.
    let unique = HEXLOWER.encode(&random::<6>()?);
    Ok(format!("{ARCHIVE_FOLDER}/{}/{tenant}year={year}/{id}-{unique}/", segment(dataset)))
}

/// Adds an archive to the register before any of its files exists, so that a crash cannot leave untracked files.
pub(crate) async fn begin(view: &mut View<'_>, batch: &ArchiveBatch, actor: &Actor) -> Result<Archive> {
    let compiled = &view.schema().compiled;
    let label = &batch.label;
    let rule = compiled.rule(label.rule);
    let dataset = compiled.datasets[label.dataset].name.clone();
    let archival = rule
        .archive
        .as_ref()
        .ok_or_else(|| Error::damaged("records were collected for a rule that has no `archive`"))?;
    view.tx.head().await?;
    let id = ARCHIVES.next_id(&mut view.tx).await?;
    let whole = batch.snapshot.parts.iter().filter(|part| part.whole);
    let archive = Archive {
        id,
        state: ArchiveState::Writing,
        store: archival.store.text.clone(),
        folder: new_folder(id, &dataset, label.tenant.as_deref(), label.year)?,
        dataset,
        rule: rule.id.clone(),
        tenant: label.tenant.clone(),
        year: label.year,
        trigger_dates: batch.trigger_dates,
        records: whole.map(|part| (part.table.clone(), part.parents.len() as u64)).collect(),
        files: batch.files.values().flatten().count() as u64,
        bytes: 0,
        aggregate: archival.aggregate.is_some(),
        encrypted: compiled.policy.model.store(&archival.store.text).is_some_and(|store| store.encrypt),
        created_at: view.now.holds,
        created_by: actor.name().to_owned(),
        expires_at: finite(expiry(view, archival, view.now.holds)),
        manifest: String::new(),
        entry: None,
        log: None,
        sealed: false,
        replaces: None,
        replaced_by: None,
    };
    ARCHIVES.put(&mut view.tx, &archive).await?;
    Ok(archive)
}

/// Writes the files, and reads each back. Returns the archive with its size and the hash of its manifest.
pub(crate) async fn write(
    engine: &Engine,
    schema: &Schema,
    archive: &Archive,
    batch: ArchiveBatch,
) -> Result<Archive> {
    let folder = Folder::of(engine, archive)?;
    let mut files = Vec::new();
    folder.probe().await?;
    let aggregate = schema
        .compiled
        .rule(batch.label.rule)
        .archive
        .as_ref()
        .and_then(|archive| archive.aggregate.as_ref());
    match aggregate {
        Some(aggregate) => {
            for part in batch.snapshot.parts.iter().filter(|part| part.whole) {
                let summary = summary::summarise(schema, batch.label.dataset, aggregate, part);
                files.push(folder.put_sheet("summary", summary, Content::Summary).await?);
            }
        }
        None => files = folder.put_records(batch.snapshot).await?,
    }
    let mut links = Vec::new();
    for ((store, path), object) in batch.files {
        let copy = match object {
            Some(object) => Some(folder.put_file(links.len(), &store, object).await?),
            None => None,
        };
        links.push((store, path, copy));
    }
    folder.put_manifest(files, links).await
}

/// The original store and path of a linked file, and its copy in the archive. A missing file has no copy.
pub(super) type Link = (String, String, Option<ManifestFile>);

impl Folder<'_> {
    pub(super) async fn put_records(&self, snapshot: RecordSnapshot) -> Result<Vec<ManifestFile>> {
        let mut files = Vec::new();
        let mut parents = Vec::new();
        for (position, part) in snapshot.parts.into_iter().enumerate() {
            let links = part.parents.iter().enumerate().filter_map(|(row, parent)| {
                parent.map(|(parent_part, parent_row)| [position, row, parent_part, parent_row])
            });
            parents.extend(links.map(|link| link.map(|number| Value::Int(number as i64)).to_vec()));
            let name = format!(
                "{}/{position}-{}",
                if part.whole { "tables" } else { "ancestors" },
                segment(&part.table)
            );
            let types = part
                .sheet
                .columns
                .iter()
                .map(|column| (column.name.clone(), column.declared.clone()))
                .collect();
            let content = Content::Rows {
                table: part.table,
                key: part.key,
                via: part.via,
                secret: part.secret,
                types,
                count: part.parents.len() as u64,
                whole: part.whole,
            };
            files.push(self.put_sheet(&name, part.sheet, content).await?);
        }
        if !parents.is_empty() {
            let columns = ["table", "row", "parent_table", "parent_row"].map(|name| (name, Integer));
            files.push(self.put_sheet("parents", sheet(columns, parents), Content::Parents).await?);
        }
        Ok(files)
    }

    /// Writes the list of linked files and the manifest. Returns the archive with its size and the manifest's hash.
    pub(super) async fn put_manifest(
        &self,
        mut files: Vec<ManifestFile>,
        links: Vec<Link>,
    ) -> Result<Archive> {
        let mut paths = Vec::new();
        for (store, path, copy) in links {
            paths.push(vec![store.into(), path.into(), copy.as_ref().map(|file| file.name.as_str()).into()]);
            files.extend(copy);
        }
        if !paths.is_empty() {
            files.push(
                self.put_sheet(
                    "paths",
                    sheet([("store", Text), ("path", Text), ("file", Text)], paths),
                    Content::Paths,
                )
                .await?,
            );
        }
        let Archive {
            id,
            dataset,
            rule,
            tenant,
            records,
            trigger_dates,
            created_at,
            created_by,
            replaces,
            ..
        } = self.archive.clone();
        let format = FORMAT.to_owned();
        let policy = self.engine.policy.hash().to_owned();
        let bytes = files.iter().map(|file| file.bytes).sum::<u64>();
        let copies = files.iter().filter(|file| file.content == Content::File).count();
        let manifest = Manifest {
            format,
            id,
            replaces,
            dataset,
            rule,
            policy,
            tenant,
            records,
            trigger_dates,
            created_at,
            created_by,
            files,
        };
        let (size, manifest) =
            self.put(MANIFEST, &serde_json::to_vec_pretty(&manifest).map_err(Error::damaged)?).await?;
        self.read(MANIFEST, &manifest).await?;
        self.probe().await?;
        Ok(Archive { bytes: bytes + size, files: copies as u64, manifest, ..self.archive.clone() })
    }

    pub(super) fn file_name(&self, number: usize) -> String {
        self.stored_name(&format!("files/{number}"))
    }

    fn stored_name(&self, name: &str) -> String {
        format!("{name}{}", if self.archive.encrypted { ".enc" } else { "" })
    }

    async fn put_sheet(&self, stem: &str, sheet: Sheet, content: Content) -> Result<ManifestFile> {
        let format = self.engine.external.format()?;
        let written = digest(&sheet.rows);
        let name = self.stored_name(&format!("{stem}.{}", format.extension()));
        let (bytes, sha256) = self.put(&name, &format.encode(sheet).await?).await?;
        let file = ManifestFile { name, bytes, sha256, content };
        if digest(&self.sheet(&file).await?.rows) != written {
            return Err(self.damaged(&file.name, "reads back with other values than were written"));
        }
        Ok(file)
    }

    async fn put_file(&self, number: usize, store: &str, object: Object) -> Result<ManifestFile> {
        let name = self.file_name(number);
        let mut source = Reading::new(self.engine.external.store(store)?, object, None);
        let mut writing = self.create(&name).await?;
        // A rejection splits the batch, so an unreadable file stops the disposal of its own row only.
        let unreadable = |error: Error| {
            StoreError::new(ErrorKind::Rejected, format!("its file cannot be archived: {error}"))
        };
        while let Some(piece) = source.next().await.map_err(unreadable)? {
            writing.write(&piece).await?;
        }
        self.finish_file(name, writing, &source.stored_hash()).await
    }

    /// Finishes a file and reads it back. It fails unless the content has the hash `content`.
    pub(super) async fn finish_file(
        &self,
        name: String,
        writing: Writing<'_>,
        content: &str,
    ) -> Result<ManifestFile> {
        let (bytes, sha256) = writing.finish().await?;
        let mut copy = self.open(&name).await?;
        if copy.read_to_end(None).await? != content {
            return Err(self.damaged(&name, "reads back with other content than was written"));
        }
        self.confirm(&name, &copy, &sha256)?;
        Ok(ManifestFile { name, bytes, sha256, content: Content::File })
    }
}

/// Adds the deletion log to an archive that has been listed, and locks its files. It is safe to repeat.
///
/// The files are locked last, because the archive must stay removable until its records have been disposed of.
pub(crate) async fn seal(engine: &Engine, archive: &Archive) -> Result<()> {
    let folder = Folder::of(engine, archive)?;
    folder.probe().await?;
    let hash = match folder.store.find_one(&folder.path(LOG)).await? {
        Some(object) => Reading::new(folder.store, object, None).read_to_end(None).await?,
        None => folder.put(LOG, format!("{:#}", log(engine, archive).await?).as_bytes()).await?.1,
    };
    if engine.policy.model.store(&archive.store).is_some_and(|store| store.lock.is_some()) {
        for object in folder.list().await? {
            folder.store.protect(&object.path, archive.expires_at).await?;
        }
    }
    let mut tx = engine.store.begin(Access::Dispose).await?;
    tx.head().await?;
    if let Some(current) = ARCHIVES.find(&mut tx, archive.id).await? {
        // The first hash is kept, so that a log that has been changed since then still fails verification.
        let log = current.log.clone().or(Some(hash));
        let sealed = current.expires_at == archive.expires_at;
        ARCHIVES.put(&mut tx, &Archive { log, sealed, ..current }).await?;
    }
    Ok(tx.commit().await?)
}

/// Builds the deletion log: the audit entries for the disposals that were committed together with this archive.
async fn log(engine: &Engine, archive: &Archive) -> Result<serde_json::Value> {
    let mut entries = Vec::new();
    let mut after = archive.entry.unwrap_or(1).saturating_sub(1);
    'pages: loop {
        let page = engine
            .store
            .begin(Access::Read)
            .await?
            .entries(EntryQuery { after: Some(after), about: None })
            .await?;
        let Some(last) = page.last() else { break };
        after = last.seq;
        for stored in page {
            let entry = audit::trusted(&stored)?;
            match &entry.event {
                Event::Disposal(disposal) if disposal.archives.contains(&archive.id) => {
                    entries.push(json!({ "seq": stored.seq, "hash": stored.hash, "entry": stored.body }));
                }
                // A transaction's disposal entries directly follow its archive entries.
                Event::Disposal(_) => {}
                Event::ArchiveCreated { .. } if entries.is_empty() => {}
                _ => break 'pages,
            }
        }
    }
    Ok(json!({ "format": "retention-deletion-log-1", "archive": archive.id, "entries": entries }))
}

/// Abandons an archive that this worker began. See [`write::abandon_archive`].
///
/// If this worker stalled for over a day, another worker may have removed the archive from the register. Any files
/// written since then would be untracked, so the archive is first added to the register again.
pub(crate) async fn abandon_own(engine: &Engine, archive: &Archive) -> Result<()> {
    let mut tx = engine.store.begin(Access::Dispose).await?;
    tx.head().await?;
    if ARCHIVES.find(&mut tx, archive.id).await?.is_none() {
        ARCHIVES.put(&mut tx, archive).await?;
    }
    tx.commit().await?;
    write::abandon_archive(engine, archive.id, true).await
}
