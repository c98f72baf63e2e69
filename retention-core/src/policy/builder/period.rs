//! The keys of a period that is read from a column.

use super::{Draft, literals, text};
use crate::policy::{Literal, PeriodUnit};

/// A period whose length each record gives, for a [`RuleBuilder`](super::RuleBuilder).
///
/// ```
/// use retention_core::policy::{DatasetBuilder, PeriodBuilder, PeriodUnit, Policy, RuleBuilder};
///
/// let chosen = PeriodBuilder::new("keep_days", PeriodUnit::Days).if_null("1 year").min("7 days").forever([0]);
/// let rule = RuleBuilder::new("own").dataset("posts").from("at").after_column(chosen);
/// assert!(Policy::builder().dataset("posts", DatasetBuilder::new()).rule(rule).build().is_ok());
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct PeriodBuilder(pub(super) Draft);

impl PeriodBuilder {
    /// Starts a period that is the number in this column, in this unit.
    pub fn new(column: &str, unit: PeriodUnit) -> Self {
        Self(Draft::default().set(&["column"], text(column)).set(&["unit"], text(unit.name())))
    }

    text_setters! {
        /// Sets the period of a record whose column is NULL. Without it, such a record waits.
        if_null => ["default"];
        /// Sets the shortest that the period can be.
        min => ["min"];
        /// Sets the longest that the period can be.
        max => ["max"];
    }

    /// Lists the values that mean "no limit".
    pub fn forever(self, values: impl IntoIterator<Item = impl Into<Literal>>) -> Self {
        Self(self.0.set(&["forever"], literals(values)))
    }
}
