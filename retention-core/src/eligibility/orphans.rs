//! What a child still says about a parent that the application has deleted.
//!
//! A hold on a user must go on covering the user's comments after the user's row has gone. The child's `via` columns
//! have the parent's key. All else about the missing ancestors is unknown, and what is unknown fits any hold.

use std::sync::Arc;

use super::{EqualId, Facts, HoldIndex, Rulebook};
use crate::Value;

impl HoldIndex {
    /// A copy of the record in which stand-ins take the place of its missing ancestors. `None` if none is missing.
    pub(super) fn with_missing_ancestors(&self, book: &Rulebook, facts: &Facts) -> Option<Facts> {
        let parent = match &facts.parent {
            Some(parent) => self.with_missing_ancestors(book, parent)?,
            None => self.missing_parent(book, facts)?,
        };
        Some(Facts {
            unknown: facts.unknown.clone(),
            equal_ids: facts.equal_ids.clone(),
            ..Facts::new(facts.dataset, facts.values.clone(), Some(Arc::new(parent)))
        })
    }

    fn missing_parent(&self, book: &Rulebook, child: &Facts) -> Option<Facts> {
        let dataset = book.shapes[child.dataset].parent?;
        let via = self.via(child.dataset);
        // A child with NULL there names no parent.
        if via.is_empty() || via.iter().any(|&column| child.values[column].is_null()) {
            return None;
        }
        let parent =
            self.stand_in(book, dataset, via.iter().map(|&column| child.values[column].clone()).collect());
        let in_parent = |equal: &EqualId| {
            let column = via.iter().position(|&own| own == equal.column)?;
            Some(EqualId { column, id: equal.id.clone() })
        };
        parent
            .equal_ids
            .get_or_init(|| child.equal_ids.get().into_iter().flatten().filter_map(in_parent).collect());
        Some(parent)
    }

    /// A record of which nothing is known but its key, if that is given.
    fn stand_in(&self, book: &Rulebook, dataset: usize, mut key: Vec<Value>) -> Facts {
        let width = self.columns(dataset).len();
        let unknown = (key.len()..width).collect();
        let parent =
            book.shapes[dataset].parent.map(|above| Arc::new(self.stand_in(book, above, Vec::new())));
        key.resize(width, Value::Null);
        Facts { unknown, ..Facts::new(dataset, key, parent) }
    }
}
