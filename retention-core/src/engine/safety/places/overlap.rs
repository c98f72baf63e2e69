//! Refuses stores that lie within each other, or that contain the policy, the database or a key file.

use crate::base::{Place, Problems, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;

/// Fails if two places overlap, or if a dataset of objects would include the policy, the database or a key.
///
/// An object must have only one name. Otherwise it could be deleted under one name while it is held under the other.
pub(crate) fn check_apart(engine: &Engine) -> Result<()> {
    let policy = &engine.policy;
    let external = &engine.external;
    let mut places: Vec<(String, String)> = external
        .stores()
        .map(|store| (store.location(), format!("the store {}", quoted(store.name))))
        .collect();
    places.extend(
        external.keyring().iter().filter_map(|keyring| Some((keyring.location()?, "the keyring".to_owned()))),
    );
    places.sort();
    let mut problems = Problems::default();
    for pair in places.windows(2).filter(|pair| pair[1].0.starts_with(&pair[0].0)) {
        let remedy = "keep them apart; datasets can share one store by their prefixes";
        problems.add(&Place::default(), format!("{} lies within {}", pair[1].1, pair[0].1), remedy);
    }
    for path in external.protected.iter().map(|path| path.as_path()).chain(policy.directory()) {
        let Ok(real) = path.canonicalize() else { continue };
        let location = format!("file://{}/", real.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/"));
        for (id, dataset) in policy.model.datasets.iter_enumerated() {
            let Some(source) = &dataset.source else { continue };
            let mut stores =
                policy.model.object_stores(id).into_iter().filter_map(|name| external.store(name).ok());
            if stores.any(|store| location.starts_with(&(store.location() + &source.folder))) {
                let message = format!(
                    "its objects would include {}, where the policy, the database or a key is",
                    quoted(&path.to_string_lossy())
                );
                problems.add(&dataset.place, message, "give it a folder of its own");
            }
        }
    }
    Ok(problems.or_ok(())?)
}
