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

    pub(crate) fn shown_key(&self, book: &Rulebook) -> Vec<String> {
        book.shapes[self.dataset].shown(&self.key(book))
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
}
