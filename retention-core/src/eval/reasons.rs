//! Collecting the reasons for a verdict.

use crate::base::Reason;

/// Collects reasons, or skips building them when it is off. A run evaluates millions of records and needs reasons for
/// only a few.
#[derive(Debug)]
pub(crate) struct ReasonCollector(Option<Vec<Reason>>);

impl ReasonCollector {
    pub(crate) fn off() -> ReasonCollector {
        ReasonCollector(None)
    }

    pub(crate) fn on() -> ReasonCollector {
        ReasonCollector(Some(Vec::new()))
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
