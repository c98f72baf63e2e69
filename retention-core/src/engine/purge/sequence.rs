//! Works out, from the links between datasets, the order of a run and what a plan must remember.

use crate::engine::schema::Schema;
use crate::policy::{Action, ByDataset, DatasetId};

/// Returns the datasets in scan order: each after its children, and after the datasets that refer to its family or that it links to. If the
/// references form a cycle, there is no such order, and repeated passes make up for that.
pub(super) fn referrers_first(schema: &Schema) -> Vec<DatasetId> {
    let compiled = &schema.compiled;
    let earlier = |dataset: DatasetId| -> Vec<DatasetId> {
        let references =
            compiled.reach(dataset).into_iter().flat_map(|member| &schema.bound[member].referrers);
        let referrers = references.filter_map(|&reference| schema.references[reference].dataset);
        referrers
            .chain(compiled.datasets[dataset].links.iter().filter_map(|link| link.dataset))
            .flat_map(|referrer| compiled.lineage(referrer))
            .chain(compiled.datasets[dataset].children.iter().copied())
            .collect()
    };
    let mut order = Vec::new();
    let mut seen = ByDataset::from(vec![false; compiled.datasets.len()]);
    let mut stack: Vec<(DatasetId, bool)> =
        compiled.declared().rev().map(|dataset| (dataset, false)).collect();
    while let Some((dataset, expanded)) = stack.pop() {
        if expanded {
            order.push(dataset);
        } else if !std::mem::replace(&mut seen[dataset], true) {
            stack.push((dataset, true));
            stack.extend(earlier(dataset).into_iter().map(|other| (other, false)));
        }
    }
    order
}

/// Returns, for each dataset, whether a plan can read one of its records again after deleting it. A plan needs to
/// remember its deletions only for those datasets.
pub(super) fn revisited(schema: &Schema) -> ByDataset<bool> {
    let compiled = &schema.compiled;
    let mut revisited = ByDataset::from(vec![false; compiled.datasets.len()]);
    for root in compiled.datasets.keys().filter(|&dataset| compiled.datasets[dataset].parents.is_empty()) {
        let family = compiled.family(root);
        let linked = schema.references.iter().any(|reference| {
            let referrer = reference.dataset.filter(|&referrer| {
                reference.cascades || (compiled.can_delete(referrer) && compiled.can_delete(reference.target))
            });
            referrer.is_some_and(|referrer| family.contains(&referrer) || family.contains(&reference.target))
        });
        let again = linked
            || family.iter().any(|&member| is_linked_to(schema, member))
            || family[1..].iter().any(|&member| compiled.schedules(member, Action::Delete))
            || family.iter().any(|&member| compiled.can_change(member) && !stands_alone(schema, member));
        family.into_iter().for_each(|member| revisited[member] |= again);
    }
    revisited
}

/// Returns whether the deletion of a record in this dataset depends only on the record's own verdict.
pub(super) fn stands_alone(schema: &Schema, dataset: DatasetId) -> bool {
    let spec = &schema.compiled.datasets[dataset];
    spec.parents.is_empty()
        && spec.children.is_empty()
        && spec.links.is_empty()
        && schema.compiled.carriers(dataset) == [dataset]
        && schema.bound[dataset].referrers.is_empty()
        && !schema.compiled.may_need_approval(dataset)
        && schema
            .compiled
            .policy
            .model
            .object_stores(dataset)
            .iter()
            .all(|store| schema.compiled.links_into(store).next().is_none())
}

fn is_linked_to(schema: &Schema, dataset: DatasetId) -> bool {
    schema.compiled.datasets.iter().flat_map(|spec| &spec.links).any(|link| link.dataset == Some(dataset))
}
