//! Scheduling anonymisation, when rules rewrite different columns at different times.
//!
//! The columns of each `anonymize` are put into *groups*, so that the columns of a group are rewritten by the same
//! rules. Rules compete by priority only within those columns. If several are due, the one with the latest date decides
//! how they are rewritten, so that an address can be masked after a month and cleared after a year.

use std::collections::{BTreeMap, BTreeSet};

use super::{EvalContext, LoadedRecord, Names, ReasonCollector, Schedule, Timing};
use crate::base::{Reason, Unreadable};
use crate::policy::{Action, Anonymize, Dataset, DatasetId, Model, Name, Relation};
use crate::store::Table;

/// Everything that anonymising can do to one dataset's records.
#[derive(Debug, Default)]
pub(crate) struct Rewrites {
    /// Each column with its method. A column appears once for each `anonymize` that has it.
    pub(crate) all: Vec<(String, Anonymize)>,
    /// The first group is the dataset's own `anonymize` in full, which is what an erasure applies.
    pub(crate) groups: Vec<Group>,
}

#[derive(Debug, Default)]
pub(crate) struct Group {
    /// Positions in [`Rewrites::all`].
    pub(crate) rewrites: Vec<usize>,
    /// The rules that make this group due.
    rules: Vec<usize>,
    /// Those rules, and the ones that rewrite the same columns in their own way.
    rivals: BTreeSet<usize>,
    /// Whether it does all that an erasure would.
    pub(crate) is_complete: bool,
    /// Whether it rewrites a column by which an erasure finds the record.
    hides_person: bool,
    /// For a group that takes one person out of a shared record, the position of their column among the dataset's people.
    pub(crate) sharer: Option<usize>,
}

/// How far a group has been applied to a record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Progress {
    Done,
    Pending,
    /// The rewrite at this position cannot be applied to the record's value.
    Unreadable(usize, Unreadable),
}

impl Rewrites {
    pub(crate) const OF_ERASURE: usize = 0;

    pub(super) fn compile(model: &Model, dataset: DatasetId, names: &dyn Names) -> Rewrites {
        let declared = &model.datasets[dataset];
        let mut sets = vec![(&declared.anonymize, Vec::new())];
        for (position, rule) in model.rules.iter().enumerate() {
            match rule.anonymize.as_slice() {
                _ if !rule.schedules(Action::Anonymize) || !rule.datasets.contains(&dataset) => {}
                [] => sets[0].1.push(position),
                _ => sets.push((&rule.anonymize, vec![position])),
            }
        }
        let spell = |name: &Name| names.column(dataset, &name.text);
        let rivals = |column: &Name| -> BTreeSet<usize> {
            let rewriting =
                sets.iter().filter(|(set, _)| set.iter().any(|(other, _)| spell(other) == spell(column)));
            rewriting.flat_map(|(_, rules)| rules).copied().collect()
        };
        let whole = Group {
            rewrites: (0..declared.anonymize.len()).collect(),
            is_complete: true,
            ..Group::default()
        };
        let mut compiled = Rewrites { all: Vec::new(), groups: vec![whole] };
        for (number, (set, rules)) in sets.iter().enumerate() {
            let first = compiled.all.len();
            compiled.all.extend(set.iter().map(|(column, how)| (spell(column), how.clone())));
            let (stamps, others): (Vec<usize>, Vec<usize>) =
                (0..set.len()).partition(|&entry| set[entry].1 == Anonymize::Now);
            let mut parts = BTreeMap::<BTreeSet<usize>, Vec<usize>>::new();
            others
                .into_iter()
                .filter(|_| !rules.is_empty())
                .for_each(|entry| parts.entry(rivals(&set[entry].0)).or_default().push(entry));
            let is_complete = number == 0 && parts.len() == 1;
            for (rivals, entries) in parts {
                let hides_person = entries.iter().any(|&entry| declared.identifies_person(&set[entry].0));
                let rewrites = entries.iter().chain(&stamps).map(|entry| first + entry).collect();
                compiled.groups.push(Group {
                    rewrites,
                    rules: rules.clone(),
                    rivals,
                    is_complete,
                    hides_person,
                    sharer: None,
                });
            }
        }
        compiled.add_take_outs(declared, names.any_table(&names.table(dataset)), spell);
        compiled
    }

    /// Adds a group for each column of `shared_by`. It uses the dataset's `anonymize` for that column if there is one.
    /// Otherwise it writes NULL, or a pseudonym where the column cannot be NULL.
    fn add_take_outs(&mut self, declared: &Dataset, table: Option<&Table>, spell: impl Fn(&Name) -> String) {
        for (position, person) in declared.people.iter().enumerate() {
            if person.relation != Relation::Sharer {
                continue;
            }
            let mut rewrites = Vec::new();
            for name in person.taken_out().map(&spell) {
                if let Some(listed) = declared.anonymize.iter().position(|(column, _)| spell(column) == name)
                {
                    rewrites.push(listed);
                    continue;
                }
                if declared.erasure.action() == Some(Action::Anonymize) {
                    self.groups[Rewrites::OF_ERASURE].rewrites.push(self.all.len());
                }
                rewrites.push(self.all.len());
                let is_required =
                    table.and_then(|table| table.column(&name)).is_some_and(|column| !column.nullable);
                self.all.push((name, if is_required { Anonymize::Pseudonym } else { Anonymize::Null }));
            }
            self.groups.push(Group { rewrites, sharer: Some(position), ..Group::default() });
        }
    }

    pub(crate) fn columns(&self, group: usize) -> Vec<String> {
        self.groups[group].rewrites.iter().map(|&position| self.all[position].0.clone()).collect()
    }
}

impl LoadedRecord {
    pub(crate) fn progress(&self, group: usize) -> Progress {
        self.rewritten.get().map_or(Progress::Pending, |groups| groups[group])
    }
}

impl EvalContext<'_> {
    /// Returns the groups that are due on the record and have yet to be applied. It ignores floors and holds.
    pub(crate) fn due_rewrites(&self, record: &LoadedRecord) -> Vec<(usize, Timing)> {
        let schedules = self.rewrite_schedules(record, &mut ReasonCollector::off());
        schedules
            .into_iter()
            .filter_map(|(group, schedule)| Some((group, schedule.reached(self.now).ok()?)))
            .collect()
    }

    /// Returns whether a rule's approval or archive concerns the action that is next on the record. It does not if only
    /// other columns than the rule's are due to be anonymised.
    pub(super) fn is_at_stake(&self, rule: usize, record: &LoadedRecord, action: Action) -> bool {
        let groups = &self.compiled.datasets[record.dataset].rewrites.groups;
        if action != Action::Anonymize
            || self.is_erasing()
            || groups.len() <= 2
            || !self.compiled.rule(rule).schedules(action)
        {
            return true;
        }
        let due = self.due_rewrites(record);
        due.is_empty() || due.iter().any(|(group, _)| groups[*group].rivals.contains(&rule))
    }

    /// Returns the schedule of the record's next anonymisation.
    pub(super) fn anonymization(&self, record: &LoadedRecord, collector: &mut ReasonCollector) -> Schedule {
        let urgency = |schedule: &Schedule| match *schedule {
            Schedule::At(timing) if timing.due <= self.now.rules => (0, Some(timing.due)),
            Schedule::At(Timing { due, .. }) | Schedule::Unreadable(due) => (1, Some(due)),
            Schedule::NotStarted => (2, None),
            Schedule::Done => (3, None),
            Schedule::NoRule => (4, None),
        };
        self.rewrite_schedules(record, collector)
            .into_iter()
            .map(|(_, schedule)| schedule)
            .min_by_key(urgency)
            .unwrap_or(Schedule::NoRule)
    }

    fn rewrite_schedules(
        &self,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Vec<(usize, Schedule)> {
        let Rewrites { all, groups } = &self.compiled.datasets[record.dataset].rewrites;
        let by_rules = |group: &Group, collector: &mut ReasonCollector| match group {
            // Part of an anonymisation must not hide the record from an erasure that has the rest to do.
            _ if group.hides_person && !group.is_complete && self.awaits_erasure(record) => Schedule::NoRule,
            Group { rules, rivals, .. } => self.schedule_among(
                record,
                Action::Anonymize,
                |rule| rivals.contains(&rule),
                |rule| rules.contains(&rule),
                collector,
            ),
        };
        let is_overtaken = |position: usize, timing: Timing| {
            let mut others = groups
                .iter()
                .enumerate()
                .filter(|(other, group)| *other != position && group.rivals == groups[position].rivals);
            others.any(|(other, group)| {
                by_rules(group, &mut ReasonCollector::off())
                    .reached(self.now)
                    .is_ok_and(|later| (later.due, other) > (timing.due, position))
            })
        };
        let mut schedule = |position: usize| {
            let planned = match record.progress(position) {
                Progress::Done => return Schedule::Done,
                _ if groups[position].sharer.is_some() => self.take_out(record, position, collector),
                _ if self.is_erasing() => self.erasure(record, Action::Anonymize, collector),
                _ => by_rules(&groups[position], collector),
            };
            match (planned, record.progress(position)) {
                (Schedule::At(timing), _) if !self.is_erasing() && is_overtaken(position, timing) => {
                    Schedule::Done
                }
                (Schedule::At(timing), Progress::Unreadable(rewrite, cause)) => {
                    collector.add(|| Reason::Unreadable {
                        column: all[rewrite].0.clone(),
                        cause,
                        rule: None,
                    });
                    Schedule::Unreadable(timing.due)
                }
                (planned, _) => planned,
            }
        };
        (0..groups.len())
            .filter(|&position| {
                (position == Rewrites::OF_ERASURE || groups[position].sharer.is_some()) == self.is_erasing()
            })
            .map(|position| (position, schedule(position)))
            .collect()
    }
}
