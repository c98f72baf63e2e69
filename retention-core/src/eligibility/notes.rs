//! Collecting the reasons for a verdict.

use crate::reason::Reason;

/// Collects reasons when they are wanted. A run judges millions of records and wants few.
#[derive(Debug)]
pub(crate) struct Notes(Option<Vec<Reason>>);

impl Notes {
    pub(crate) fn off() -> Notes {
        Notes(None)
    }

    pub(crate) fn on() -> Notes {
        Notes(Some(Vec::new()))
    }

    pub(super) fn add(&mut self, reason: impl FnOnce() -> Reason) {
        if let Some(reasons) = &mut self.0 {
            reasons.push(reason());
        }
    }

    pub(crate) fn into_vec(self) -> Vec<Reason> {
        self.0.unwrap_or_default()
    }
}
