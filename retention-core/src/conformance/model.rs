//! The meaning of a policy, written as plainly as possible and sharing no code with the engine.

use std::collections::BTreeSet;

use crate::Action;
use crate::conformance::scenario::{KINDS, ROWS, RandomHold, RandomRule, Scenario, Target, Trigger};

/// A table and an id.
type Id = (usize, usize);

/// How long ago a clock started, in days.
#[derive(Clone, Copy, PartialEq)]
enum Age {
    Days(i64),
    NotStarted,
    Unreadable,
}

/// Whether two kinds differ at most in letter case.
fn is_alike(one: usize, other: usize) -> bool {
    KINDS[one].eq_ignore_ascii_case(KINDS[other])
}

impl Scenario {
    /// Every row, as table and id.
    pub fn ids() -> impl Iterator<Item = (usize, usize)> {
        (0..4).flat_map(|table| (0..ROWS[table]).map(move |id| (table, id)))
    }

    /// The row's parent.
    pub fn parent(&self, (table, id): (usize, usize)) -> Option<(usize, usize)> {
        self.rows[table][id].up.filter(|_| matches!(table, 1 | 2)).map(|up| (table - 1, up))
    }

    fn lineage(&self, row: Id) -> Vec<Id> {
        std::iter::successors(Some(row), |row| self.parent(*row)).collect()
    }

    fn family(&self, top: Id) -> Vec<Id> {
        Scenario::ids().filter(|row| self.lineage(*row).contains(&top)).collect()
    }

    /// Whether a hold or a flag covers the row or one of its ancestors.
    pub fn is_held(&self, row: (usize, usize)) -> bool {
        let held = |level: &Id| {
            self.rows[level.0][level.1].flag || self.holds.iter().any(|hold| self.covers(hold, *level))
        };
        self.lineage(row).iter().any(held)
    }

    pub(super) fn covered_by(&self, hold: &RandomHold) -> u64 {
        Scenario::ids()
            .filter(|row| self.lineage(*row).into_iter().any(|level| self.covers(hold, level)))
            .count() as u64
    }

    fn covers(&self, hold: &RandomHold, row: Id) -> bool {
        // `t1` has no subject or date of its own, and inherits them.
        let sources: Vec<_> = self
            .lineage(row)
            .into_iter()
            .filter(|level| level.0 != 1)
            .map(|(t, id)| &self.rows[t][id])
            .collect();
        let named = match hold.target {
            Target::Subject(subject) => sources.iter().any(|source| source.subject == Some(subject)),
            Target::Row(table, id) => row == (table, id),
            Target::Kind(table, kind) => {
                row.0 == table && self.rows[row.0][row.1].kind.is_some_and(|own| is_alike(own, kind))
            }
        };
        named
            && hold
                .within
                .zip(sources.first().and_then(|source| source.b))
                .is_none_or(|(within, age)| age <= within)
    }

    fn tested_kind(&self, row: Id, of_parent: bool) -> Option<usize> {
        let (table, id) = if of_parent { self.parent(row)? } else { row };
        self.rows[table][id].kind
    }

    fn matches(&self, rule: &RandomRule, row: Id, as_floor: bool) -> bool {
        let Some((kind, negated, of_parent)) = rule.when else { return rule.table == row.0 };
        rule.table == row.0
            && match self.tested_kind(row, of_parent) {
                Some(own) if as_floor && !negated => is_alike(own, kind),
                Some(own) => (own == kind) != negated,
                None => negated && as_floor,
            }
    }

    /// Whether the row passes the rule's `not` only by its letter case.
    fn is_in_doubt(&self, rule: &RandomRule, row: Id) -> bool {
        rule.when.is_some_and(|(kind, negated, of_parent)| {
            negated && self.tested_kind(row, of_parent).is_some_and(|own| is_alike(own, kind))
        })
    }

    fn age(&self, rule: &RandomRule, row: Id) -> Age {
        let a = |(table, id): Id| {
            self.rows[table][id].a.map_or(Age::NotStarted, |a| a.map_or(Age::Unreadable, Age::Days))
        };
        let b = self.rows[row.0][row.1].b.map_or(Age::NotStarted, Age::Days);
        match (rule.from, a(row), b) {
            (Trigger::B, _, b) | (Trigger::FirstSet, _, b @ Age::Days(_)) => b,
            (Trigger::ParentA, ..) => self.parent(row).map_or(Age::NotStarted, a),
            (Trigger::A | Trigger::FirstSet, a, _) | (_, a @ Age::Unreadable, _) => a,
            (Trigger::Latest, Age::Days(a), Age::Days(b)) => Age::Days(a.min(b)),
            (Trigger::Latest, ..) => Age::NotStarted,
            (Trigger::Earliest, Age::Days(a), Age::Days(b)) => Age::Days(a.max(b)),
            (Trigger::Earliest, Age::NotStarted, only) | (Trigger::Earliest, only, _) => only,
        }
    }

    /// Whether a floor on the row itself stops the action.
    pub fn is_floored(&self, row: (usize, usize), action: Action) -> bool {
        let floors =
            self.rules.iter().filter(|rule| rule.allow != Some(action) && self.matches(rule, row, true));
        floors.into_iter().any(|rule| match (rule.keep_for, self.age(rule, row)) {
            (None, _) => false,
            (Some(days), Age::Days(age)) => days == 0 || age < days,
            (Some(_), Age::NotStarted | Age::Unreadable) => true,
        })
    }

    fn is_scheduled(&self, row: Id, action: Action) -> bool {
        let priority = |rule: &RandomRule| rule.priority.unwrap_or(i64::from(rule.when.is_some()));
        let matching = || {
            self.rules.iter().filter(|rule| {
                rule.after.is_some() && rule.action == action && self.matches(rule, row, false)
            })
        };
        let top = matching().filter(|rule| !self.is_in_doubt(rule, row)).map(priority).max();
        let deciding = || matching().filter(|rule| Some(priority(rule)) >= top);
        let is_reached =
            |rule: &RandomRule| matches!(self.age(rule, row), Age::Days(age) if Some(age) >= rule.after);
        // A rule of a higher priority that the row misses only by its letter case must have been reached too.
        let mut nearly_matching = self.rules.iter().filter(|rule| {
            let is_higher = rule.after.is_some() && rule.action == action && Some(priority(rule)) > top;
            is_higher && rule.when.is_some_and(|(_, negated, _)| !negated) && self.matches(rule, row, true)
        });
        deciding().all(|rule| self.age(rule, row) != Age::Unreadable && !self.is_in_doubt(rule, row))
            && deciding().any(is_reached)
            && nearly_matching.all(is_reached)
    }

    fn can_act(&self, row: Id, action: Action, family: &[Id]) -> bool {
        let floors_count = |member: &Id| action == Action::Delete || *member == row;
        self.is_scheduled(row, action)
            && family.iter().all(|member| {
                !(self.is_held(*member) || floors_count(member) && self.is_floored(*member, action))
            })
    }

    /// Whether the action is due on the row, references aside.
    pub fn is_due(&self, row: (usize, usize), action: Action) -> bool {
        let routes = if action == Action::Delete { self.lineage(row) } else { vec![row] };
        routes.into_iter().any(|top| self.can_act(top, action, &self.family(top)))
    }

    /// Whether a row's references keep the family.
    fn blocks(&self, (table, id): Id, family: &[Id]) -> bool {
        let row = &self.rows[table][id];
        let refers =
            |target: usize, link: Option<usize>| link.is_some_and(|link| family.contains(&(target, link)));
        match table {
            2 => refers(2, row.other),
            3 => refers(3, row.up) || (refers(1, row.other) && (!self.detach || self.is_held((table, id)))),
            _ => false,
        }
    }

    /// The rows that are left after a run.
    pub(super) fn survivors(&self) -> BTreeSet<Id> {
        let mut alive: BTreeSet<Id> = Scenario::ids().collect();
        loop {
            let free = |top: &Id| {
                let family: Vec<Id> =
                    self.family(*top).into_iter().filter(|member| alive.contains(member)).collect();
                let blocked =
                    alive.iter().any(|other| !family.contains(other) && self.blocks(*other, &family));
                (self.can_act(*top, Action::Delete, &family) && !blocked).then_some(family)
            };
            let Some(family) = alive.iter().find_map(free) else { return alive };
            alive.retain(|row| !family.contains(row));
        }
    }
}
