//! Writing a policy in code. Each method sets the key of the same name in a policy file.

use super::document::{Data, Node, Table};
use super::{Action, Anonymize, Literal, OnErasure, Place, Policy, PolicyError, Problem, Test};
use crate::text::quoted;
use crate::time::{Rounding, TimeUnit};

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
        Literal::Float(number) => Data::Float(number),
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

impl PolicyBuilder {
    text_setters! {
        /// The IANA zone in which days, months and years are counted.
        time_zone => ["time_zone"];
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
        /// How long the trail's entries are kept.
        audit_keep_for => ["audit", "keep_for"];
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

    /// Gives a role to actors by name.
    pub fn role(self, role: &str, members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["roles", role], list(members)))
    }

    /// Adds a dataset.
    pub fn dataset(mut self, name: &str, dataset: DatasetBuilder) -> Self {
        let data = self.0.absorb(dataset.0);
        Self(self.0.set(&["datasets", name], data))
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

impl DatasetBuilder {
    /// A dataset whose table has its name and whose key is the primary key.
    pub fn new() -> Self {
        Self::default()
    }

    text_setters! {
        /// The table, when it is not named like the dataset.
        table => ["table"];
        /// The column that names the person whose record it is.
        subject => ["subject"];
        /// The column that names the tenant.
        tenant => ["tenant"];
        /// The column that a hold's date range goes by.
        dated_by => ["dated_by"];
        /// The application's own hold column.
        hold_flag => ["hold_flag"];
        /// The column that a soft delete sets to the time.
        soft_delete => ["soft_delete"];
        /// A label by which rules can select the dataset.
        class => ["class"];
        /// The custodian.
        owner => ["owner"];
    }

    list_setters! {
        /// The key columns, when they are not the primary key.
        key => ["key"];
        /// More columns that name people whom a hold can be about.
        also_about => ["also_about"];
        /// References, as `table.column`, that may be set to NULL so that a record can go.
        detach => ["detach"];
        /// Columns that hold secrets.
        secret => ["secret"];
        /// Tables outside the policy whose rows this table's triggers may change or delete.
        side_effects => ["side_effects"];
    }

    /// Says that the key is personal data, so that the evidence holds only its keyed digest.
    pub fn personal_key(self) -> Self {
        Self(self.0.set(&["personal_key"], Data::Bool(true)))
    }

    /// Says whether a partition whose records are all due may be dropped whole. By default it may.
    pub fn drop_partitions(self, drop: bool) -> Self {
        Self(self.0.set(&["drop_partitions"], Data::Bool(drop)))
    }

    /// Makes this a child of `dataset`; the columns in `via` match the parent's key.
    pub fn parent(self, dataset: &str, via: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["parent", "dataset"], text(dataset)).set(&["parent", "via"], list(via)))
    }

    /// Says what the numbers in a time column count.
    pub fn time_unit(self, column: &str, unit: TimeUnit) -> Self {
        Self(self.0.set(&["times", column], text(unit.name())))
    }

    /// Says in which IANA zone a column's times are written.
    pub fn time_zone(self, column: &str, zone: &str) -> Self {
        Self(self.0.set(&["times", column, "zone"], text(zone)))
    }

    /// Says that a column declared as numeric holds its times as text.
    pub fn time_as_text(self, column: &str) -> Self {
        Self(self.0.set(&["times", column], text("text")))
    }

    /// Says what anonymising does to a column.
    pub fn anonymize(self, column: &str, how: Anonymize) -> Self {
        Self(match how {
            Anonymize::Null => self.0.set(&["anonymize", column], text("null")),
            Anonymize::Redact => self.0.set(&["anonymize", column], text("redact")),
            Anonymize::Pseudonym => self.0.set(&["anonymize", column], text("pseudonym")),
            Anonymize::Value(value) => self.0.set(&["anonymize", column, "value"], literal(value)),
        })
    }

    /// Declares what erasure should do to the dataset's records.
    pub fn on_erasure(self, what: OnErasure) -> Self {
        Self(self.0.set(&["on_erasure"], text(what.name())))
    }

    /// Refuses a run that would dispose of more records than this.
    pub fn limit_count(self, count: u32) -> Self {
        Self(self.0.set(&["limit", "count"], Data::Int(count.into())))
    }

    /// Refuses a run that would dispose of more than this fraction of the records.
    pub fn limit_share(self, share: f64) -> Self {
        Self(self.0.set(&["limit", "share"], Data::Float(share)))
    }
}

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
