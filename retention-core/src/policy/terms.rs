//! Extracts parts of a policy as they were written, so that a change to them can be detected.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use super::document::{Data, Node};
use super::{DatasetId, Policy};

fn child<'a>(node: &'a Node, key: &str) -> Option<&'a Node> {
    if let Data::Table(table) = &node.data { table.get(key) } else { None }
}

impl Policy {
    /// Returns each rule's canonical text, by id.
    pub(crate) fn rule_texts(&self) -> BTreeMap<&str, String> {
        let rules = match child(&self.document, "rules") {
            Some(Node { data: Data::List(rules), .. }) => rules.as_slice(),
            single => single.map(std::slice::from_ref).unwrap_or_default(),
        };
        let texts = rules.iter().filter_map(|rule| match &child(rule, "id")?.data {
            Data::Text(id) => Some((id.as_str(), rule.canonical())),
            _ => None,
        });
        texts.collect()
    }

    /// Returns a digest of everything that an approval of a dataset's records depends on.
    ///
    /// That is the calendar, the approval procedure, the stores, and the definitions and rules of the dataset, its
    /// ancestors and its descendants.
    pub(crate) fn terms(&self, dataset: DatasetId, procedure: &str) -> String {
        let model = &self.model;
        let is_in_family = |other: DatasetId| {
            model.lineage(other).any(|level| level == dataset)
                || model.lineage(dataset).any(|level| level == other)
        };
        // Only the database can say which table a `cascade` names, so one makes every dataset count.
        let cascades =
            model.datasets.iter_enumerated().any(|(id, other)| !other.cascade.is_empty() && is_in_family(id));
        let is_related = |other: DatasetId| cascades || is_in_family(other);
        let text = |path: &[&str]| {
            path.iter().try_fold(&*self.document, |node, key| child(node, key)).map(Node::canonical)
        };
        let mut parts = vec![
            text(&["time_zone"]),
            text(&["fiscal_year_end"]),
            text(&["approvals", procedure]),
            text(&["stores"]),
        ];
        for (_, related) in model.datasets.iter_enumerated().filter(|(id, _)| is_related(*id)) {
            parts.extend([Some(related.name.clone()), text(&["datasets", &related.name])]);
        }
        let mut texts = self.rule_texts();
        let rules = model.rules.iter().filter(|rule| rule.datasets.iter().copied().any(is_related));
        parts.extend(rules.map(|rule| texts.remove(rule.id.as_str())));
        HEXLOWER.encode(&Sha256::digest(serde_json::json!(parts).to_string()))
    }
}
