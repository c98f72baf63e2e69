//! Verdicts on records that you supply yourself.

use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::{Facts, HoldIndex, Judge, Mandate, Now, Obstacles, Rank, Route, Rulebook, Verdict};
use crate::hold::Hold;
use crate::policy::Needs;
use crate::text::quoted;
use crate::{Action, Error, Exception, Policy, Reason, RecordedEvent, Value};

/// A record for an [`Evaluator`], with its descendants.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Record {
    /// Few enough that a search is faster than a map.
    values: Vec<(String, Value)>,
    children: Vec<(String, Record)>,
    anonymized: bool,
    approved: bool,
    outnumbered: bool,
}

impl Record {
    /// A record with no columns yet.
    pub fn new() -> Self {
        Record::default()
    }

    /// Sets a column. Every column that the policy or a hold reads must be set, if only to NULL.
    pub fn with(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        let column = column.into();
        self.values.retain(|(own, _)| *own != column);
        self.values.push((column, value.into()));
        self
    }

    /// Adds a child from a dataset whose `parent` is this record's.
    pub fn with_child(mut self, dataset: impl Into<String>, child: Record) -> Self {
        self.children.push((dataset.into(), child));
        self
    }

    /// Says that the record has been anonymised already.
    pub fn anonymized(self) -> Self {
        Record { anonymized: true, ..self }
    }

    /// Says that newer records fill every count of its rules' `keep`. Otherwise those rules keep it.
    pub fn outnumbered(self) -> Self {
        Record { outnumbered: true, ..self }
    }

    /// Says that the record and its descendants have every approval that their rules ask for.
    pub fn approved(self) -> Self {
        Record { approved: true, ..self }
    }

    fn is_done(&self, action: Action) -> bool {
        self.anonymized && action == Action::Anonymize
    }
}

/// The engine with no store and no runtime. It knows nothing of references from outside a family,
/// so it never says [`Status::Blocked`](crate::Status::Blocked).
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
    book: Rulebook,
    holds: HoldIndex,
}

fn as_written(_: usize, column: &str) -> Result<String, Error> {
    Ok(column.to_owned())
}

struct Member<'a> {
    facts: Arc<Facts>,
    record: &'a Record,
    children: Vec<Member<'a>>,
}

impl Evaluator {
    /// An evaluator with no holds.
    pub fn new(policy: &Policy) -> Self {
        let book = Rulebook::as_written(policy);
        Evaluator { holds: HoldIndex::new(&book), book }
    }

    /// Adds holds.
    ///
    /// # Errors
    /// [`Error::Input`] if one names a dataset that the policy lacks, or keys that do not fit it.
    pub fn with_holds<'a>(mut self, holds: impl IntoIterator<Item = &'a Hold>) -> Result<Self, Error> {
        for hold in holds {
            self.holds.add(&self.book, hold, as_written)?;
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
            self.holds.add_exception(&self.book, exception, as_written)?;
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
        events.into_iter().try_for_each(|event| self.holds.add_event(&self.book, event))?;
        Ok(self)
    }

    /// The verdict on a record at the top of its family.
    ///
    /// # Errors
    /// [`Error::Input`] if the dataset is unknown or has a parent, or a record lacks a column.
    pub fn verdict(&self, dataset: &str, record: &Record, now: DateTime<Utc>) -> Result<Verdict, Error> {
        let top = self.member(dataset, record, None)?;
        Ok(top.verdict(&self.judge(now), &[]).0)
    }

    /// Whether the [verdict](Evaluator::verdict) would call the action due. It gives no reasons, and so is far faster.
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
        let facts = self.facts(dataset, record, None)?;
        let judge = self.judge(now);
        let is_free = |facts: &Facts| {
            !record.is_done(action) && judge.ripe(facts, action).is_ok() && !judge.is_held(facts)
        };
        if record.children.is_empty() {
            return Ok(is_free(&facts) && (record.approved || judge.needs(&facts, action).is_empty()));
        }
        let top = self.with_children(facts, record)?;
        Ok(is_free(&top.facts) && top.obstacles(&judge, action).status(judge.now).is_none())
    }

    /// The verdicts on a record and its descendants: each record, then its children in the order added.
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
        self.member(dataset, record, None)?.all_verdicts(&self.judge(now), &[], &mut verdicts);
        Ok(verdicts)
    }

    fn judge(&self, now: DateTime<Utc>) -> Judge<'_> {
        Judge {
            book: &self.book,
            holds: &self.holds,
            now: Now { rules: now, holds: now },
            mandate: Mandate::Rules,
        }
    }

    fn member<'a>(
        &self,
        name: &str,
        record: &'a Record,
        parent: Option<Arc<Facts>>,
    ) -> Result<Member<'a>, Error> {
        self.with_children(self.facts(name, record, parent)?, record)
    }

    fn with_children<'a>(&self, facts: Facts, record: &'a Record) -> Result<Member<'a>, Error> {
        let facts = Arc::new(facts);
        let children =
            record.children.iter().map(|(name, child)| self.member(name, child, Some(Arc::clone(&facts))));
        Ok(Member { children: children.collect::<Result<_, _>>()?, record, facts })
    }

    fn facts(&self, name: &str, record: &Record, parent: Option<Arc<Facts>>) -> Result<Facts, Error> {
        let dataset = self.book.find(name)?;
        if self.book.shapes[dataset].parent != parent.as_ref().map(|parent| parent.dataset) {
            let remedy = "pass the record at the top of the family, with each child under its own parent";
            return Err(Error::Input(format!("a record of {} is out of place; {remedy}", quoted(name))));
        }
        let columns = self.holds.columns(dataset);
        let mut values = Vec::with_capacity(columns.len());
        for column in columns {
            let Some((_, value)) = record.values.iter().find(|(own, _)| own == column) else {
                let name = quoted(name);
                let column = quoted(column);
                return Err(Error::Input(format!(
                    "a record of {name} lacks the column {column}; set it, if only to NULL"
                )));
            };
            values.push(value.clone());
        }
        let facts = Facts::new(dataset, values, parent);
        if record.outnumbered {
            let counting = self.book.counting(dataset);
            facts
                .ranks
                .get_or_init(|| counting.map(|(clause, _)| (clause.rule, Rank::Outnumbered)).collect());
        }
        Ok(facts)
    }
}

impl Member<'_> {
    /// The verdict, and the routes by which the member's children can be deleted with it or its ancestors.
    fn verdict(&self, judge: &Judge<'_>, inherited: &[Route]) -> (Verdict, Vec<Route>) {
        let route = |action: Action| {
            let is_done = self.record.is_done(action);
            Route::unless_done(is_done, judge, &self.facts, action, self.obstacles(judge, action))
        };
        let own = route(Action::Delete);
        let passed_on = [&[own.clone().shared_by(judge, &self.facts)], inherited].concat();
        let mut actions = vec![(Action::Delete, [&[own], inherited].concat())];
        let changes =
            Action::IN_PLACE.into_iter().filter(|&action| judge.book.schedules(self.facts.dataset, action));
        actions.extend(changes.map(|action| (action, vec![route(action)])));
        (Verdict::new(&actions, judge.now), passed_on)
    }

    fn obstacles(&self, judge: &Judge<'_>, action: Action) -> Obstacles {
        let mut obstacles = Obstacles::default();
        self.add_descendants(judge, action, &mut obstacles);
        for procedure in self.needs(judge, action).iter().filter(|_| !self.record.approved) {
            let procedure = judge.book.policy.model.procedures[procedure].name.clone();
            obstacles.await_approval(Reason::ApprovalNeeded { procedure, request: None });
        }
        obstacles
    }

    fn needs(&self, judge: &Judge<'_>, action: Action) -> Needs {
        let below =
            self.children.iter().filter(|_| action == Action::Delete).map(|child| child.needs(judge, action));
        below.collect::<Needs>().and(judge.needs(&self.facts, action))
    }

    fn all_verdicts(&self, judge: &Judge<'_>, inherited: &[Route], verdicts: &mut Vec<Verdict>) {
        let (verdict, passed_on) = self.verdict(judge, inherited);
        verdicts.push(verdict);
        self.children.iter().for_each(|child| child.all_verdicts(judge, &passed_on, verdicts));
    }

    fn add_descendants(&self, judge: &Judge<'_>, action: Action, obstacles: &mut Obstacles) {
        for child in &self.children {
            obstacles.add_descendant(judge, &child.facts, action);
            child.add_descendants(judge, action, obstacles);
        }
    }
}
