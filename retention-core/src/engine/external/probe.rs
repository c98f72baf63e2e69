//! Checks that the stores and the keyring are available, before a record that needs them is disposed of.

use std::collections::BTreeSet;

use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::schema::Schema;
use crate::policy::{Action, DatasetId};

/// Fails unless everything that these actions on a dataset may need is available: stores, keyring and table format.
pub(crate) async fn probe(
    engine: &Engine,
    schema: &Schema,
    dataset: DatasetId,
    actions: &[Action],
) -> Result<()> {
    let compiled = &schema.compiled;
    let model = &schema.compiled.policy.model;
    let mut stores: BTreeSet<&str> = model.object_stores(dataset).into_iter().collect();
    for &action in actions {
        for member in if action == Action::Delete { compiled.reach(dataset) } else { vec![dataset] } {
            let spec = &compiled.datasets[member];
            let rules = spec
                .clauses
                .iter()
                .map(|clause| compiled.rule(clause.rule))
                .filter(|rule| rule.schedules(action));
            for archive in rules.filter_map(|rule| rule.archive.as_ref()) {
                stores.insert(&archive.store.text);
                engine.external.format()?;
                model
                    .store(&archive.store.text)
                    .filter(|store| store.encrypt)
                    .map(|_| engine.external.keyring())
                    .transpose()?;
            }
            stores.extend(
                spec.files.iter().filter(|link| link.is_released_by(action)).map(|link| link.store.as_str()),
            );
        }
        (action == Action::Shred).then(|| engine.external.keyring()).transpose()?;
    }
    for name in stores {
        engine.external.probe_store(name).await?;
    }
    Ok(())
}
