//! Reading the records of one family that an action reaches, a page at a time.

use std::sync::Arc;

use super::{Extra, Pager, Piece, RootRecord, View, Walk};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::eval::LoadedRecord;
use crate::policy::Action;

/// Pages through the records that an action on one record affects. These are the record itself and, for deletion or
/// shredding, its descendants.
pub(crate) struct Members<'a> {
    top: Option<&'a RootRecord>,
    below: Option<Walk<'a>>,
}

impl<'a> Members<'a> {
    pub(crate) fn new(schema: &Schema, top: &'a RootRecord, action: Action) -> Self {
        let below = matches!(action, Action::Delete | Action::Shred)
            .then(|| Walk::new(schema, top, action, 4 * Pager::SIZE).members_only(schema));
        Members { top: Some(top), below }
    }

    /// Returns the next page of records, or `None` at the end. A page may be empty.
    pub(crate) async fn next(&mut self, view: &mut View<'_>) -> Result<Option<Vec<Arc<LoadedRecord>>>> {
        if let Some(top) = self.top.take() {
            return Ok(Some(view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect()));
        }
        let Some(walk) = self.below.as_mut().filter(|walk| !walk.is_finished()) else { return Ok(None) };
        let Piece::Descendants { dataset, records } = walk.step(view).await? else {
            return Ok(Some(Vec::new()));
        };
        records.chunks(1).for_each(|record| walk.split(view.schema(), dataset, record));
        Ok(Some(records))
    }
}
