//! The JSON Schema is maintained separately from the policy reader. This test checks that both have the same keys.

use std::collections::BTreeSet;

use crate::policy::{Policy, dataset, job, read, rule};

#[test]
fn the_schema_has_exactly_the_keys_that_are_read() {
    let schema: serde_json::Value = serde_json::from_str(Policy::JSON_SCHEMA).unwrap();
    let tables = [
        ("", read::KEYS),
        ("/definitions/dataset", dataset::KEYS),
        ("/definitions/rule", rule::KEYS),
        ("/properties/jobs/additionalProperties", job::KEYS),
    ];
    for (pointer, keys) in tables {
        let known = schema.pointer(pointer).unwrap()["properties"].as_object().unwrap();
        assert_eq!(
            known.keys().map(String::as_str).collect::<BTreeSet<_>>(),
            keys.iter().copied().collect(),
            "{pointer}"
        );
    }
}
