//! Verdicts on records that you supply yourself.

use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::{
    CompiledPolicy, EvalContext, HoldIndex, LoadedRecord, Now, Obstacles, Rank, Route, RunMode, Verdict,
};
use super::{LinkedRows, Progress};
use crate::base::derived;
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
    links: Vec<(String, Vec<Record>)>,
    parent: Option<Box<Record>>,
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

    /// Gives the rows of one of the dataset's links that match this record by the link's `on`. There may be none. The
    /// evaluator applies the link's `when`. Every link that a rule reads must be given.
    pub fn with_link(mut self, name: impl Into<String>, rows: impl IntoIterator<Item = Record>) -> Self {
        let name = name.into();
        self.links.retain(|(given, _)| *given != name);
        self.links.push((name, rows.into_iter().collect()));
        self
    }

    /// Gives the record's own parent. That is needed only if the record is added to another because of a `cascade`, and
    /// its dataset has a `parent`.
    pub fn with_parent(self, parent: Record) -> Self {
        Record { parent: Some(Box::new(parent)), ..self }
    }

    /// Adds a record that is deleted with this one. Either the `parent` of its dataset is this record's dataset, or this
    /// record's dataset names it in `cascade`.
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

    /// Returns the values of some columns. `owner` describes the record for an error.
    fn row(&self, columns: &[String], owner: &str) -> Result<Vec<Value>, Error> {
        let given =
            |column: &str| self.values.iter().find(|(name, _)| name == column).map(|(_, value)| value);
        let value = |column: &String| {
            derived::value_in(column, &given).ok_or_else(|| {
                let lacking = derived::sources(column)
                    .into_iter()
                    .find(|source| given(source).is_none())
                    .unwrap_or_default();
                Error::input(
                    ErrorCode::InvalidRecord,
                    format!(
                        "a record of {} lacks the column {}; set it, even if it is NULL",
                        quoted(owner),
                        quoted(&lacking)
                    ),
                )
            })
        };
        columns.iter().map(value).collect()
    }
}

/// Evaluates a policy on records that you supply. It needs no database and no async runtime.
///
/// It cannot see references from outside a family, so it never returns
/// [`Status::Blocked`](crate::Status::Blocked). Nor can it see the records that own one through `owned_by`. It does not
/// know whose an address is either, so every hold on a subject covers a record that has a value in a `matches` column.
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
        let context = self.context(now);
        let top = Member::new(&context, load(&context, dataset, record, None)?, record)?;
        Ok(top.verdict(&context, &[]).0)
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
        let context = self.context(now);
        let loaded = load(&context, dataset, record, None)?;
        let is_free =
            |loaded: &LoadedRecord| context.eligible(loaded, action).is_ok() && !context.is_held(loaded);
        if record.children.is_empty() {
            return Ok(is_free(&loaded) && (record.approved || context.needs(&loaded, action).is_empty()));
        }
        let top = Member::new(&context, loaded, record)?;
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
        let context = self.context(now);
        Member::new(&context, load(&context, dataset, record, None)?, record)?.all_verdicts(
            &context,
            &[],
            &mut verdicts,
        );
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
}

/// Converts a record of the named dataset. `above` is the record that it was added to.
fn load(
    context: &EvalContext<'_>,
    name: &str,
    record: &Record,
    above: Option<&Arc<LoadedRecord>>,
) -> Result<LoadedRecord, Error> {
    let compiled = context.compiled;
    let dataset = compiled.find(name)?;
    let spec = &compiled.datasets[dataset];
    let mut loaded = compiled.record(dataset, record.row(context.holds.columns(dataset), name)?, None);
    let parent = compiled.parents_of(&loaded).next();
    let is_child = parent == above.map(|above| above.dataset) && record.parent.is_none();
    let origin = above.filter(|above| {
        !is_child
            && compiled.datasets[above.dataset].cascades.iter().any(|cascade| cascade.dataset == dataset)
    });
    loaded.parent = match (parent, &record.parent) {
        _ if is_child => above.cloned(),
        (None, None) if origin.is_some() => None,
        (Some(parent), Some(given)) if origin.is_some() => {
            Some(Arc::new(load(context, &compiled.datasets[parent].name, given, None)?))
        }
        _ => {
            let remedy = "pass the record at the top of the family, with each child under its own parent";
            return Err(Error::input(
                ErrorCode::InvalidRecord,
                format!(
                    "a record of {} is not under the parent that the policy declares; {remedy}",
                    quoted(name)
                ),
            ));
        }
    };

    origin.into_iter().for_each(|origin| loaded.cascade_from(origin));
    let mut linked = vec![Value::Null; spec.linked_values()];
    for link in spec.links.iter().filter(|link| link.is_read()) {
        let Some((_, rows)) = record.links.iter().find(|(given, _)| *given == link.name) else {
            let message = format!(
                "a record of {} lacks the link {}; give it, even if it has no row",
                quoted(name),
                quoted(&link.name)
            );
            return Err(Error::input(ErrorCode::InvalidRecord, message));
        };
        let mut seen = LinkedRows::default();
        let others = &link.target.columns[link.target.key_len..];
        for row in rows {
            // The columns of `on` equal the record's own, so the caller need not repeat them.
            let ours = link.ours.iter().map(|column| loaded.get(column).clone());
            seen.add(link, ours.chain(row.row(others, &link.name)?).collect(), context);
        }
        seen.write(link, &mut linked);
    }
    loaded.linked.get_or_init(|| linked.into());
    if record.anonymized {
        loaded.rewritten.get_or_init(|| vec![Progress::Done; spec.rewrites.groups.len()].into());
    }
    if record.outnumbered {
        loaded.ranks.get_or_init(|| {
            compiled.counting(dataset).map(|(clause, _)| (clause.rule, Rank::Outnumbered)).collect()
        });
    }
    Ok(loaded)
}

impl<'a> Member<'a> {
    fn new(context: &EvalContext<'_>, loaded: LoadedRecord, record: &'a Record) -> Result<Self, Error> {
        let loaded = Arc::new(loaded);
        let children = record
            .children
            .iter()
            .map(|(name, child)| Member::new(context, load(context, name, child, Some(&loaded))?, child));
        Ok(Member { children: children.collect::<Result<_, _>>()?, record, loaded })
    }

    /// Returns the member's verdict, and the deletion routes that its children inherit. A child can be deleted along
    /// with this member or with any of its ancestors.
    fn verdict(&self, context: &EvalContext<'_>, inherited: &[Route]) -> (Verdict, Vec<Route>) {
        let route =
            |action: Action| Route::own(context, &self.loaded, action, self.obstacles(context, action));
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
        for child in
            self.children.iter().filter(|child| action == Action::Delete || !child.loaded.is_cascaded())
        {
            obstacles.add_descendant(context, &child.loaded, action);
            child.add_descendants(context, action, obstacles);
        }
    }
}
