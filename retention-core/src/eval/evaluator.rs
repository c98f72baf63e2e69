//! Verdicts on records that you supply yourself.

use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::{
    CompiledPolicy, EvalContext, HoldIndex, LoadedRecord, Now, Obstacles, Rank, Route, RunMode, Verdict,
};
use crate::base::{Error, ErrorCode, Reason, Value, quoted};
use crate::model::{Exception, Hold, RecordedEvent};
use crate::policy::{Action, DatasetId, Needs, Policy};

/// A record for an [`Evaluator`], with its descendants.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Record {
    /// A record has so few columns that a linear search is faster than a map.
    values: Vec<(String, Value)>,
    children: Vec<(String, Record)>,
    anonymized: bool,
    approved: bool,
    outnumbered: bool,
}

impl Record {
    /// Creates a record with no columns.
    pub fn new() -> Self {
        Record::default()
    }

    /// Sets a column. Every column that the policy or a hold reads must be set, even if its value is NULL.
    pub fn with(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        let column = column.into();
        self.values.retain(|(name, _)| *name != column);
        self.values.push((column, value.into()));
        self
    }

    /// Adds a child record. The `parent` of the child's dataset must be this record's dataset.
    pub fn with_child(mut self, dataset: impl Into<String>, child: Record) -> Self {
        self.children.push((dataset.into(), child));
        self
    }

    /// Marks the record as already anonymised.
    pub fn anonymized(self) -> Self {
        Record { anonymized: true, ..self }
    }

    /// Marks the record as having enough newer records to fill every count in its rules' `keep`. Without this, those
    /// rules keep it.
    pub fn outnumbered(self) -> Self {
        Record { outnumbered: true, ..self }
    }

    /// Marks the record and its descendants as having every approval that their rules require.
    pub fn approved(self) -> Self {
        Record { approved: true, ..self }
    }

    fn is_done(&self, action: Action) -> bool {
        self.anonymized && action == Action::Anonymize
    }
}

/// Evaluates a policy on records that you supply. It needs no database and no async runtime.
///
/// It cannot see references from outside a family, so it never returns
/// [`Status::Blocked`](crate::Status::Blocked).
///
/// ```
/// use retention_core::{Action, DatasetBuilder, Evaluator, Policy, Record, RuleBuilder, Status};
///
/// let policy = Policy::builder()
///     .dataset("logs", DatasetBuilder::new())
///     .rule(RuleBuilder::new("logs").dataset("logs").from("at").after("1 year"))
///     .build()?;
/// let record = Record::new().with("at", "2024-02-29 12:00:00");
/// let verdict = Evaluator::new(&policy).verdict("logs", &record, "2025-01-01T00:00:00Z".parse()?)?;
/// assert_eq!(verdict.status(Action::Delete), Status::NotDue);
/// assert_eq!(verdict.next_change, Some("2025-03-01T00:00:00Z".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Evaluator {
    compiled: CompiledPolicy,
    holds: HoldIndex,
}

fn as_written(_: DatasetId, column: &str) -> Result<String, Error> {
    Ok(column.to_owned())
}

/// A caller's [`Record`] paired with its converted form, as a node in its family's tree.
struct Member<'a> {
    loaded: Arc<LoadedRecord>,
    record: &'a Record,
    children: Vec<Member<'a>>,
}

impl Evaluator {
    /// Creates an evaluator with no holds.
    pub fn new(policy: &Policy) -> Self {
        let compiled = CompiledPolicy::as_written(policy);
        Evaluator { holds: HoldIndex::new(&compiled), compiled }
    }

    /// Adds holds.
    ///
    /// # Errors
    /// [`Error::Input`] if one names a dataset that the policy lacks, or keys that do not fit it.
    pub fn with_holds<'a>(mut self, holds: impl IntoIterator<Item = &'a Hold>) -> Result<Self, Error> {
        for hold in holds {
            self.holds.add(&self.compiled, hold, as_written)?;
        }
        Ok(self)
    }

    /// Adds exceptions. Only those that are granted have an effect.
    ///
    /// # Errors
    /// As [`Evaluator::with_holds`].
    pub fn with_exceptions<'a>(
        mut self,
        exceptions: impl IntoIterator<Item = &'a Exception>,
    ) -> Result<Self, Error> {
        for exception in exceptions {
            self.holds.add_exception(&self.compiled, exception, as_written)?;
        }
        Ok(self)
    }

    /// Adds recorded events.
    ///
    /// # Errors
    /// As [`Evaluator::with_holds`].
    pub fn with_events<'a>(
        mut self,
        events: impl IntoIterator<Item = &'a RecordedEvent>,
    ) -> Result<Self, Error> {
        events.into_iter().try_for_each(|event| self.holds.add_event(&self.compiled, event))?;
        Ok(self)
    }

    /// Returns the verdict on a record at the top of its family.
    ///
    /// # Errors
    /// [`Error::Input`] if the dataset is unknown or has a parent, or a record lacks a column.
    pub fn verdict(&self, dataset: &str, record: &Record, now: DateTime<Utc>) -> Result<Verdict, Error> {
        let top = self.member(dataset, record, None)?;
        Ok(top.verdict(&self.context(now), &[]).0)
    }

    /// Returns whether the action is due. This is much faster than [`Evaluator::verdict`], because it collects no
    /// reasons.
    ///
    /// # Errors
    /// As [`Evaluator::verdict`].
    pub fn is_due(
        &self,
        dataset: &str,
        record: &Record,
        action: Action,
        now: DateTime<Utc>,
    ) -> Result<bool, Error> {
        let loaded = self.record(dataset, record, None)?;
        let context = self.context(now);
        let is_free = |loaded: &LoadedRecord| {
            !record.is_done(action) && context.eligible(loaded, action).is_ok() && !context.is_held(loaded)
        };
        if record.children.is_empty() {
            return Ok(is_free(&loaded) && (record.approved || context.needs(&loaded, action).is_empty()));
        }
        let top = self.with_children(loaded, record)?;
        Ok(is_free(&top.loaded) && top.obstacles(&context, action).status(context.now).is_none())
    }

    /// Returns the verdicts on a record and its descendants. Each record comes before its children, which are in the
    /// order in which they were added.
    ///
    /// # Errors
    /// As [`Evaluator::verdict`].
    pub fn family_verdicts(
        &self,
        dataset: &str,
        record: &Record,
        now: DateTime<Utc>,
    ) -> Result<Vec<Verdict>, Error> {
        let mut verdicts = Vec::new();
        self.member(dataset, record, None)?.all_verdicts(&self.context(now), &[], &mut verdicts);
        Ok(verdicts)
    }

    fn context(&self, now: DateTime<Utc>) -> EvalContext<'_> {
        EvalContext {
            compiled: &self.compiled,
            holds: &self.holds,
            now: Now { rules: now, holds: now },
            mode: RunMode::Rules,
        }
    }

    fn member<'a>(
        &self,
        name: &str,
        record: &'a Record,
        parent: Option<Arc<LoadedRecord>>,
    ) -> Result<Member<'a>, Error> {
        self.with_children(self.record(name, record, parent)?, record)
    }

    fn with_children<'a>(&self, loaded: LoadedRecord, record: &'a Record) -> Result<Member<'a>, Error> {
        let loaded = Arc::new(loaded);
        let children =
            record.children.iter().map(|(name, child)| self.member(name, child, Some(Arc::clone(&loaded))));
        Ok(Member { children: children.collect::<Result<_, _>>()?, record, loaded })
    }

    fn record(
        &self,
        name: &str,
        record: &Record,
        parent: Option<Arc<LoadedRecord>>,
    ) -> Result<LoadedRecord, Error> {
        let dataset = self.compiled.find(name)?;
        if self.compiled.datasets[dataset].parent != parent.as_ref().map(|parent| parent.dataset) {
            let remedy = "pass the record at the top of the family, with each child under its own parent";
            return Err(Error::input(
                ErrorCode::InvalidRecord,
                format!(
                    "a record of {} is not under the parent that the policy declares; {remedy}",
                    quoted(name)
                ),
            ));
        }
        let columns = self.holds.columns(dataset);
        let mut values = Vec::with_capacity(columns.len());
        for column in columns {
            let Some((_, value)) = record.values.iter().find(|(given, _)| given == column) else {
                let name = quoted(name);
                let column = quoted(column);
                return Err(Error::input(
                    ErrorCode::InvalidRecord,
                    format!("a record of {name} lacks the column {column}; set it, even if it is NULL"),
                ));
            };
            values.push(value.clone());
        }
        let loaded = LoadedRecord::new(dataset, values, parent);
        if record.outnumbered {
            let counting = self.compiled.counting(dataset);
            loaded
                .ranks
                .get_or_init(|| counting.map(|(clause, _)| (clause.rule, Rank::Outnumbered)).collect());
        }
        Ok(loaded)
    }
}

impl Member<'_> {
    /// Returns the member's verdict, and the deletion routes that its children inherit. A child can be deleted along
    /// with this member or with any of its ancestors.
    fn verdict(&self, context: &EvalContext<'_>, inherited: &[Route]) -> (Verdict, Vec<Route>) {
        let route = |action: Action| {
            let is_done = self.record.is_done(action);
            Route::unless_done(is_done, context, &self.loaded, action, self.obstacles(context, action))
        };
        let own_route = route(Action::Delete);
        let passed_on = [&[own_route.clone().shared_by(context, &self.loaded)], inherited].concat();
        let mut actions = vec![(Action::Delete, [&[own_route], inherited].concat())];
        let changes = Action::IN_PLACE
            .into_iter()
            .filter(|&action| context.compiled.schedules(self.loaded.dataset, action));
        actions.extend(changes.map(|action| (action, vec![route(action)])));
        (Verdict::new(&actions, context.now), passed_on)
    }

    fn obstacles(&self, context: &EvalContext<'_>, action: Action) -> Obstacles {
        let mut obstacles = Obstacles::default();
        self.add_descendants(context, action, &mut obstacles);
        for procedure in self.needs(context, action).iter().filter(|_| !self.record.approved) {
            let procedure = context.compiled.policy.model.procedures[procedure].name.clone();
            obstacles.await_approval(Reason::ApprovalNeeded { procedure, request: None });
        }
        obstacles
    }

    fn needs(&self, context: &EvalContext<'_>, action: Action) -> Needs {
        let below = self
            .children
            .iter()
            .filter(|_| action == Action::Delete)
            .map(|child| child.needs(context, action));
        below.collect::<Needs>().and(context.needs(&self.loaded, action))
    }

    fn all_verdicts(&self, context: &EvalContext<'_>, inherited: &[Route], verdicts: &mut Vec<Verdict>) {
        let (verdict, passed_on) = self.verdict(context, inherited);
        verdicts.push(verdict);
        self.children.iter().for_each(|child| child.all_verdicts(context, &passed_on, verdicts));
    }

    fn add_descendants(&self, context: &EvalContext<'_>, action: Action, obstacles: &mut Obstacles) {
        for child in &self.children {
            obstacles.add_descendant(context, &child.loaded, action);
            child.add_descendants(context, action, obstacles);
        }
    }
}
