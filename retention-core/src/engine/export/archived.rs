//! Exports the records that are in archives.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::Exporter;
use super::extent::Extent;
use super::package::{ARCHIVED, FILES};
use crate::base::{quoted, quoted_list};
use crate::engine::Result;
use crate::engine::external::snapshot::is_named;
use crate::engine::external::{Folder, RecordSnapshot};
use crate::engine::load::{Extra, View};
use crate::engine::registers::ARCHIVES;
use crate::eval::{LoadedRecord, is_folder};
use crate::model::Archive;
use crate::store::Access;

impl<'a> Exporter<'a> {
    pub(super) async fn add_archives(&mut self) -> Result<()> {
        let engine = self.order.engine;
        let compiled = &self.order.schema.compiled;
        let archives = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
        for archive in &archives {
            if archive.aggregate || !archive.is_extant() {
                continue;
            }
            // Without a dataset, nothing says which of a table's columns are secret, so the table cannot be exported.
            for table in archive.records.keys().filter(|table| compiled.by_table(table).is_none()) {
                self.omit(
                    archive,
                    &format!("has records of {}, which is no longer in the policy", quoted(table)),
                );
            }
            if self
                .order
                .extents
                .iter()
                .any(|extent| archive.records.contains_key(&compiled.datasets[extent.dataset].table))
            {
                self.add_archive(archive).await?;
            }
        }
        Ok(())
    }

    fn omit(&mut self, archive: &Archive, what: &str) {
        self.export.omissions.push(format!("archive {} {what}", archive.id));
    }

    async fn add_archive(&mut self, archive: &Archive) -> Result<()> {
        let folder = Folder::of(self.order.engine, archive)?;
        let read = async { Result::Ok((folder.read_records().await?, folder.copies().await?)) };
        let (snapshot, copies) = match read.await {
            Err(error) if error.store_kind().is_some() => {
                self.omit(archive, "could not be read");
                return Ok(());
            }
            read => read?,
        };
        let mut wanted = BTreeSet::new();
        let before = self.export.archived.clone();
        for extent in &self.order.extents {
            wanted.append(&mut self.add_rows(archive, &snapshot, extent).await?);
        }
        let compiled = &self.order.schema.compiled;
        let is_linked = |store: &str| {
            compiled
                .links_into(store)
                .any(|(dataset, _)| archive.records.contains_key(&compiled.datasets[dataset].table))
        };
        if let Some((store, ..)) =
            copies.iter().find(|(store, ..)| !is_linked(store)).filter(|_| before != self.export.archived)
        {
            self.omit(
                archive,
                &format!(
                    "has files from the store {}, to which the policy no longer links its records",
                    quoted(store)
                ),
            );
        }
        let places = |file: &Option<(String, Vec<String>)>| -> Vec<(String, String)> {
            file.iter()
                .flat_map(|(store, paths)| paths.iter().map(|path| (store.clone(), path.clone())))
                .collect()
        };
        let named: BTreeSet<(String, String)> = wanted.iter().flat_map(places).collect();
        let mut copied = BTreeSet::new();
        for (store, path, file) in copies {
            let name = format!("{ARCHIVED}{}/{FILES}{store}/{path}", archive.id);
            let place = (store, path);
            if is_named(&named, &place.0, &place.1) && copied.insert(place) {
                let mut copy = folder.open(&file.name).await?;
                self.package.copy(&name, &mut copy).await?;
                folder.confirm(&file.name, &copy, &file.sha256)?;
                self.export.files += 1;
            }
        }
        self.missing_files += wanted
            .iter()
            .filter(|file| !places(file).iter().any(|place| copied.contains(place) || is_folder(&place.1)))
            .count() as u64;
        Ok(())
    }

    /// Returns, for each archived record, whether its owner has changed to or from one of the subjects since it was
    /// archived. That can happen if the ancestor that names the owner stayed in the database.
    async fn reassigned(
        &self,
        view: &mut View<'_>,
        snapshot: &RecordSnapshot,
        records: &[Arc<LoadedRecord>],
    ) -> Result<Vec<bool>> {
        let compiled = &self.order.schema.compiled;
        let mut live = HashMap::default();
        for (owner, keys) in snapshot.staying_owners(compiled, records) {
            for record in view.fetch(owner, &keys, Extra::None).await? {
                live.insert((owner, record.key(compiled)), self.owners.subject(&record));
            }
        }
        let differs = |record: &Arc<LoadedRecord>| {
            compiled
                .owning_record(record)
                .and_then(|owner| live.get(&(owner.dataset, owner.key(compiled))))
                .is_some_and(|now| *now != self.owners.subject(record))
        };
        Ok(records.iter().map(differs).collect())
    }

    /// Exports one dataset's rows from an archive, and returns the files that those rows link to.
    async fn add_rows(
        &mut self,
        archive: &Archive,
        snapshot: &RecordSnapshot,
        extent: &Extent<'a>,
    ) -> Result<BTreeSet<Option<(String, Vec<String>)>>> {
        let table = &self.order.schema.bound[extent.dataset].table;
        let mut files = BTreeSet::new();
        let Some(part_index) = snapshot.parts.iter().position(|part| part.whole && part.table == table.name)
        else {
            return Ok(files);
        };
        let mut view = extent.reader.open(Access::Read).await?;
        let part = &snapshot.parts[part_index];
        let mut records = Vec::new();
        let all: Vec<_> = (0..part.parents.len())
            .filter_map(|row| snapshot.record(&view, extent.dataset, (part_index, row)))
            .collect();
        view.compare_ids(&all).await?;
        let reassigned = self.reassigned(&mut view, snapshot, &all).await?;
        for (record, is_reassigned) in all.into_iter().zip(reassigned) {
            if is_reassigned {
                *self.unknown.entry(extent.name).or_default() += 1;
            } else if self.admit(extent, &record) {
                records.push(record);
            }
        }
        drop(view);
        if records.is_empty() {
            return Ok(files);
        }
        let mut list = self.package.list(&format!("{ARCHIVED}{}/", archive.id), extent.name).await?;
        for record in &records {
            let mut fields = extent.fields(record);
            fields.retain(|(name, _)| !part.secret.iter().any(|secret| secret == name));
            list.push(&fields).await?;
            files.extend(extent.files(record));
        }
        *self.export.archived.entry(extent.name.to_owned()).or_default() += list.count;
        self.package.close(list, &format!("{} (archived)", extent.title())).await?;
        // A column that the table no longer has is not exported, because it may be a secret column under its old
        // name.
        let is_lost = |name: &&String| {
            table.columns.iter().all(|column| column.name != **name) && !part.secret.contains(name)
        };
        let lost: Vec<&String> =
            part.sheet.columns.iter().map(|column| &column.name).filter(is_lost).collect();
        if !lost.is_empty() && self.order.scope.datasets.get(extent.name).is_some_and(Option::is_none) {
            self.omit(
                archive,
                &format!(
                    "has the columns {}, which {} no longer has",
                    quoted_list(lost),
                    quoted(extent.name)
                ),
            );
        }
        Ok(files)
    }
}
