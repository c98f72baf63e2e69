//! Keeps a trigger from taking a record out of a hold, by changing a column that `side_effects` allows it to change.

use crate::base::{ErrorKind, StoreError, quoted};
use crate::engine::Result;
use crate::engine::load::View;
use crate::engine::schema::may_follow;
use crate::policy::DatasetId;

/// Fails if a hold or an exception tests a column that the dataset's triggers may change.
///
/// A hold must never be refused, so it is the writes to this dataset that stop for as long as the hold lasts.
pub(crate) fn check(view: &View<'_>, dataset: DatasetId) -> Result<()> {
    let schema = view.schema();
    let compiled = &schema.compiled;
    for effect in schema.target(dataset).column_effects {
        let Some(changed) = compiled.by_table(&effect.table.name) else { continue };
        let name = &compiled.datasets[changed].name;
        for (keeper, scope) in view.holds.scopes().filter(|(_, scope)| scope.dataset.as_ref() == Some(name)) {
            let mut tested = scope.when.iter().map(|(column, _)| column);
            if let Some(column) = tested.find(|column| may_follow(&effect.table, column, &effect.columns)) {
                let message = format!(
                    "{keeper} tests {} of {}, which the triggers of {} may change; \
                     replace it with one that names its records in another way, or wait until it ends",
                    quoted(column),
                    quoted(name),
                    quoted(&compiled.datasets[dataset].name)
                );
                return Err(StoreError::new(ErrorKind::Denied, message).into());
            }
        }
    }
    Ok(())
}
