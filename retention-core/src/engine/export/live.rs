//! Exporting the records that are in their tables and stores.

use super::package::{FILES, List, RECORDS};
use super::{Exporter, Extent};
use crate::eligibility::{Facts, Ids};
use crate::engine::Result;
use crate::engine::outside::Reading;
use crate::engine::read::Owned;

impl<'a> Exporter<'a> {
    pub(super) async fn add_live(&mut self, extent: &Extent<'a>) -> Result<()> {
        let (ids, mut list) =
            (Ids::new(&self.order.scope.subjects), self.package.list(RECORDS, extent.name).await?);
        let mut walk = Owned::new(&self.order.schema.book, extent.dataset, &ids);
        while let Some((view, records)) = walk.next(&extent.reader).await? {
            drop(view);
            for facts in &records {
                self.add_record(extent, facts, &mut list).await?;
            }
        }
        self.export.records.insert(extent.name.to_owned(), list.count);
        self.package.close(list).await
    }

    async fn add_record(&mut self, extent: &Extent<'a>, facts: &Facts, list: &mut List<'_>) -> Result<()> {
        if !self.admit(extent, facts) {
            return Ok(());
        }
        list.push(&extent.fields(facts)).await?;
        for file in extent.files(facts) {
            let Some((store, path)) = file else {
                self.unusable_paths += 1;
                continue;
            };
            let (name, store) = (format!("{FILES}{store}/{path}"), self.order.engine.outside.store(&store)?);
            match store.find(&[path]).await?.pop() {
                Some(Ok(Some(object))) if !object.deleted => {
                    if !self.package.has(&name).await? {
                        self.package.copy(&name, &mut Reading::new(store, object, None)).await?;
                        self.export.files += 1;
                    }
                }
                Some(Ok(_)) => {
                    store.store.probe().await.map_err(|error| store.failed(error))?;
                    self.missing_files += 1;
                }
                Some(Err(_)) | None => self.unusable_paths += 1,
            }
        }
        Ok(())
    }
}
