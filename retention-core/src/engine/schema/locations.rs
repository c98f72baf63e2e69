//! Describes where a dataset's records keep content outside the database.
//!
//! If a policy drops one of these locations, another dataset's rule could destroy the content there, and bypass the
//! first dataset's holds and locked rules.

use serde::{Deserialize, Serialize};

use super::Schema;
use crate::policy::DatasetId;

/// A folder of objects, a column of linked files, or a column of encryption keys.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ContentLocation {
    /// The store's `url`, or `None` for the keyring.
    place: Option<String>,
    /// The prefix of the paths, or of the keys' names.
    prefix: String,
    /// The column that has the paths or names. It is `None` for a dataset of objects.
    column: Option<String>,
}

impl ContentLocation {
    pub(crate) fn all(schema: &Schema, dataset: DatasetId) -> Vec<ContentLocation> {
        let model = &schema.compiled.policy.model;
        let spec = &schema.compiled.datasets[dataset];
        let location = |store: Option<&str>, prefix: &str, column: Option<&String>| ContentLocation {
            place: store.and_then(|name| model.store(name)).map(|store| store.url.clone()),
            prefix: prefix.to_owned(),
            column: column.cloned(),
        };
        let mut locations = Vec::new();
        if let Some(source) = schema.compiled.source(dataset) {
            locations.extend(
                model
                    .object_stores(dataset)
                    .into_iter()
                    .map(|store| location(Some(store), &source.folder, None)),
            );
        }
        locations
            .extend(spec.files.iter().map(|link| location(Some(&link.store), "", Some(&link.column.name))));
        locations.extend(spec.shred.iter().map(|key| location(None, &key.prefix, Some(&key.column.name))));
        locations
    }

    /// Returns whether any dataset of the policy can reach the same content.
    pub(crate) fn is_in_reach(&self, schema: &Schema) -> bool {
        let mut all = schema.compiled.declared().flat_map(|dataset| ContentLocation::all(schema, dataset));
        all.any(|other| {
            other.place == self.place
                && (other.prefix.starts_with(&self.prefix) || self.prefix.starts_with(&other.prefix))
        })
    }

    /// Returns whether `new` covers everything that this location did. If `table` no longer has the column, the
    /// column is assumed to have been renamed.
    pub(crate) fn is_now(&self, new: &ContentLocation, table: &str, schema: &Schema) -> bool {
        self.place == new.place
            && match (&self.column, &new.column) {
                (None, None) => self.prefix.starts_with(&new.prefix),
                (Some(old), Some(column)) => {
                    let is_renamed =
                        || schema.catalog.table(table).is_none_or(|table| table.spell(old).is_none());
                    self.prefix == new.prefix && (old == column || is_renamed())
                }
                _ => false,
            }
    }
}
