//! What the links between datasets mean for the order of a run.

use crate::Action;
use crate::engine::Schema;

/// The datasets, each after its children and after those that refer to its family. Where references
/// run in a circle, repeated passes make up for the order.
pub(super) fn referrers_first(schema: &Schema) -> Vec<usize> {
    let book = &schema.book;
    let earlier = |dataset: usize| -> Vec<usize> {
        let references = book.family(dataset).into_iter().flat_map(|member| &schema.bound[member].referrers);
        let referrers = references.filter_map(|&reference| schema.references[reference].dataset);
        referrers
            .flat_map(|referrer| book.lineage(referrer))
            .chain(book.shapes[dataset].children.iter().copied())
            .collect()
    };
    let mut order = Vec::new();
    let mut seen = vec![false; book.shapes.len()];
    let mut stack: Vec<(usize, bool)> = (0..book.declared()).rev().map(|dataset| (dataset, false)).collect();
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

/// For each dataset, whether a plan can come across one of its records again after deleting it.
/// Only those cost a plan any memory.
pub(super) fn revisited(schema: &Schema) -> Vec<bool> {
    let book = &schema.book;
    let mut revisited = vec![false; book.shapes.len()];
    for root in (0..book.shapes.len()).filter(|&dataset| book.shapes[dataset].parent.is_none()) {
        let family = book.family(root);
        let linked = schema.references.iter().any(|reference| {
            let referrer = reference
                .dataset
                .filter(|&referrer| book.can_delete(referrer) && book.can_delete(reference.target));
            referrer.is_some_and(|referrer| family.contains(&referrer) || family.contains(&reference.target))
        });
        let again = linked
            || family[1..].iter().any(|&member| book.schedules(member, Action::Delete))
            || family.iter().any(|&member| book.can_change(member) && !stands_alone(schema, member));
        family.into_iter().for_each(|member| revisited[member] = again);
    }
    revisited
}

/// Whether a record's own verdict is all that decides its deletion.
pub(super) fn stands_alone(schema: &Schema, dataset: usize) -> bool {
    let shape = &schema.book.shapes[dataset];
    shape.parent.is_none()
        && shape.children.is_empty()
        && schema.bound[dataset].referrers.is_empty()
        && !schema.book.may_need_approval(dataset)
        && schema
            .book
            .policy
            .model
            .tiers(dataset)
            .iter()
            .all(|store| schema.book.links_into(store).next().is_none())
}
