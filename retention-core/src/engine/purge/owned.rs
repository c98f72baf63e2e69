//! Finds the records of a dataset with `owned_by` whose last owner has gone.

use super::queue::Queue;
use super::scan::DatasetScan;
use crate::base::Key;
use crate::engine::Result;
use crate::engine::load::{Extra, Pager};
use crate::policy::Action;
use crate::store::{Access, Filter, Scan};

impl DatasetScan<'_, '_> {
    /// Hands those records to batches. It is for a dataset with no rule of its own, and loads only the records that an
    /// owner has let go of.
    pub(super) async fn scan_for_released(&mut self) -> Result<()> {
        let reader = self.run.reader;
        let target = reader.schema.target(self.dataset);
        self.executor.probe(reader, self.dataset, &[Action::Delete]).await?;
        let mut queue = Queue::default();
        let mut pager = Pager::default();
        while self.may_go_on()
            && let Some(paging) = pager.page()
        {
            let mut view = reader.open(Access::Read).await?;
            let page = view
                .tx
                .scan(Scan { table: target.table, columns: target.key, filter: &Filter::All, paging })
                .await?;
            let released = view.released(self.dataset, page.rows.into_iter().map(Key::new).collect()).await?;
            let keys: Vec<Key> = released.into_iter().map(|(key, _)| key).collect();
            let mut records = view.fetch(self.dataset, &keys, Extra::None).await?;
            self.keep_to_tenant(&mut records);
            let eligible = self.run.selection.eligible_for_deletion(&view, records, &mut self.tally);
            drop(view);
            for (record, _) in eligible {
                let key = record.key(&reader.schema.compiled);
                if let Some(keys) = queue.add(None, key, record.footprint(), self.sizer.size()) {
                    self.dispose(keys).await;
                }
            }
            pager.advance(page.next);
        }
        self.dispose_of_rest(queue).await;
        Ok(())
    }
}
