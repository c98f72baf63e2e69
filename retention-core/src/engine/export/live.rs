//! Exports the records that are still in their tables and stores.

use super::extent::Extent;
use super::package::{FILES, JsonList, RECORDS};
use super::{Exporter, Order};
use crate::base::{count_of, quoted};
use crate::engine::Result;
use crate::engine::external::Reading;
use crate::engine::load::linked_files;
use crate::engine::load::{SubjectWalk, count_orphans};
use crate::engine::write::handles::NamedStore;
use crate::eval::is_folder;
use crate::eval::{Ids, LoadedRecord, Reach};
use crate::store::Object;

impl<'a> Exporter<'a> {
    pub(super) async fn add_live(&mut self, extent: &Extent<'a>) -> Result<()> {
        let ids = Ids::of_people(self.order.people());
        let mut list = self.package.list(RECORDS, extent.name).await?;
        let mut walk = SubjectWalk::new(&self.order.schema.compiled, extent.dataset, &ids, Reach::Near);
        while let Some((view, records)) = walk.next(&extent.reader).await? {
            drop(view);
            for record in &records {
                self.add_record(extent, record, &mut list).await?;
            }
        }
        let Order { engine, schema, .. } = *self.order;
        let orphans = count_orphans(engine, schema, extent.dataset, &self.order.people()).await?;
        if orphans > 0 {
            let records = count_of(orphans, "record");
            self.export
                .omissions
                .push(format!("{records} of {} whose parent has been deleted", quoted(extent.name)));
        }
        self.export.records.insert(extent.name.to_owned(), list.count);
        self.package.close(list, extent.title()).await
    }

    /// Writes a record and copies its files, if the record belongs in the export.
    async fn add_record(
        &mut self,
        extent: &Extent<'a>,
        record: &LoadedRecord,
        list: &mut JsonList<'_>,
    ) -> Result<()> {
        if !self.admit(extent, record) {
            return Ok(());
        }
        list.push(&extent.fields(record)).await?;
        for file in extent.files(record) {
            let Some((store, paths)) = file else {
                self.unusable_paths += 1;
                continue;
            };
            let store = self.order.engine.external.store(&store)?;
            match paths.first().filter(|path| is_folder(path)) {
                Some(folder) => {
                    for file in linked_files::files_in(store, folder).await? {
                        match file.fault {
                            Some(_) => self.unusable_paths += 1,
                            None => self.add_file(store, &[file.path]).await?,
                        }
                    }
                }
                None => self.add_file(store, &paths).await?,
            }
        }
        Ok(())
    }

    /// Copies the first of these files that exists.
    async fn add_file(&mut self, store: NamedStore<'_>, paths: &[String]) -> Result<()> {
        let is_absent = |found: &_| matches!(found, Ok(None | Some(Object { deleted: true, .. })));
        match store.find(paths).await?.into_iter().find(|found| !is_absent(found)) {
            Some(Ok(Some(object))) => {
                let name = format!("{FILES}{}/{}", store.name, object.path);
                if !self.package.has(&name).await? {
                    self.package.copy(&name, &mut Reading::new(store, object, None)).await?;
                    self.export.files += 1;
                }
            }
            Some(Ok(None)) | None => {
                self.order.engine.external.probe_store(store.name).await?;
                self.missing_files += 1;
            }
            Some(Err(_)) => self.unusable_paths += 1,
        }
        Ok(())
    }
}
