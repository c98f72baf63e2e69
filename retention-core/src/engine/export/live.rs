//! Exporting the records that are in their tables and stores.

use super::package::{FILES, List, RECORDS};
use super::{Exporter, Extent};
use crate::Key;
use crate::eligibility::{Belonging, Facts};
use crate::engine::Result;
use crate::engine::outside::Reading;
use crate::engine::read::{Extra, Reader};
use crate::store::{Access, Join, Paging};

impl<'a> Exporter<'a> {
    /// Walks down to the dataset from the one that has its subjects, depth first, one short transaction for each page.
    pub(super) async fn add_live(&mut self, extent: &Extent<'a>) -> Result<()> {
        let book = &self.order.schema.book;
        let Some((top, subject)) = book.owner(extent.dataset) else { return Ok(()) };
        let (filter, mut list) =
            (self.owners.filter(subject), self.package.list(RECORDS, extent.name).await?);
        let mut pages = vec![(top, Vec::new(), None)];
        while let Some((dataset, parents, after)) = pages.pop() {
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let mut view = extent.reader.open(Access::Read).await?;
            let (mut records, next) = if dataset == top {
                view.scan(top, &filter, paging, Extra::None).await?
            } else {
                let (rows, next) = view.children(dataset, &parents, paging).await?;
                (view.records(dataset, rows.into_iter().map(|(_, row)| row).collect()).await?, next)
            };
            drop(view);
            pages.extend(next.map(|next| (dataset, parents, Some(next))));
            let below =
                book.lineage(extent.dataset).find(|&level| book.shapes[level].parent == Some(dataset));
            if let Some(child) = below {
                records.retain(|facts| self.owners.subject(facts) != Belonging::Outside);
                let keys: Vec<Key> = records.iter().map(|facts| facts.key(book)).collect();
                pages.extend(keys.chunks(Join::MOST_KEYS).rev().map(|keys| (child, keys.to_vec(), None)));
                continue;
            }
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
