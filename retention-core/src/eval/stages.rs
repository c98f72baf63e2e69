//! Scheduling transitions. Each destination (`to`) is a stage with its own date. An object belongs in the last stage
//! whose date has come.

use super::matcher::Purpose;
use super::{EvalContext, LoadedRecord, ReasonCollector, Schedule, Timing};
use crate::base::Reason;
use crate::base::time::PAST;
use crate::policy::{Action, CLASSES};

impl EvalContext<'_> {
    /// Returns the schedule of the object's next move.
    pub(super) fn transition(&self, record: &LoadedRecord, collector: &mut ReasonCollector) -> Schedule {
        let spec = &self.compiled.datasets[record.dataset];
        let Some(object) = &spec.object else { return Schedule::NoRule };
        let mut stages = Vec::<(&str, i64, Timing)>::new();
        let mut matched = false;
        for clause in
            spec.clauses.iter().filter(|clause| self.compiled.rule(clause.rule).schedules(Action::Transition))
        {
            let rule = self.compiled.rule(clause.rule);
            let (Some(doubt), Some(to)) = (self.matches(clause, record, Purpose::Dispose), &rule.to) else {
                continue;
            };
            if let Some((column_ref, cause)) = doubt {
                collector.add(|| Reason::Unreadable {
                    column: column_ref.path(),
                    cause,
                    rule: Some(rule.id.clone()),
                });
            }
            let (None, Ok(timing)) = (doubt, self.timing(clause, record, collector)) else {
                return Schedule::Unreadable(PAST);
            };
            stages.extend(timing.map(|timing| (to.text.as_str(), rule.priority, timing)));
            matched = true;
        }
        // Several rules may name one destination. The highest priority wins, and then the earliest date.
        stages.sort_by_key(|(to, priority, timing)| (*to, std::cmp::Reverse(*priority), timing.due));
        stages.dedup_by_key(|(to, ..)| *to);
        stages.sort_by_key(|(.., timing)| timing.due);

        let [store, class] =
            [&object.store, &object.class].map(|column_ref| record.get(column_ref).to_string());
        let coldness = |class: &str| CLASSES.iter().position(|known| *known == class);
        let is_there =
            |to: &str| to == store || coldness(to).is_some_and(|wanted| coldness(&class) >= Some(wanted));
        // An object never moves back, so only the stages after its present one count.
        let ahead = &stages[stages.iter().rposition(|(to, ..)| is_there(to)).map_or(0, |last| last + 1)..];
        let reached = ahead.iter().rfind(|(.., timing)| timing.due <= self.now.rules);
        match reached.or(ahead.first()) {
            _ if !matched => Schedule::NoRule,
            _ if stages.is_empty() => Schedule::NotStarted,
            Some((.., timing)) if *record.get(&object.deleted) != true.into() => Schedule::At(*timing),
            Some(_) | None => Schedule::Done,
        }
    }
}
