//! Deciding which families in a [`CascadeGraph`] can be deleted, and in what order.
//!
//! No row is deleted while another refers to it, so the database never has anything to cascade.

use super::CascadeGraph;
use crate::base::Reason;
use crate::engine::schema::Schema;
use crate::eval::EvalContext;

/// The order in which to delete the members of a graph.
pub(crate) struct Order {
    /// For each family, whether it is deleted.
    pub(crate) goes: Vec<bool>,
    /// The references that must be set to NULL first because they form a cycle, as positions of reference and member.
    pub(crate) cuts: Vec<(usize, usize)>,
    /// For each member, the round in which it is deleted, or `None` if it is kept.
    pub(crate) rounds: Vec<Option<usize>>,
}

/// Sorts a graph topologically. Returns, for each node, the first round in which every node with an edge to it has been
/// removed.
///
/// A node gets no round if it `stays`, if it is in a cycle, or if it can be reached from such a node.
fn rounds(
    nodes: usize,
    edges: impl Iterator<Item = (usize, usize)>,
    stays: impl Fn(usize) -> bool,
) -> Vec<Option<usize>> {
    let mut targets = vec![Vec::new(); nodes];
    let mut waiting = vec![0usize; nodes];
    for (from, to) in edges {
        targets[from].push(to);
        waiting[to] += 1;
    }
    let mut rounds = vec![None; nodes];
    let mut ready: Vec<usize> = (0..nodes).filter(|&node| waiting[node] == 0).collect();
    let mut round = 0;
    while !ready.is_empty() {
        for node in std::mem::take(&mut ready).into_iter().filter(|&node| !stays(node)) {
            rounds[node] = Some(round);
            for &target in &targets[node] {
                waiting[target] -= 1;
                ready.extend((waiting[target] == 0).then_some(target));
            }
        }
        round += 1;
    }
    rounds
}

impl CascadeGraph {
    /// Decides which families are deleted and in what order. A family that is kept by a reference gets that as an
    /// obstacle.
    ///
    /// Families that refer to each other in a cycle are all kept. Deleting them when they happen to share a batch would
    /// make the outcome depend on the batch size.
    pub(crate) fn settle(&mut self, schema: &Schema, context: &EvalContext<'_>) -> Order {
        let cut = self.break_cycles(schema, context);
        let family = |member: usize| self.members[member].family;
        let between = || self.edges.iter().filter(|edge| family(edge.from) != family(edge.to));
        let stays = |root: usize| {
            self.families[root].obstacles.status(context.now).is_some()
                || context.is_held(&self.members[root].record)
        };
        let families =
            rounds(self.families.len(), between().map(|edge| (family(edge.from), family(edge.to))), stays);
        let goes: Vec<bool> = families.iter().map(Option::is_some).collect();

        let kept_by: Vec<(usize, usize)> =
            between().filter(|edge| !goes[family(edge.from)]).map(|edge| (edge.to, edge.reference)).collect();
        let cuts = self.edges.iter().zip(&cut).filter(|(edge, cut)| **cut && goes[family(edge.from)]);
        let cuts = cuts.map(|(edge, _)| (edge.reference, edge.from)).collect();
        let rounds = self.member_rounds(|edge| !cut[edge], |member| !goes[family(member)]);
        kept_by.into_iter().for_each(|(to, reference)| {
            self.block(schema, context, to, &schema.references[reference], false)
        });
        Order { goes, cuts, rounds }
    }

    /// Orders the members so that children come before their parents, and referrers before their targets. Only the
    /// edges that `counts` accepts are followed.
    fn member_rounds(
        &self,
        counts: impl Fn(usize) -> bool,
        stays: impl Fn(usize) -> bool,
    ) -> Vec<Option<usize>> {
        let to_parents =
            self.members.iter().enumerate().filter_map(|(child, member)| Some((child, member.parent?)));
        let references = self
            .edges
            .iter()
            .enumerate()
            .filter(|(index, _)| counts(*index))
            .map(|(_, edge)| (edge.from, edge.to));
        rounds(self.members.len(), to_parents.chain(references), stays)
    }

    /// Returns, for each edge, whether it must be set to NULL to break a cycle within a family. A family whose cycle
    /// cannot be broken is blocked.
    fn break_cycles(&mut self, schema: &Schema, context: &EvalContext<'_>) -> Vec<bool> {
        let inside: Vec<bool> = self
            .edges
            .iter()
            .map(|edge| self.members[edge.from].family == self.members[edge.to].family)
            .collect();
        if !inside.contains(&true) {
            return inside;
        }
        let before = self.member_rounds(|edge| inside[edge], |_| false);
        let cut: Vec<bool> = (self.edges.iter().zip(&inside))
            .map(|(edge, inside)| {
                *inside
                    && before[edge.from].is_none()
                    && !schema.references[edge.reference].nullable.is_empty()
            })
            .collect();
        let after = self.member_rounds(|edge| inside[edge] && !cut[edge], |_| false);
        for (family, _) in self.families.iter_mut().zip(after).filter(|(_, round)| round.is_none()) {
            family.obstacles.block(context, None, Reason::Circular);
        }
        cut
    }
}
