//! Write or build a policy, which says what your data is and how long each kind of record is kept.
//!
//! Load a policy with [`Policy::from_file`] or [`Policy::from_toml`], or build one in code with [`Policy::builder`].
//! Then pass it to [`Retention::builder`](crate::Retention::builder) to enforce it. [`Policy::lint`] warns of likely
//! mistakes, and [`Policy::schedule`] describes the policy in plain language.
//!
//! A policy has two main parts. A *dataset* describes a table, or a folder of objects. A *rule* selects records, and
//! says how long they must be kept (`keep_for`), when they are disposed of (`after`), or both. *Floor* is the short
//! name for such a minimum, whether it is a period (`keep_for`) or a number of records (`keep`).
//!
//! TOML, serde and the builder all produce the same untyped tree, and one reader validates that tree. So the same
//! checks apply however a policy is supplied.

mod amount;
mod anonymize;
mod archival;
mod builder;
mod condition;
mod consistency;
mod counts;
mod dataset;
mod dataset_id;
mod document;
mod erasure;
mod erasure_timing;
mod exemptions;
mod external;
mod field;
mod job;
mod keep_for;
mod limits;
mod link;
mod lint;
mod owned_by;
mod parent;
mod pattern;
mod people;
mod person_columns;
mod procedure;
mod read;
mod rule;
mod schedule;
#[cfg(test)]
mod schema_tests;
mod selection;
mod service;
mod soft_delete;
mod storage;
mod terms;
mod times;
mod toml_source;
mod when;
mod wording;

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
pub use amount::PeriodUnit;
pub(crate) use amount::{Amount, DataPeriod, Length};
pub use anonymize::Anonymize;
pub(crate) use anonymize::Rewrites;
pub(crate) use archival::{Aggregate, Archival, Mean};
pub use builder::{
    Conditions, DatasetBuilder, LinkBuilder, PeriodBuilder, PersonBuilder, PolicyBuilder, RuleBuilder,
    ServiceBuilder, StoreBuilder,
};
pub use condition::{Literal, Test};
pub(crate) use counts::Keep;
pub(crate) use dataset::Dataset;
pub(crate) use dataset_id::{ByDataset, DatasetId};
pub use erasure::OnErasure;
pub(crate) use erasure::{DatasetErasure, ErasureSettings, ErasureTiming};
pub(crate) use exemptions::{Ignored, NotErased};
pub(crate) use external::CLASSES;
pub(crate) use field::Name;
pub(crate) use job::Job;
pub(crate) use keep_for::KeepFor;
pub(crate) use link::Link;
pub(crate) use owned_by::OwnedBy;
pub(crate) use parent::Parent;
pub(crate) use pattern::Pattern;
pub(crate) use person_columns::{PersonColumn, Relation};
pub use procedure::{Approver, Stage};
pub(crate) use procedure::{Needs, Procedure};
pub use rule::Action;
pub(crate) use rule::{After, Pick, Rule};
pub use schedule::{Schedule, ScheduledDataset, ScheduledRule};
pub(crate) use service::Service;
pub(crate) use soft_delete::SoftDeleteValues;
pub use storage::StoreSettings;
pub(crate) use storage::{FileLink, KeyColumn, Source};
pub use when::Operator;
pub(crate) use when::{Check, ColumnPath, Condition, Usage, When};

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

/// The validated contents of a policy.
#[derive(Debug)]
pub(crate) struct Model {
    pub(crate) calendar: Calendar,
    /// The datasets, sorted by name.
    pub(crate) datasets: ByDataset<Dataset>,
    /// The rules, sorted by id so that their order in the file has no effect.
    pub(crate) rules: Vec<Rule>,
    pub(crate) roles: BTreeMap<String, Vec<String>>,
    /// The role needed to place or change a hold, if any.
    pub(crate) hold_role: Option<String>,
    pub(crate) hold_grace: Option<Period>,
    /// The role needed to prune the audit trail, if any.
    pub(crate) audit_role: Option<String>,
    pub(crate) audit_keep_for: Option<Period>,
    pub(crate) exception_role: Option<String>,
    pub(crate) longest_exception: Option<Period>,
    pub(crate) event_role: Option<String>,
    /// The role needed to activate another policy, or to switch disposal on and off.
    pub(crate) policy_role: Option<String>,
    /// The approval procedures, sorted by name.
    pub(crate) procedures: Vec<Procedure>,
    /// The stores, sorted by name.
    pub(crate) stores: Vec<StoreSettings>,
    /// The role needed to restore an archive, if any.
    pub(crate) archive_role: Option<String>,
    pub(crate) request_role: Option<String>,
    pub(crate) request_deadline: Option<Period>,
    pub(crate) legal_role: Option<String>,
    pub(crate) erasure_settings: ErasureSettings,
    /// The jobs, sorted by name.
    pub(crate) jobs: Vec<Job>,
    pub(crate) title: Option<String>,
    /// The entries of `[ignore]`, sorted by name.
    pub(crate) ignored: Vec<Ignored>,
}

impl Policy {
    /// A JSON Schema of the policy file, for editors. It describes the keys and their types, but not how they depend on
    /// each other.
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
    /// Fails as [`Policy::from_toml`] does, and also if the file cannot be read or decoded.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Policy, PolicyError> {
        let policy = Policy::from_toml(&toml_source::load(path.as_ref())?)?;
        let directory = std::path::absolute(path).ok().and_then(|path| path.parent().map(Arc::from));
        Ok(Policy { directory, ..policy })
    }

    /// Returns the policy as TOML that reads back with the same [hash](Policy::hash). Comments are not kept.
    ///
    /// # Errors
    /// [`Error::Input`] if the policy was read from another format and has a value that TOML cannot express.
    pub fn to_toml(&self) -> Result<String, Error> {
        toml::to_string(self).map_err(|error| {
            Error::input(ErrorCode::Unsupported, format!("the policy cannot be written as TOML: {error}"))
        })
    }

    /// Returns a builder for writing a policy in code.
    pub fn builder() -> PolicyBuilder {
        PolicyBuilder::default()
    }

    /// Returns whether the text is over the limit on a policy's size.
    pub(crate) fn is_too_long(text: &str) -> bool {
        text.len() > limits::BYTES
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

    /// Returns the SHA-256 that identifies this policy in the audit trail, in hexadecimal. Comments, layout and the
    /// order of keys and rules do not change it.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// Returns the names of the datasets, sorted.
    pub fn datasets(&self) -> impl ExactSizeIterator<Item = &str> {
        self.model.datasets.iter().map(|dataset| dataset.name.as_str())
    }

    /// Returns the directories and buckets that the policy declares, sorted by name.
    pub fn stores(&self) -> &[StoreSettings] {
        &self.model.stores
    }

    /// Returns the directory of the policy file, if the policy was read from one. The paths of its stores are relative
    /// to this directory.
    pub fn directory(&self) -> Option<&Path> {
        self.directory.as_deref()
    }

    /// Returns the ids of the rules, sorted.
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

    /// Reads a time as [`Policy::first_instant`] does, except that a date alone gives the last instant of that day.
    ///
    /// # Errors
    /// The same as for [`Policy::first_instant`].
    pub fn last_instant(&self, text: &str) -> Result<DateTime<Utc>, Error> {
        self.moment(text).map(Moment::last)
    }

    /// Returns the end of a period that begins at `start`, counted in the policy's time zone.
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
    /// Returns whether a `cascade` names a column of the dataset, going by the names as they are written.
    pub(crate) fn is_cascaded(&self, dataset: DatasetId) -> bool {
        let table = self.datasets[dataset].table.text.as_str();
        let mut names = self.datasets.iter().flat_map(|target| &target.cascade);
        names.any(|name| {
            name.text.rsplit_once('.').is_some_and(|(written, _)| written.eq_ignore_ascii_case(table))
        })
    }

    pub(crate) fn store(&self, name: &str) -> Option<&StoreSettings> {
        self.stores.iter().find(|store| store.name == name)
    }

    /// Returns the stores that a dataset's objects can be in: the dataset's own store first, and then the stores that
    /// its rules move objects to.
    pub(crate) fn object_stores(&self, dataset: DatasetId) -> Vec<&str> {
        let mut object_stores: Vec<&str> =
            self.datasets[dataset].source.iter().map(|source| source.store.text.as_str()).collect();
        let moves = self
            .rules
            .iter()
            .filter(|rule| rule.datasets.contains(&dataset))
            .filter_map(|rule| self.store(&rule.to.as_ref()?.text));
        for store in moves {
            object_stores.extend(Some(store.name.as_str()).filter(|name| !object_stores.contains(name)));
        }
        object_stores
    }

    /// Returns whether the rule overrides a rule of lower priority for only some of the dataset's records. Its `when`
    /// or `tenant` is then all that protects those records from the other rule's date.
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

    /// Returns the columns that `action` must not rewrite, each with its dataset. An `action` of `None` means
    /// detaching.
    ///
    /// Rewriting one of these columns could make the rule stop keeping a record of `dataset`, or restart its period.
    /// `is_by_rule` says that the rewriting is what the rule itself does, if its action is `action`.
    pub(crate) fn sensitive<'a>(
        &'a self,
        rule: &'a Rule,
        dataset: DatasetId,
        action: Option<Action>,
        is_by_rule: bool,
    ) -> impl Iterator<Item = (DatasetId, &'a Name, Usage)> {
        // A record that stops matching such a rule could be disposed of sooner, or without its approval or archive.
        let match_protects =
            self.overrides(rule, dataset) || !rule.needs.is_empty() || rule.archive.is_some();
        let written = rule.columns().flat_map(move |(column, usage)| {
            let names = self
                .owner(dataset, column)
                .map(|owner| self.datasets[owner].own_columns(&column.name, usage));
            names.into_iter().flatten().map(move |name| (column.up, name, usage))
        });
        let tenant = self
            .tenant_column(dataset)
            .filter(|_| !rule.tenants.is_empty())
            .map(|(up, name)| (up, name, Usage::Tested));
        let of_events = self.event_columns(rule, dataset).map(|(up, name)| (up, name, Usage::Amount));
        let per = rule.keep.iter().flat_map(|keep| &keep.per).map(|name| (0, name, Usage::Tested));
        let columns = written.chain(tenant).chain(of_events).chain(per).filter(move |&(up, _, usage)| {
            // A floor that forbids the action protects its own record's columns, but not a parent's.
            let keeps_record = rule.keep.is_some()
                || (rule.keep_for.is_some() && (up > 0 || action.is_none_or(|action| !rule.floors(action))));
            let still_to_come =
                rule.after.is_some() && (up > 0 || action != Some(rule.action) || !is_by_rule);
            let selects_for_approval = rule.after.is_none() && !rule.needs.is_empty() && usage.selects();
            keeps_record || selects_for_approval || (still_to_come && (!usage.selects() || match_protects))
        });
        columns.filter_map(move |(up, name, usage)| Some((self.lineage(dataset).nth(up)?, name, usage)))
    }

    /// Returns the columns that match a record to the rule's event, each with how many levels above the record it is.
    /// There are none if the rule has no event.
    pub(crate) fn event_columns(
        &self,
        rule: &Rule,
        dataset: DatasetId,
    ) -> impl Iterator<Item = (usize, &Name)> {
        let levels =
            self.lineage(dataset).enumerate().take(if rule.event.is_some() { usize::MAX } else { 0 });
        levels.flat_map(|(up, level)| {
            let member = &self.datasets[level];
            member.subject_columns().chain(&member.tenant).chain(&member.dated_by).map(move |name| (up, name))
        })
    }

    /// Returns the `tenant` column of the dataset, or of its nearest ancestor that has one, with how many levels above
    /// the dataset it is.
    fn tenant_column(&self, dataset: DatasetId) -> Option<(usize, &Name)> {
        self.sole_lineage(dataset)
            .enumerate()
            .find_map(|(up, level)| Some((up, self.datasets[level].tenant.as_ref()?)))
    }

    /// Returns the conditions that a record of the dataset must meet to match the rule: its `when` and its `tenant`.
    pub(crate) fn conditions(&self, rule: &Rule, dataset: DatasetId) -> When {
        let tenant =
            self.tenant_column(dataset).filter(|_| !rule.tenants.is_empty()).map(|(up, name)| Condition {
                column: ColumnPath { up, name: name.clone() },
                check: Check::Value(Test::Is(rule.tenants.clone())),
            });
        When(
            rule.when
                .0
                .iter()
                .map(|conditions| conditions.iter().chain(&tenant).cloned().collect())
                .collect(),
        )
    }

    /// Returns the columns that the policy reads as times, each with its dataset. A column may appear more than once.
    pub(crate) fn time_columns(&self) -> impl Iterator<Item = (DatasetId, &Name)> {
        let declared = self.datasets.iter_enumerated().flat_map(|(id, dataset)| {
            let listed = dataset
                .times
                .iter()
                .map(|(name, _)| name)
                .chain(dataset.real_dates.iter().map(|(name, _)| name));
            listed.chain(&dataset.dated_by).chain(dataset.stamp()).map(move |name| (id, name))
        });
        let clocks = self.rules.iter().flat_map(move |rule| {
            rule.datasets.iter().flat_map(move |&dataset| {
                let times = rule.columns().filter(|(_, usage)| usage.is_time());
                times.filter_map(move |(column, _)| Some((self.owner(dataset, column)?, &column.name)))
            })
        });
        declared.chain(clocks)
    }
}
