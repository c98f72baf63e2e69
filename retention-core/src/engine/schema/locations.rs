//! Where outside the database a dataset's records have their content. A policy that loses one of these could
//! let another dataset's rule destroy that content, past the first one's holds and locks.

use serde::{Deserialize, Serialize};

use super::Schema;
use crate::policy::DatasetId;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ContentLocation {
    /// The store's `url`, or `None` for the keyring.
    place: Option<String>,
    /// What the paths, or the names of the keys, start with.
    prefix: String,
    /// The column that has them. Objects that are records have none.
    column: Option<String>,
}

impl ContentLocation {
    pub(crate) fn all(schema: &Schema, dataset: DatasetId) -> Vec<ContentLocation> {
        let model = &schema.compiled.policy.model;
        let spec = &schema.compiled.datasets[dataset];
        let tie = |store: Option<&str>, prefix: &str, column: Option<&String>| ContentLocation {
            place: store.and_then(|name| model.store(name)).map(|store| store.url.clone()),
            prefix: prefix.to_owned(),
            column: column.cloned(),
        };
        let mut ties = Vec::new();
        if let Some(source) = schema.compiled.source(dataset) {
            ties.extend(model.tiers(dataset).into_iter().map(|store| tie(Some(store), &source.folder, None)));
        }
        ties.extend(spec.files.iter().map(|link| tie(Some(&link.store), "", Some(&link.column.name))));
        ties.extend(spec.shred.iter().map(|key| tie(None, &key.prefix, Some(&key.column.name))));
        ties
    }

    /// Whether any dataset of the policy can reach the same content.
    pub(crate) fn is_in_reach(&self, schema: &Schema) -> bool {
        let mut all = schema.compiled.declared().flat_map(|dataset| ContentLocation::all(schema, dataset));
        all.any(|other| {
            other.place == self.place
                && (other.prefix.starts_with(&self.prefix) || self.prefix.starts_with(&other.prefix))
        })
    }

    /// Whether `new` covers all that this did. A column that `table` no longer has is taken to have been renamed.
    pub(crate) fn is_now(&self, new: &ContentLocation, table: &str, schema: &Schema) -> bool {
        self.place == new.place
            && match (&self.column, &new.column) {
                (None, None) => self.prefix.starts_with(&new.prefix),
                (Some(old), Some(column)) => {
                    let is_renamed =
                        || schema.catalog.table(table).is_none_or(|table| table.column(old).is_none());
                    self.prefix == new.prefix && (old == column || is_renamed())
                }
                _ => false,
            }
    }
}
