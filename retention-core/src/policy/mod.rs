//! The policy: what the data is, and how long each kind of record is kept.
//!
//! TOML, serde and the builder all produce one untyped tree, and one reader turns that tree into
//! the model. No source can therefore say something that another would have refused.

mod archival;
mod builder;
mod condition;
mod consistency;
mod counts;
mod dataset;
mod dataset_id;
mod document;
mod erasure;
mod external;
mod field;
mod job;
mod keep_for;
mod limits;
mod lint;
mod pattern;
mod people;
mod procedure;
mod read;
mod rule;
mod schedule;
#[cfg(test)]
mod schema_tests;
mod selection;
mod storage;
mod terms;
mod toml_source;
mod turns;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

use crate::base::time::{Calendar, Moment, TimeFormat, Written};
use crate::base::{Error, ErrorCode, Period, text, time};
use document::Node;

pub use crate::base::PolicyError;
pub(crate) use archival::{Aggregate, Archival, Mean};
pub use builder::{DatasetBuilder, PolicyBuilder, RuleBuilder, StoreBuilder};
pub(crate) use condition::{ColumnPath, Condition};
pub use condition::{Literal, Test};
pub(crate) use counts::Keep;
pub use dataset::Anonymize;
pub(crate) use dataset::Dataset;
pub(crate) use dataset_id::{ByDataset, DatasetId};
pub use erasure::OnErasure;
pub(crate) use erasure::{Aftermath, Treatment, Turn};
pub(crate) use external::CLASSES;
pub(crate) use field::Name;
pub(crate) use job::Job;
pub(crate) use keep_for::KeepFor;
pub(crate) use pattern::Pattern;
pub use procedure::{Approver, Stage};
pub(crate) use procedure::{Needs, Procedure};
pub use rule::Action;
pub(crate) use rule::{After, Pick, Rule};
pub use schedule::{Schedule, ScheduledDataset, ScheduledRule};
pub use storage::StoreSettings;
pub(crate) use storage::{FileLink, KeyColumn, Source};

/// A valid retention policy. It is cheap to clone.
///
/// Read one with [`Policy::from_toml`] or [`Policy::from_file`], deserialise one from any
/// self-describing serde format, or make one with [`Policy::builder`].
///
/// ```
/// let policy = retention_core::Policy::from_toml(
///     r#"
///     version = 1
///     [datasets.sessions]
///     [[rules]]
///     id = "sessions"
///     dataset = "sessions"
///     from = "last_seen"
///     after = "30 days"
///     "#,
/// )?;
/// assert_eq!(policy.datasets().collect::<Vec<_>>(), ["sessions"]);
/// # Ok::<(), retention_core::PolicyError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Policy {
    pub(crate) model: Arc<Model>,
    document: Arc<Node>,
    hash: Arc<str>,
    directory: Option<Arc<Path>>,
}

#[derive(Debug)]
pub(crate) struct Model {
    pub(crate) calendar: Calendar,
    /// In order of name.
    pub(crate) datasets: ByDataset<Dataset>,
    /// In order of id, so that the order in the file decides nothing.
    pub(crate) rules: Vec<Rule>,
    pub(crate) roles: BTreeMap<String, Vec<String>>,
    /// The role needed to place or change a hold, if any is.
    pub(crate) hold_role: Option<String>,
    pub(crate) hold_grace: Option<Period>,
    /// The role needed to prune the trail, if any is.
    pub(crate) audit_role: Option<String>,
    pub(crate) audit_keep_for: Option<Period>,
    pub(crate) exception_role: Option<String>,
    pub(crate) longest_exception: Option<Period>,
    pub(crate) event_role: Option<String>,
    /// The role needed to activate another policy, or to switch disposal on and off.
    pub(crate) policy_role: Option<String>,
    /// In order of name.
    pub(crate) procedures: Vec<Procedure>,
    /// In order of name.
    pub(crate) stores: Vec<StoreSettings>,
    /// The role needed to restore an archive, if any is.
    pub(crate) archive_role: Option<String>,
    pub(crate) request_role: Option<String>,
    pub(crate) request_deadline: Option<Period>,
    pub(crate) legal_role: Option<String>,
    pub(crate) aftermath: Aftermath,
    /// In order of name.
    pub(crate) jobs: Vec<Job>,
    pub(crate) title: Option<String>,
}

impl Policy {
    /// A JSON Schema of the policy file, for editors. It knows the keys and their types, but not how they depend on each other.
    pub const JSON_SCHEMA: &str = include_str!("schema.json");

    /// Reads a policy from TOML text.
    ///
    /// # Errors
    /// Lists every problem found, each with its line and a remedy.
    pub fn from_toml(text: &str) -> Result<Policy, PolicyError> {
        Policy::from_document(toml_source::parse(text)?)
    }

    /// Reads a policy from a TOML file in UTF-8 or UTF-16, with or without a byte-order mark.
    ///
    /// # Errors
    /// As [`Policy::from_toml`], and when the file cannot be read or decoded.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Policy, PolicyError> {
        let policy = Policy::from_toml(&toml_source::load(path.as_ref())?)?;
        let directory = std::path::absolute(path).ok().and_then(|path| path.parent().map(Arc::from));
        Ok(Policy { directory, ..policy })
    }

    /// The policy as TOML that reads back with the same [hash](Policy::hash). Comments are not kept.
    ///
    /// # Errors
    /// [`Error::Input`] if it came from a format that can say what TOML cannot.
    pub fn to_toml(&self) -> Result<String, Error> {
        toml::to_string(self).map_err(|error| {
            Error::input(ErrorCode::Unsupported, format!("the policy cannot be written as TOML: {error}"))
        })
    }

    /// Starts a policy in code.
    pub fn builder() -> PolicyBuilder {
        PolicyBuilder::default()
    }

    fn from_document(document: Node) -> Result<Policy, PolicyError> {
        let model = read::model(&document)?;
        let hash = HEXLOWER.encode(&Sha256::digest(document.canonical()));
        Ok(Policy {
            model: Arc::new(model),
            document: Arc::new(document),
            hash: hash.into(),
            directory: None,
        })
    }

    /// The SHA-256 by which the evidence names this policy, in hexadecimal. Comments, layout and the
    /// order of keys and rules do not change it.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// The names of the datasets, sorted.
    pub fn datasets(&self) -> impl ExactSizeIterator<Item = &str> {
        self.model.datasets.iter().map(|dataset| dataset.name.as_str())
    }

    /// The directories and buckets that it names, sorted by name.
    pub fn stores(&self) -> &[StoreSettings] {
        &self.model.stores
    }

    /// The directory of the file that it was read from, to which the paths of its stores are relative.
    pub fn directory(&self) -> Option<&Path> {
        self.directory.as_deref()
    }

    /// The ids of the rules, sorted.
    pub fn rules(&self) -> impl ExactSizeIterator<Item = &str> {
        self.model.rules.iter().map(|rule| rule.id.as_str())
    }

    /// Reads a time that a person typed, in the policy's time zone unless it has an offset. A date
    /// alone gives the first instant of that day.
    ///
    /// # Errors
    /// [`Error::Input`] if the text is not of the form `YYYY-MM-DD[ HH:MM[:SS][offset]]`.
    pub fn first_instant(&self, text: &str) -> Result<DateTime<Utc>, Error> {
        self.moment(text).map(Moment::start)
    }

    /// As [`Policy::first_instant`], but a date alone gives the last instant of that day.
    ///
    /// # Errors
    /// As [`Policy::first_instant`].
    pub fn last_instant(&self, text: &str) -> Result<DateTime<Utc>, Error> {
        self.moment(text).map(Moment::last)
    }

    /// When a period that starts at an instant ends, by the policy's calendar.
    pub fn period_end(&self, start: DateTime<Utc>, period: Period) -> DateTime<Utc> {
        self.model.calendar.add(start, period)
    }

    fn moment(&self, text: &str) -> Result<Moment, Error> {
        let calendar = &self.model.calendar;
        match time::parse(text) {
            Ok(Written::Infinity) | Err(_) => Err(Error::input(
                ErrorCode::InvalidTime,
                format!(
                    "{} is not a time; write it like 2026-01-31 or 2026-01-31T12:00:00Z",
                    text::quoted(text)
                ),
            )),
            Ok(written) => Ok(TimeFormat::in_zone(calendar.zone).place(written, calendar)),
        }
    }
}

impl Serialize for Policy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.document.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Policy {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Policy::from_document(Node::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl Model {
    /// The dataset, its parent, and so on up to the top of its family.
    pub(crate) fn lineage(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> {
        std::iter::successors(Some(dataset), |&child| self.datasets[child].parent.as_ref()?.index)
            .take(limits::FAMILY_DEPTH + 1)
    }

    pub(crate) fn store(&self, name: &str) -> Option<&StoreSettings> {
        self.stores.iter().find(|store| store.name == name)
    }

    /// The stores that a dataset's objects can be in: its own, and then those that its rules move them to.
    pub(crate) fn tiers(&self, dataset: DatasetId) -> Vec<&str> {
        let mut tiers: Vec<&str> =
            self.datasets[dataset].source.iter().map(|source| source.store.text.as_str()).collect();
        let moves = self
            .rules
            .iter()
            .filter(|rule| rule.datasets.contains(&dataset))
            .filter_map(|rule| self.store(&rule.to.as_ref()?.text));
        for store in moves {
            tiers.extend(Some(store.name.as_str()).filter(|name| !tiers.contains(name)));
        }
        tiers
    }

    /// Whether the rule's `when` is all that keeps some of the dataset's records from an earlier rule.
    pub(crate) fn overrides(&self, rule: &Rule, dataset: DatasetId) -> bool {
        let is_outranked = |other: &Rule| {
            other.priority < rule.priority
                && other.schedules(rule.action)
                && other.datasets.binary_search(&dataset).is_ok()
        };
        rule.after.is_some()
            && !(rule.when.is_empty() && rule.tenants.is_empty())
            && self.rules.iter().any(is_outranked)
    }

    /// The columns, each with its dataset, that `action` must not rewrite, lest the rule stop keeping
    /// a record of `dataset` or start its clock anew. `None` stands for detaching.
    pub(crate) fn sensitive<'a>(
        &'a self,
        rule: &'a Rule,
        dataset: DatasetId,
        action: Option<Action>,
    ) -> impl Iterator<Item = (DatasetId, &'a Name)> {
        // Losing a match with such a rule lets the record go sooner, or unapproved.
        let guards = self.overrides(rule, dataset) || !rule.needs.is_empty() || rule.archive.is_some();
        let written = rule
            .columns()
            .enumerate()
            .map(move |(position, column)| (column.up, &column.name, position >= rule.when.len()));
        let tenant = self
            .tenant_column(dataset)
            .filter(|_| !rule.tenants.is_empty())
            .map(|(up, name)| (up, name, false));
        let of_events = self.event_columns(rule, dataset).map(|(up, name)| (up, name, true));
        let per = rule.keep.iter().flat_map(|keep| &keep.per).map(|name| (0, name, false));
        let columns =
            written.chain(tenant).chain(of_events).chain(per).filter(move |&(up, _, starts_clock)| {
                // A floor that stops the action protects its own record's columns, but not a parent's.
                let as_floor = rule.keep.is_some()
                    || (rule.keep_for.is_some()
                        && (up > 0 || action.is_none_or(|action| !rule.floors(action))));
                let still_to_come = rule.after.is_some() && (up > 0 || action != Some(rule.action));
                let asks = rule.after.is_none() && !rule.needs.is_empty() && !starts_clock;
                as_floor || asks || (still_to_come && (starts_clock || guards))
            });
        columns.filter_map(move |(up, name, _)| Some((self.lineage(dataset).nth(up)?, name)))
    }

    /// The columns by which the rule's event, if it has one, finds a record, each with how far up it is.
    pub(crate) fn event_columns(
        &self,
        rule: &Rule,
        dataset: DatasetId,
    ) -> impl Iterator<Item = (usize, &Name)> {
        let levels =
            self.lineage(dataset).enumerate().take(if rule.event.is_some() { usize::MAX } else { 0 });
        levels.flat_map(|(up, level)| {
            let own = &self.datasets[level];
            own.subject.iter().chain(&own.tenant).chain(&own.dated_by).map(move |name| (up, name))
        })
    }

    /// The `tenant` of the dataset or of its nearest ancestor that has one, with how far up that is.
    fn tenant_column(&self, dataset: DatasetId) -> Option<(usize, &Name)> {
        self.lineage(dataset)
            .enumerate()
            .find_map(|(up, level)| Some((up, self.datasets[level].tenant.as_ref()?)))
    }

    /// What a record of the dataset must satisfy for the rule to match: its `when`, and its `tenant`.
    pub(crate) fn conditions(&self, rule: &Rule, dataset: DatasetId) -> Vec<Condition> {
        let tenant = self.tenant_column(dataset).filter(|_| !rule.tenants.is_empty()).map(|(up, name)| {
            Condition { column: ColumnPath { up, name: name.clone() }, test: Test::Is(rule.tenants.clone()) }
        });
        rule.when.iter().cloned().chain(tenant).collect()
    }

    /// The columns that the policy reads as times, each with its dataset. One may come up more than once.
    pub(crate) fn time_columns(&self) -> impl Iterator<Item = (DatasetId, &Name)> {
        let declared = self.datasets.iter_enumerated().flat_map(|(at, own)| {
            let listed =
                own.times.iter().map(|(name, _)| name).chain(own.real_dates.iter().map(|(name, _)| name));
            listed.chain(&own.dated_by).chain(&own.soft_delete).map(move |name| (at, name))
        });
        let clocks = self.rules.iter().flat_map(move |rule| {
            rule.datasets.iter().flat_map(move |&dataset| {
                rule.from.iter().filter_map(move |column| Some((self.owner(dataset, column)?, &column.name)))
            })
        });
        declared.chain(clocks)
    }

    /// The dataset that has the column which a rule on `dataset` names.
    pub(crate) fn owner(&self, dataset: DatasetId, column: &ColumnPath) -> Option<DatasetId> {
        self.lineage(dataset).nth(column.up)
    }
}
