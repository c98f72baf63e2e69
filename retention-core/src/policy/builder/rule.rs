//! The keys of a rule.

use super::{Draft, list, literal, text};
use crate::base::{Count, Rounding};
use crate::policy::document::Data;
use crate::policy::{Action, Literal, RuleBuilder, Test};

impl RuleBuilder {
    /// A rule with the id that verdicts and evidence will name.
    pub fn new(id: &str) -> Self {
        Self(Draft::default().set(&["id"], text(id)))
    }

    text_setters! {
        /// Applies the rule to the dataset of this name, or to those that match this glob.
        dataset => ["dataset"];
        /// Applies the rule to every dataset of this class.
        class => ["class"];
        /// The column that starts the clock.
        from => ["from"];
        /// The floor: a period, or `forever`.
        keep_for => ["keep_for"];
        /// When the action is due: a period, or `immediately`.
        after => ["after"];
        /// The legal basis, for the evidence.
        basis => ["basis"];
        /// The recorded event that starts the clock.
        from_event => ["from", "event"];
        /// The procedure by which the disposal must be approved.
        approval => ["approval"];
        /// The store or storage class that a transition moves objects to.
        to => ["to"];
        /// The store that gets a verified copy before the action.
        archive => ["archive"];
        /// What people call it, for the schedule.
        title => ["title"];
        /// How long that copy is kept.
        archive_for => ["archive_for"];
        /// The column whose values `keep` counts apart.
        keep_per => ["keep", "per"];
    }

    list_setters! {
        /// Applies the rule to several datasets, by name or glob.
        datasets => ["dataset"];
        /// Starts the clock at the latest of these columns, once all are set.
        from_latest => ["from", "latest"];
        /// Starts the clock at the earliest of these columns that is set.
        from_earliest => ["from", "earliest"];
        /// Starts the clock at the first of these columns that is set.
        from_first_set => ["from", "first_set"];
        /// The tenants that it is limited to.
        tenants => ["tenant"];
        /// Makes the archive an aggregate, which counts the values of these columns.
        aggregate_by => ["aggregate", "by"];
    }

    /// Keeps this many of the newest records, or of the newest in each day, week, month or year.
    pub fn keep(self, count: Count, records: u32) -> Self {
        Self(self.0.set(&["keep", count.name()], Data::Int(records.into())))
    }

    /// Makes the archive an aggregate, with the mean of a column under this name.
    pub fn aggregate_mean(self, name: &str, column: &str) -> Self {
        Self(self.0.set(&["aggregate", "mean", name], text(column)))
    }

    /// Makes the archive an aggregate, with the mean days from one time column to another under this name.
    pub fn aggregate_mean_days(self, name: &str, from: &str, to: &str) -> Self {
        Self(
            self.0
                .set(&["aggregate", "mean", name, "from"], text(from))
                .set(&["aggregate", "mean", name, "to"], text(to)),
        )
    }

    /// Has an erasure make this rule's copy too, and leave the person in it.
    pub fn archive_on_erasure(self) -> Self {
        Self(self.0.set(&["archive_on_erasure"], Data::Bool(true)))
    }

    /// Lets a record leave for an archive under this rule's floor, which then binds the copy.
    pub fn allow_archive(self) -> Self {
        Self(self.0.push("allow", text("archive")))
    }

    /// Makes its minimum one that later policies may only lengthen.
    pub fn locked(self) -> Self {
        Self(self.0.set(&["locked"], Data::Bool(true)))
    }

    /// Adds a condition. All of a rule's conditions must hold.
    pub fn when(self, column: &str, test: Test) -> Self {
        let any_of = |values: Vec<Literal>| {
            Data::List(values.into_iter().map(|value| literal(value).into()).collect())
        };
        let (operator, operand) = match test {
            Test::Is(values) => return Self(self.0.set(&["when", column], any_of(values))),
            Test::Not(values) => ("not", any_of(values)),
            Test::Gt(value) => ("gt", literal(value)),
            Test::Ge(value) => ("ge", literal(value)),
            Test::Lt(value) => ("lt", literal(value)),
            Test::Le(value) => ("le", literal(value)),
            Test::IsNull(flag) => ("is_null", Data::Bool(flag)),
        };
        Self(self.0.set(&["when", column, operator], operand))
    }

    /// Starts the clock at the end of the day, month, quarter or year.
    pub fn round_to(self, rounding: Rounding) -> Self {
        Self(self.0.set(&["round_to"], text(rounding.name())))
    }

    /// Lets an action through this rule's floor.
    pub fn allow(self, action: Action) -> Self {
        Self(self.0.push("allow", text(action.name())))
    }

    /// What is done when `after` comes. The default is to delete.
    pub fn action(self, action: Action) -> Self {
        Self(self.0.set(&["action"], text(action.name())))
    }

    /// Among the matching rules for an action, only those of the highest priority count.
    pub fn priority(self, priority: i64) -> Self {
        Self(self.0.set(&["priority"], Data::Int(priority)))
    }
}
