//! What is legal in a policy, and probably not meant.

use super::{Action, After, ByDataset, Condition, DatasetId, Job, KeepFor, Model, Policy, Rule};
use crate::base::{Period, Problem, Problems, count_of, quoted, quoted_list};

impl Policy {
    /// Advice that needs no database. [`Retention::lint`](crate::Retention::lint) adds what the schema and the data show.
    pub fn lint(&self) -> Vec<Problem> {
        let model = &*self.model;
        let mut advice = Problems::default();
        let mut rules = ByDataset::from(vec![Vec::new(); model.datasets.len()]);
        for rule in &model.rules {
            rule.datasets.iter().for_each(|&dataset| rules[dataset].push(rule));
            check_days(rule, &mut advice);
        }
        for (dataset, own) in rules.iter_enumerated() {
            if !advice.is_full() {
                check_family(model, &rules, dataset, &mut advice);
            }
            for rule in own.iter().filter(|rule| rule.after.is_some()) {
                if !advice.is_full() {
                    check_rivals(model, rule, (dataset, own), &mut advice);
                }
            }
        }
        check_datasets(model, &rules, &mut advice);
        advice.into_vec()
    }
}

fn check_days(rule: &Rule, advice: &mut Problems) {
    let floor = if let Some(KeepFor::Period(period)) = rule.keep_for { Some(period) } else { None };
    for period in floor.into_iter().chain(delay(rule).flatten()) {
        if let Some((years, short)) = period.falls_short_of_years() {
            let years = count_of(years.into(), "year");
            let short = count_of(short.into(), "day");
            advice.add(
                &rule.place,
                format!("{period} can end {short} short of {years}"),
                format!("if you mean years, write `{years}`"),
            );
        }
    }
}

/// The rule's `after`, if it has one; within that, `None` for at once.
fn delay(rule: &Rule) -> Option<Option<Period>> {
    rule.after.map(|after| if let After::Period(period) = after { Some(period) } else { None })
}

fn is_sooner(left: Option<Period>, right: Option<Period>) -> bool {
    right.is_some_and(|right| left.is_none_or(|left| left.is_always_shorter_than(right)))
}

/// Whether `wider` matches every record that `rule` does, as far as that shows without data.
fn includes(wider: &Rule, rule: &Rule) -> bool {
    let is_same = |left: &Condition, right: &Condition| {
        (left.column.up, &left.column.name.text, &left.test)
            == (right.column.up, &right.column.name.text, &right.test)
    };
    wider.when.iter().all(|own| rule.when.iter().any(|other| is_same(own, other)))
        && (wider.tenants.is_empty()
            || (!rule.tenants.is_empty() && rule.tenants.iter().all(|tenant| wider.tenants.contains(tenant))))
}

fn has_same_clock(left: &Rule, right: &Rule) -> bool {
    let columns = |rule: &Rule| {
        rule.from.iter().map(|column| (column.up, column.name.text.clone())).collect::<Vec<_>>()
    };
    (columns(left), left.pick, &left.event, left.round_to)
        == (columns(right), right.pick, &right.event, right.round_to)
}

fn check_rivals(model: &Model, rule: &Rule, (dataset, rivals): (DatasetId, &[&Rule]), advice: &mut Problems) {
    let id = quoted(&rule.id);
    let name = quoted(&model.datasets[dataset].name);
    let own = delay(rule).flatten();
    for other in rivals.iter().filter(|other| includes(other, rule)) {
        let its_id = quoted(&other.id);
        let same_clock = has_same_clock(rule, other);
        let binds = other.floors(rule.action) && !(other.allows_archive && rule.archive.is_some());
        match other.keep_for.filter(|_| binds) {
            Some(KeepFor::Forever) => {
                advice.add(&rule.place, format!("rule {id} can never act on {name}, which rule {its_id} keeps forever"), "narrow or remove one of them")
            }
            Some(KeepFor::Period(floor)) if same_clock && is_sooner(own, Some(floor)) && other.keep.is_none() => advice.add(
                &rule.place,
                format!("the `after` of rule {id} is below the minimum of {floor} that rule {its_id} sets for {name}"),
                "the minimum wins; make `after` at least as long, or correct the minimum",
            ),
            Some(KeepFor::Period(_)) | None => {}
        }
        let is_rival = other.id != rule.id
            && other.schedules(rule.action)
            && other.to.as_ref().map(|to| &to.text) == rule.to.as_ref().map(|to| &to.text);
        let wins = other.priority > rule.priority
            || (other.priority == rule.priority && same_clock && is_sooner(delay(other).flatten(), own));
        if is_rival && wins {
            advice.add(
                &rule.place,
                format!("rule {id} never sets the date for {name}, because rule {its_id} always wins"),
                "remove it, or use `keep_for` if it is a minimum; a higher `priority` makes it win, and records may then go sooner",
            );
        }
        if rule.action != Action::Delete
            && other.schedules(Action::Delete)
            && same_clock
            && is_sooner(delay(other).flatten(), own)
        {
            let (what, remedy) = match rule.action {
                Action::Shred => ("destroys their keys", "shred no later than you delete"),
                _ => (
                    "acts on them",
                    "unless it is for the records that something else keeps, correct one of the periods",
                ),
            };
            advice.add(
                &rule.place,
                format!("rule {its_id} deletes records of {name} before rule {id} {what}"),
                remedy,
            );
        }
    }
}

/// The clocks of a family differ, so only the lengths of the periods can be compared.
fn check_family(model: &Model, rules: &ByDataset<Vec<&Rule>>, dataset: DatasetId, advice: &mut Problems) {
    let above = model.lineage(dataset).skip(1).flat_map(|level| &rules[level]);
    let name = quoted(&model.datasets[dataset].name);
    for parent in above.filter(|rule| rule.schedules(Action::Delete)) {
        let its_id = quoted(&parent.id);
        let soonest = delay(parent).flatten();
        for rule in rules[dataset].iter().filter(|rule| rule.id != parent.id) {
            let id = quoted(&rule.id);
            match rule.keep_for {
Some(KeepFor::Period(floor)) if is_sooner(soonest, Some(floor)) => advice.add(&rule.place, format!("the minimum of rule {id} for {name} can keep its parents beyond the `after` of rule {its_id}"), "the minimum wins; nothing need change if that is meant"),
None if rule.schedules(Action::Delete) && is_sooner(soonest, delay(rule).flatten()) && !rules[dataset].iter().any(|own| own.is_floor()) => advice.add(&rule.place, format!("records of {name} can go with their parents, by rule {its_id}, before the date of rule {id}"), "if they must stay that long, add `keep_for`"),
Some(_) | None => {}
}
        }
    }
}

fn check_datasets(model: &Model, rules: &ByDataset<Vec<&Rule>>, advice: &mut Problems) {
    let erases = model.datasets.iter().any(|own| own.erasure.declared.is_some());
    let mut unreachable = Vec::new();
    let mut unruled = Vec::new();
    for (at, dataset) in model.datasets.iter_enumerated() {
        let disposes = |level: DatasetId| {
            rules[level]
                .iter()
                .any(|rule| rule.after.is_some() && (level == at || rule.action == Action::Delete))
        };
        let has_people = |level: DatasetId| {
            model.datasets[level].subject.is_some() || !model.datasets[level].also_about.is_empty()
        };
        unruled.extend(model.lineage(at).all(|level| rules[level].is_empty()).then_some(dataset));
        unreachable.extend(
            (model.lineage(at).any(disposes) && !model.lineage(at).any(has_people)).then_some(dataset),
        );
        if erases && dataset.subject.is_some() && dataset.erasure.declared.is_none() {
            advice.add(
                &dataset.place,
                "every erasure is refused while this dataset has no `on_erasure`",
                "set it to `delete`, `anonymize` or `keep`",
            );
        }
        let runs_it = |job: &Job| job.datasets.is_empty() || job.datasets.contains(&at);
        if rules[at].iter().any(|rule| rule.after.is_some())
            && !model.jobs.is_empty()
            && !model.jobs.iter().any(runs_it)
        {
            advice.add(
                &dataset.place,
                "no job applies this dataset's rules",
                "add it to the `datasets` of one",
            );
        }
    }
    for (datasets, message, remedy) in [
        (unruled, "no rule says how long to keep", "add a rule, if only `keep_for = \"forever\"`"),
        (
            unreachable,
            "a hold on a subject does not reach",
            "if their records are about people, give them a `subject` or a `parent`",
        ),
    ] {
        if let Some(first) = datasets.first().filter(|_| !model.rules.is_empty()) {
            advice.add(
                &first.place,
                format!("{message} {}", quoted_list(datasets.iter().map(|own| &own.name))),
                remedy,
            );
        }
    }
}
