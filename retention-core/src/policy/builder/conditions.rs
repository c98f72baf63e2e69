//! The conditions of a `when`.

use super::{Draft, literal, literals, text};
use crate::policy::document::Data;
use crate::policy::{Operator, Test};

/// Conditions that a record must all meet. Pass one or more to [`RuleBuilder::when_any`](super::RuleBuilder::when_any).
///
/// ```
/// use retention_core::policy::{Conditions, DatasetBuilder, LinkBuilder, Operator, Policy, RuleBuilder};
///
/// let posts = DatasetBuilder::new().link("pins", LinkBuilder::new("pins").on("id", "post_id"));
/// let unpinned = Conditions::new().exists("pins", false);
/// let expired = Conditions::new().compare_with_now("expires_at", Operator::Lt);
/// let rule = RuleBuilder::new("old").dataset("posts").when_any([unpinned, expired]).from("at").after("1 year");
/// let policy = Policy::builder().dataset("posts", posts).rule(rule).build()?;
/// assert_eq!(policy.schedule().datasets[0].rules[0].applies_to, "Where pins has no row; or expires_at has passed");
/// # Ok::<(), retention_core::PolicyError>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Conditions(Draft);

impl Conditions {
    /// Starts with no condition.
    pub fn new() -> Self {
        Self::default()
    }

    /// Tests a column's value.
    pub fn test(self, column: &str, test: Test) -> Self {
        Self(self.0.test(&[column], test))
    }

    /// Asks whether one of the dataset's links has a row.
    pub fn exists(self, link: &str, exists: bool) -> Self {
        Self(self.0.set(&[link, "exists"], Data::Bool(exists)))
    }

    /// Compares a column with another.
    pub fn compare(self, column: &str, operator: Operator, other: &str) -> Self {
        Self(self.0.set(&[column, operator.name(), "column"], text(other)))
    }

    /// Compares a time with the time of the run. The operator must ask for an order.
    pub fn compare_with_now(self, column: &str, operator: Operator) -> Self {
        // An equality would be read as a test for the word, so it is written in a form that is refused.
        if operator.is_order() {
            Self(self.0.set(&[column, operator.name()], text("now")))
        } else {
            self.compare_with_ago(column, operator, "now")
        }
    }

    /// Compares a time with the time a period before the run. The operator must ask for an order.
    pub fn compare_with_ago(self, column: &str, operator: Operator, period: &str) -> Self {
        Self(self.0.set(&[column, operator.name(), "ago"], text(period)))
    }
}

impl Draft {
    /// Sets the test of the column at `path`.
    pub(super) fn test(self, path: &[&str], test: Test) -> Self {
        let (operator, operand) = match test {
            Test::Is(values) => return self.set(path, literals(values)),
            Test::Not(values) => ("not", literals(values)),
            Test::Gt(value) => ("gt", literal(value)),
            Test::Ge(value) => ("ge", literal(value)),
            Test::Lt(value) => ("lt", literal(value)),
            Test::Le(value) => ("le", literal(value)),
            Test::IsNull(flag) => ("is_null", Data::Bool(flag)),
        };
        self.set(&[path, &[operator]].concat(), operand)
    }

    pub(super) fn when_any(mut self, alternatives: impl IntoIterator<Item = Conditions>) -> Self {
        let alternatives =
            alternatives.into_iter().map(|conditions| self.absorb(conditions.0).into()).collect();
        self.set(&["when"], Data::List(alternatives))
    }
}
