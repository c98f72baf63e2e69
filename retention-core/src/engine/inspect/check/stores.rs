//! Warnings about the directories and buckets that a dataset uses.

use crate::base::{Problems, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::clocks;
use crate::engine::schema::Schema;
use crate::policy::DatasetId;

/// Warns about objects that were moved to a store that no dataset uses any more.
///
/// A dataset uses a second store only while a transition rule names it. If that rule is removed, no rule applies to
/// the objects that it moved.
pub(super) async fn check_stranded(
    engine: &Engine,
    schema: &Schema,
    dataset: DatasetId,
    warnings: &mut Problems,
) -> Result<()> {
    let (model, Some(source)) = (&engine.policy.model, schema.compiled.source(dataset)) else {
        return Ok(());
    };
    let others =
        model.stores.iter().filter(|store| !model.object_stores(dataset).contains(&store.name.as_str()));
    let others: Vec<&String> = others.map(|store| &store.name).collect();
    for name in others {
        let Ok(store) = engine.external.store(name) else { continue };
        let is_claimed =
            model.datasets.keys().any(|other| model.object_stores(other).contains(&name.as_str()));
        if !is_claimed && clocks::any_moved(engine, store, &source.folder).await? {
            let message = format!(
                "objects were moved to the store {}, which no rule names now, so no rule applies to them",
                quoted(name)
            );
            warnings.add(
                &model.datasets[dataset].place,
                message,
                "keep a transition rule to that store; its `when` may match nothing",
            );
        }
    }
    Ok(())
}
