//! Transitions. Each `to` is a stage with a date of its own, and an object belongs at the latest that it has reached.

use super::matcher::Purpose;
use super::{Facts, Judge, Notes, Schedule, Timing};
use crate::policy::{Action, CLASSES};
use crate::reason::Reason;
use crate::time::PAST;

impl Judge<'_> {
    pub(super) fn transition(&self, facts: &Facts, notes: &mut Notes) -> Schedule {
        let shape = &self.book.shapes[facts.dataset];
        let Some(object) = &shape.object else { return Schedule::NoRule };
        let mut stages = Vec::<(&str, i64, Timing)>::new();
        let mut matched = false;
        for clause in
            shape.clauses.iter().filter(|clause| self.book.rule(clause.rule).schedules(Action::Transition))
        {
            let rule = self.book.rule(clause.rule);
            let (Some(doubt), Some(to)) = (self.matches(clause, facts, Purpose::Dispose), &rule.to) else {
                continue;
            };
            if let Some((slot, cause)) = doubt {
                notes.add(|| Reason::Unreadable { column: slot.path(), cause, rule: Some(rule.id.clone()) });
            }
            let (None, Ok(timing)) = (doubt, self.timing(clause, facts, notes)) else {
                return Schedule::Unreadable(PAST);
            };
            stages.extend(timing.map(|timing| (to.text.as_str(), rule.priority, timing)));
            matched = true;
        }
        stages.sort_by_key(|(to, priority, timing)| (*to, std::cmp::Reverse(*priority), timing.due));
        stages.dedup_by_key(|(to, ..)| *to);
        stages.sort_by_key(|(.., timing)| timing.due);

        let [store, class] = [&object.store, &object.class].map(|slot| facts.get(slot).to_string());
        let coldness = |class: &str| CLASSES.iter().position(|own| *own == class);
        let is_there =
            |to: &str| to == store || coldness(to).is_some_and(|wanted| coldness(&class) >= Some(wanted));
        let ahead = &stages[stages.iter().rposition(|(to, ..)| is_there(to)).map_or(0, |last| last + 1)..];
        let reached = ahead.iter().rfind(|(.., timing)| timing.due <= self.now.rules);
        match reached.or(ahead.first()) {
            _ if !matched => Schedule::NoRule,
            _ if stages.is_empty() => Schedule::NotStarted,
            Some((.., timing)) if *facts.get(&object.deleted) != true.into() => Schedule::At(*timing),
            Some(_) | None => Schedule::Done,
        }
    }
}
