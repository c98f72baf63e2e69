//! Writing a policy in code. Each method sets the key of the same name in a policy file.

use super::document::{Data, Node, Table};
use super::{Literal, Policy};
use crate::base::{Place, PolicyError, Problem, quoted};

/// A policy in the making. It is validated as a whole by [`PolicyBuilder::build`].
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

/// A table being filled in. Setting a key twice is an error, as it is in TOML: letting the second
/// call win could drop a floor or a condition unnoticed.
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
        if let Data::List(items) =
            &mut self.table.entry(key.to_owned()).or_insert(Data::List(Vec::new()).into()).data
        {
            items.push(data.into());
        }
        self
    }

    fn absorb(&mut self, part: Draft) -> Data {
        self.repeated = self.repeated.take().or(part.repeated);
        Data::Table(part.table)
    }
}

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
mod dataset;
mod rule;
mod store;

impl PolicyBuilder {
    text_setters! {
        /// The IANA zone in which days, months and years are counted.
        time_zone => ["time_zone"];
        /// The heading of the schedule and of reports.
        title => ["title"];
        /// The last day of the fiscal year, as `MM-DD`.
        fiscal_year_end => ["fiscal_year_end"];
        /// The role needed to place and change holds.
        hold_role => ["holds", "role"];
        /// How long a released hold goes on protecting its records.
        hold_grace => ["holds", "grace"];
        /// The role needed to grant, deny, review and revoke exceptions.
        exception_role => ["exceptions", "role"];
        /// The longest that a temporary exception may last.
        longest_exception => ["exceptions", "longest"];
        /// The role needed to record and withdraw events.
        event_role => ["events", "role"];
        /// The role needed to activate a stored policy, and to switch disposal on and off.
        policy_role => ["policies", "role"];
        /// The role needed to prune the trail.
        audit_role => ["audit", "role"];
        /// The role needed to restore an archive.
        archive_role => ["archives", "role"];
        /// The role needed to handle subject requests.
        request_role => ["requests", "role"];
        /// The time within which a subject request is to be answered.
        request_deadline => ["requests", "deadline"];
        /// The role needed to read and handle legal requests.
        legal_role => ["legal", "role"];
        /// How long the trail's entries are kept.
        audit_keep_for => ["audit", "keep_for"];
        /// How long backups are kept, for the confirmation of an erasure.
        erasure_backups => ["erasure", "backups"];
    }

    list_setters! {
        /// Who else has copies, and must be told of an erasure.
        third_parties => ["erasure", "third_parties"];
    }

    /// Adds a procedure for approvals. Each stage is a role, and how many people who have it must approve.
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

    /// How long a procedure's requests wait for their decisions, and then to be carried out.
    pub fn approval_expires(self, name: &str, period: &str) -> Self {
        Self(self.0.set(&["approvals", name, "expires"], text(period)))
    }

    /// Adds a job that runs at the times of a cron expression, on these datasets or with none on all.
    pub fn job(self, name: &str, cron: &str, datasets: &[&str]) -> Self {
        let draft = self.0.set(&["jobs", name, "cron"], text(cron));
        Self(if datasets.is_empty() { draft } else { draft.set(&["jobs", name, "datasets"], list(datasets)) })
    }

    /// Gives a role to actors by name.
    pub fn role(self, role: &str, members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["roles", role], list(members)))
    }

    /// Adds a dataset.
    pub fn dataset(mut self, name: &str, dataset: DatasetBuilder) -> Self {
        let data = self.0.absorb(dataset.0);
        Self(self.0.set(&["datasets", name], data))
    }

    /// Adds a directory or a bucket.
    pub fn store(mut self, name: &str, store: StoreBuilder) -> Self {
        let data = self.0.absorb(store.0);
        Self(self.0.set(&["stores", name], data))
    }

    /// Adds a rule.
    pub fn rule(mut self, rule: RuleBuilder) -> Self {
        let data = self.0.absorb(rule.0);
        Self(self.0.push("rules", data))
    }

    /// Validates the policy.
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
