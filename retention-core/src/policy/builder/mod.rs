//! Builds a policy in code. Each method sets the policy file's key of the same name.

use super::Anonymize;
use super::document::{Data, Node, Table};
use super::{Literal, Policy};
use crate::base::{Place, PolicyError, Problem, quoted};

/// A builder for a [`Policy`]. [`PolicyBuilder::build`] validates the policy as a whole.
///
/// ```
/// use retention_core::{DatasetBuilder, Policy, RuleBuilder, Test};
///
/// let policy = Policy::builder()
///     .dataset("logs", DatasetBuilder::new().subject("user_id"))
///     .rule(RuleBuilder::new("logs").dataset("logs").from("at").after("90 days"))
///     .rule(RuleBuilder::new("errors").dataset("logs").when("level", Test::is("error")).from("at").after("180 days"))
///     .build()?;
/// assert_eq!(policy.rules().count(), 2);
/// # Ok::<(), retention_core::PolicyError>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct PolicyBuilder(Draft);

/// One dataset for a [`PolicyBuilder`].
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct DatasetBuilder(Draft);

/// One rule for a [`PolicyBuilder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct RuleBuilder(Draft);

/// One directory or bucket for a [`PolicyBuilder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct StoreBuilder(Draft);

/// A table being filled in.
///
/// Setting a key twice is an error, as it is in TOML. If the second call won, a minimum retention period or a condition
/// could be dropped unnoticed.
#[derive(Debug, Clone, Default)]
struct Draft {
    table: Table,
    repeated: Option<Problem>,
}

impl Draft {
    fn set(mut self, path: &[&str], data: Data) -> Self {
        if !insert(&mut self.table, path, data) {
            let message = format!("{} is set twice", quoted(&path.join(".")));
            self.repeated = Some(Place::default().problem(message, "set it once"));
        }
        self
    }

    fn push(mut self, key: &str, data: Data) -> Self {
        match &mut self.table.entry(key.to_owned()).or_insert(Data::List(Vec::new()).into()).data {
            Data::List(items) => items.push(data.into()),
            _ => return self.set(&[key], data),
        }
        self
    }

    /// Sets a nested builder's table at `path`.
    fn nest(mut self, path: &[&str], part: Draft) -> Self {
        let data = self.absorb(part);
        self.set(path, data)
    }

    fn anonymize(self, column: &str, how: Anonymize) -> Self {
        match how {
            Anonymize::Null => self.set(&["anonymize", column], text("null")),
            Anonymize::Redact => self.set(&["anonymize", column], text("redact")),
            Anonymize::Pseudonym => self.set(&["anonymize", column], text("pseudonym")),
            Anonymize::Now => self.set(&["anonymize", column], text("now")),
            Anonymize::MaskIp => self.set(&["anonymize", column], text("mask_ip")),
            Anonymize::Value(value) => self.set(&["anonymize", column, "value"], literal(value)),
            Anonymize::RoundTo(unit) => self.set(&["anonymize", column, "round_to"], text(unit.name())),
            Anonymize::Template(template) => {
                self.set(&["anonymize", column, "template"], Data::Text(template))
            }
        }
    }

    /// Returns a nested builder's table, and takes over its error if it had set a key twice.
    fn absorb(&mut self, part: Draft) -> Data {
        self.repeated = self.repeated.take().or(part.repeated);
        Data::Table(part.table)
    }
}

/// Sets the value at `path`, and creates the tables on the way. Returns `false` if something was already set there.
fn insert(table: &mut Table, path: &[&str], data: Data) -> bool {
    match path {
        [] => false,
        [key] => table.insert((*key).to_owned(), data.into()).is_none(),
        [key, rest @ ..] => {
            match &mut table.entry((*key).to_owned()).or_insert(Data::Table(Table::new()).into()).data {
                Data::Table(inner) => insert(inner, rest, data),
                _ => false,
            }
        }
    }
}

fn text(value: &str) -> Data {
    Data::Text(value.to_owned())
}

fn list(values: impl IntoIterator<Item = impl AsRef<str>>) -> Data {
    Data::List(values.into_iter().map(|value| text(value.as_ref()).into()).collect())
}

fn literal(value: Literal) -> Data {
    match value {
        Literal::Bool(flag) => Data::Bool(flag),
        Literal::Int(number) => Data::Int(number),
        Literal::Real(number) => Data::Float(number),
        Literal::Text(text) => Data::Text(text),
    }
}

fn literals(values: impl IntoIterator<Item = impl Into<Literal>>) -> Data {
    Data::List(values.into_iter().map(|value| literal(value.into()).into()).collect())
}

macro_rules! text_setters {
    ($($(#[$doc:meta])* $name:ident => $path:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(self, value: impl AsRef<str>) -> Self {
            Self(self.0.set(&$path, text(value.as_ref())))
        }
    )*};
}

macro_rules! list_setters {
    ($($(#[$doc:meta])* $name:ident => $path:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(self, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
            Self(self.0.set(&$path, list(values)))
        }
    )*};
}

// These come after the macros, which they use.
mod conditions;
mod dataset;
mod link;
mod people;
mod period;
mod rule;
mod store;
mod times;

pub use conditions::Conditions;
pub use link::LinkBuilder;
pub use people::{PersonBuilder, ServiceBuilder};
pub use period::PeriodBuilder;

impl PolicyBuilder {
    text_setters! {
        /// Sets the IANA time zone in which days, months and years are counted.
        time_zone => ["time_zone"];
        /// Sets the heading of the schedule and of reports.
        title => ["title"];
        /// Sets the last day of the fiscal year, as `MM-DD`.
        fiscal_year_end => ["fiscal_year_end"];
        /// Sets the role needed to place and change holds.
        hold_role => ["holds", "role"];
        /// Sets how long a released hold continues to protect its records.
        hold_grace => ["holds", "grace"];
        /// Sets the role needed to grant, deny, review and revoke exceptions.
        exception_role => ["exceptions", "role"];
        /// Sets the longest time that a temporary exception may last.
        longest_exception => ["exceptions", "longest"];
        /// Sets the role needed to record and withdraw events.
        event_role => ["events", "role"];
        /// Sets the role needed to activate a stored policy, and to switch disposal on and off.
        policy_role => ["policies", "role"];
        /// Sets the role needed to prune the audit trail.
        audit_role => ["audit", "role"];
        /// Sets the role needed to restore an archive.
        archive_role => ["archives", "role"];
        /// Sets the role needed to handle subject requests.
        request_role => ["requests", "role"];
        /// Sets the time within which a subject request must be answered.
        request_deadline => ["requests", "deadline"];
        /// Sets the role needed to read and handle legal requests.
        legal_role => ["legal", "role"];
        /// Sets how long the audit trail's entries are kept.
        audit_keep_for => ["audit", "keep_for"];
        /// States how long your backups are kept. The confirmation of an erasure mentions this period.
        erasure_backups => ["erasure", "backups"];
    }

    list_setters! {
        /// Lists the third parties that have copies of the data and must be told of an erasure.
        third_parties => ["erasure", "third_parties"];
    }

    /// Adds an approval procedure. Each stage is a role, and the number of people with that role who must approve.
    pub fn approval<'a>(self, name: &str, stages: impl IntoIterator<Item = (&'a str, u32)>) -> Self {
        let stage = |(role, count): (&str, u32)| {
            let keys = [
                ("role".to_owned(), text(role).into()),
                ("count".to_owned(), Data::Int(count.into()).into()),
            ];
            Node::from(Data::Table(keys.into()))
        };
        Self(self.0.set(&["approvals", name, "stages"], Data::List(stages.into_iter().map(stage).collect())))
    }

    /// Sets how long a procedure's requests may wait for a decision, or to be carried out, before they expire.
    pub fn approval_expires(self, name: &str, period: &str) -> Self {
        Self(self.0.set(&["approvals", name, "expires"], text(period)))
    }

    /// Adds a job that runs on a cron schedule. If `datasets` is empty, the job runs on every dataset.
    pub fn job(self, name: &str, cron: &str, datasets: &[&str]) -> Self {
        let draft = self.0.set(&["jobs", name, "cron"], text(cron));
        Self(if datasets.is_empty() { draft } else { draft.set(&["jobs", name, "datasets"], list(datasets)) })
    }

    /// Gives a role to actors by name.
    pub fn role(self, role: &str, members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["roles", role], list(members)))
    }

    /// Adds a dataset.
    pub fn dataset(self, name: &str, dataset: DatasetBuilder) -> Self {
        Self(self.0.nest(&["datasets", name], dataset.0))
    }

    /// Says why a table, or each table that matches a glob, is outside the policy.
    pub fn ignore(self, table: &str, reason: &str) -> Self {
        Self(self.0.set(&["ignore", table], text(reason)))
    }

    /// Adds a directory or a bucket.
    pub fn store(self, name: &str, store: StoreBuilder) -> Self {
        Self(self.0.nest(&["stores", name], store.0))
    }

    /// Adds a rule.
    pub fn rule(mut self, rule: RuleBuilder) -> Self {
        let data = self.0.absorb(rule.0);
        Self(self.0.push("rules", data))
    }

    /// Validates the policy and returns it.
    ///
    /// # Errors
    /// Lists every problem found, each with its key and a remedy.
    pub fn build(self) -> Result<Policy, PolicyError> {
        let draft = self.0.set(&["version"], Data::Int(1));
        match draft.repeated {
            Some(problem) => Err(problem.into()),
            None => Policy::from_document(Node::from(Data::Table(draft.table))),
        }
    }
}
