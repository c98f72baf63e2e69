//! Updates rows and verifies the result. Disposals and corrections share this code.

use data_encoding::HEXLOWER;

use super::cleared::Permit;
use super::handles::Tx;
use crate::base::secret::random;
use crate::base::{Error, ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::load::{View, check_width};
use crate::engine::registers::documents;
use crate::engine::schema::Schema;
use crate::policy::DatasetId;
use crate::store::{Row, State, Update};

/// Tells the triggers of a dataset with `announce` that the engine is the one writing.
#[must_use]
pub(super) struct Notice(Option<String>);

impl Notice {
    /// Applications' triggers look for a document of this kind.
    const KIND: &'static str = "disposing";

    pub(super) async fn post(tx: &mut Tx, schema: &Schema, dataset: DatasetId) -> Result<Notice> {
        if !schema.compiled.policy.model.datasets.get(dataset).is_some_and(|declared| declared.announce) {
            return Ok(Notice(None));
        }
        // No other transaction ever sees it, and its id is new so that workers do not wait for each other.
        let id = HEXLOWER.encode(&random::<8>()?);
        documents::put(tx, Notice::KIND, &id, false, &()).await?;
        Ok(Notice(Some(id)))
    }

    pub(super) async fn withdraw(self, tx: &mut Tx) -> Result<()> {
        let Some(id) = self.0 else { return Ok(()) };
        Ok(tx.remove_document(Notice::KIND, &id).await?)
    }
}

/// Updates rows and reads them back, because a trigger or a column's type can undo or alter a write.
///
/// `is_stored` is given the index of each row and its stored values, and returns whether they are as intended.
pub(super) async fn update(
    view: &mut View<'_>,
    permit: &Permit,
    dataset: DatasetId,
    columns: &[String],
    rows: &[(Key, Row)],
    is_stored: impl Fn(usize, &[Value]) -> bool,
) -> Result<()> {
    let target = view.schema().target(dataset);
    view.tx.update(permit, target, Update { columns, rows }).await?;
    let keys: Vec<Key> = rows.iter().map(|(key, _)| key.clone()).collect();
    let stored = view.tx.fetch(target, &keys, &[target.key, columns].concat()).await?;
    check_width(&stored, target.key.len() + columns.len())?;
    let stored: foldhash::HashMap<&[Value], &[Value]> =
        stored.iter().map(|row| row.split_at(target.key.len())).collect();
    if keys
        .iter()
        .enumerate()
        .all(|(row, key)| stored.get(key.parts()).is_some_and(|values| is_stored(row, values)))
    {
        return Ok(());
    }
    Err(update_not_stored())
}

pub(super) fn update_not_stored() -> Error {
    let message =
        "the row does not hold the new values after the update; a trigger or a column's type changed them";
    StoreError::new(ErrorKind::Rejected, message).into()
}
