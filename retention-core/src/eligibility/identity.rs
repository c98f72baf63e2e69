//! Which record it is, and whether that can be told.

use super::facts::Facts;
use super::{Rulebook, Shape};
use crate::time::Unreadable;
use crate::{Key, Value};

impl Facts {
    pub(crate) fn key_parts(&self, book: &Rulebook) -> &[Value] {
        &self.values[..book.shapes[self.dataset].key_len]
    }

    pub(crate) fn key(&self, book: &Rulebook) -> Key {
        Key::of(self.key_parts(book))
    }

    /// What makes it unsafe to act on this record at all, with the column at fault.
    pub(super) fn defect<'a>(&self, shape: &'a Shape) -> Option<(&'a str, Unreadable)> {
        if let Some(position) = self.values[..shape.key_len].iter().position(Value::is_null) {
            return Some((&shape.columns[position], Unreadable::NullKey));
        }
        self.flaw
            .zip(shape.via.first().or(shape.columns.first()))
            .map(|(cause, column)| (column.as_str(), cause))
    }

    /// Whether all is known that says which record it is, and whose.
    pub(super) fn is_identified(&self, book: &Rulebook) -> bool {
        self.lineage().all(|level| {
            let shape = &book.shapes[level.dataset];
            let identifies = |index: &usize| {
                *index < shape.key_len
                    || shape.subjects.iter().chain(&shape.tenant).any(|slot| slot.index == *index)
            };
            !level.unknown.iter().any(identifies)
        })
    }
}
