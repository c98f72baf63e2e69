//! Finds things that are valid in a policy but are probably mistakes.

use super::{Action, After, ByDataset, Condition, DatasetId, Job, KeepFor, Model, Policy, Rule};
use crate::base::{Period, Problem, Problems, count_of, quoted, quoted_list};

impl Policy {
    /// Returns warnings about likely mistakes in the policy, without using a database.
    ///
    /// [`Retention::lint`](crate::Retention::lint) adds the warnings that depend on the schema and the data.
    pub fn lint(&self) -> Vec<Problem> {
        let model = &*self.model;
        let mut advice = Problems::default();
        let mut rules = ByDataset::from(vec![Vec::new(); model.datasets.len()]);
        for rule in &model.rules {
            rule.datasets.iter().for_each(|&dataset| rules[dataset].push(rule));
            check_days(rule, &mut advice);
        }
        for (dataset, dataset_rules) in rules.iter_enumerated() {
            if !advice.is_full() {
                check_family(model, &rules, dataset, &mut advice);
            }
            for rule in dataset_rules.iter().filter(|rule| delay(rule).is_some()) {
                if !advice.is_full() {
                    check_other_rules(model, rule, (dataset, dataset_rules), &mut advice);
                }
            }
        }
        check_datasets(model, &rules, &mut advice);
        advice.into_vec()
    }
}

/// Warns of a period in days that looks like a number of years, but can be shorter because of leap years.
fn check_days(rule: &Rule, advice: &mut Problems) {
    let floor = if let Some(KeepFor::Period(period)) = rule.fixed_keep_for() { Some(period) } else { None };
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

/// Returns the rule's `after`, if it has a fixed one. The inner `None` means `immediately`.
fn delay(rule: &Rule) -> Option<Option<Period>> {
    rule.fixed_after().map(|after| if let After::Period(period) = after { Some(period) } else { None })
}

fn is_sooner(left: Option<Period>, right: Option<Period>) -> bool {
    right.is_some_and(|right| left.is_none_or(|left| left.is_always_shorter_than(right)))
}

/// Returns whether `wider` matches every record that `rule` matches, as far as the two rules alone can show.
fn includes(wider: &Rule, rule: &Rule) -> bool {
    let is_included = |narrow: &Vec<Condition>| {
        wider.when.0.iter().any(|wide| wide.iter().all(|condition| narrow.contains(condition)))
    };
    rule.when.0.iter().all(is_included)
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

/// Warns if another rule on the same dataset delays the rule's action, overrides it, or deletes the records first.
fn check_other_rules(
    model: &Model,
    rule: &Rule,
    (dataset, dataset_rules): (DatasetId, &[&Rule]),
    advice: &mut Problems,
) {
    let id = quoted(&rule.id);
    let name = quoted(&model.datasets[dataset].name);
    let rule_delay = delay(rule).flatten();
    for other in dataset_rules.iter().filter(|other| includes(other, rule)) {
        let other_id = quoted(&other.id);
        let same_clock = has_same_clock(rule, other);
        let forbids_action = other.floors(rule.action) && !(other.allows_archive && rule.archive.is_some());
        match other.fixed_keep_for().filter(|_| forbids_action) {
            Some(KeepFor::Forever) => advice.add(
                &rule.place,
                format!("rule {id} can never act on {name}, which rule {other_id} keeps forever"),
                "narrow or remove one of them",
            ),
            Some(KeepFor::Period(floor))
                if same_clock && is_sooner(rule_delay, Some(floor)) && other.keep.is_none() =>
            {
                advice.add(
                    &rule.place,
                    format!(
                        "the `after` of rule {id} is below the minimum of {floor} that rule \
                         {other_id} sets for {name}"
                    ),
                    "the minimum wins; make `after` at least as long, or correct the minimum",
                )
            }
            Some(KeepFor::Period(_)) | None => {}
        }
        let competes = other.id != rule.id
            && other.anonymize.is_empty()
            && rule.anonymize.is_empty()
            && other.schedules(rule.action)
            && other.to.as_ref().map(|to| &to.text) == rule.to.as_ref().map(|to| &to.text);
        let wins = other.priority > rule.priority
            || (other.priority == rule.priority
                && same_clock
                && delay(other).is_some_and(|other| is_sooner(other, rule_delay)));
        if competes && wins {
            advice.add(
                &rule.place,
                format!("rule {id} never sets the date for {name}, because rule {other_id} always wins"),
                "remove it, or use `keep_for` if it is a minimum; a higher `priority` makes it win, but \
                 records may then be disposed of sooner",
            );
        }
        if rule.action != Action::Delete
            && other.schedules(Action::Delete)
            && same_clock
            && delay(other).is_some_and(|other| is_sooner(other, rule_delay))
        {
            let (what, remedy) = match rule.action {
                Action::Shred => ("destroys their keys", "shred no later than you delete"),
                _ => (
                    "acts on them",
                    "correct one of the periods, unless this rule is meant for records whose deletion is delayed",
                ),
            };
            advice.add(
                &rule.place,
                format!("rule {other_id} deletes records of {name} before rule {id} {what}"),
                remedy,
            );
        }
    }
}

/// Warns if a dataset's rules conflict with an ancestor's date of deletion. Their periods start at different times, so
/// only the lengths can be compared.
fn check_family(model: &Model, rules: &ByDataset<Vec<&Rule>>, dataset: DatasetId, advice: &mut Problems) {
    let ancestor_rules = model.lineage(dataset).skip(1).flat_map(|level| &rules[level]);
    let name = quoted(&model.datasets[dataset].name);
    for parent in ancestor_rules.filter(|rule| rule.schedules(Action::Delete)) {
        let other_id = quoted(&parent.id);
        let soonest = parent.shortest_delay();
        for rule in rules[dataset].iter().filter(|rule| rule.id != parent.id) {
            let id = quoted(&rule.id);
            match rule.fixed_keep_for() {
                Some(KeepFor::Period(floor)) if is_sooner(soonest, Some(floor)) => advice.add(
                    &rule.place,
                    format!(
                        "the minimum of rule {id} for {name} can keep its parents beyond the \
                         `after` of rule {other_id}"
                    ),
                    "the minimum wins; if you intend that, no change is needed",
                ),
                None if rule.schedules(Action::Delete)
                    && is_sooner(soonest, delay(rule).flatten())
                    && !rules[dataset].iter().any(|other| other.is_floor()) =>
                {
                    advice.add(
                        &rule.place,
                        format!(
                            "records of {name} can go with their parents, which rule {other_id} deletes, \
                             before the date of rule {id}"
                        ),
                        "if they must stay that long, add `keep_for`",
                    )
                }
                Some(_) | None => {}
            }
        }
    }
}

/// Warns of datasets that no rule, job, erasure or hold on a subject would reach.
fn check_datasets(model: &Model, rules: &ByDataset<Vec<&Rule>>, advice: &mut Problems) {
    let erases = model.datasets.iter().any(|dataset| dataset.erasure.declared.is_some());
    let mut unreachable = Vec::new();
    let mut without_rules = Vec::new();
    for (id, dataset) in model.datasets.iter_enumerated() {
        let disposes = |level: DatasetId| {
            rules[level]
                .iter()
                .any(|rule| rule.after.is_some() && (level == id || rule.action == Action::Delete))
        };
        let has_people = |level: DatasetId| {
            model.datasets[level].has_subject() || !model.datasets[level].people.is_empty()
        };
        without_rules.extend(
            model
                .lineage(id)
                .all(|level| {
                    rules[level].is_empty()
                        && !model.is_cascaded(level)
                        && model.datasets[level].owned_by.is_empty()
                })
                .then_some(dataset),
        );
        unreachable.extend(
            (model.lineage(id).any(disposes) && !model.lineage(id).any(has_people)).then_some(dataset),
        );
        if erases && dataset.has_subject() && dataset.erasure.declared.is_none() {
            advice.add(
                &dataset.place,
                "every erasure is refused while this dataset has no `on_erasure`",
                "set it to `delete`, `anonymize` or `keep`",
            );
        }
        let runs_on_dataset = |job: &Job| job.datasets.is_empty() || job.datasets.contains(&id);
        if rules[id].iter().any(|rule| rule.after.is_some())
            && !model.jobs.is_empty()
            && !model.jobs.iter().any(runs_on_dataset)
        {
            advice.add(
                &dataset.place,
                "no job applies this dataset's rules",
                "add the dataset to a job's `datasets`",
            );
        }
    }
    for (datasets, message, remedy) in [
        (
            without_rules,
            "no rule says how long to keep",
            "add a rule; to keep the records permanently, use `keep_for = \"forever\"`",
        ),
        (
            unreachable,
            "a hold on a subject does not reach",
            "if their records are about people, give them a `subject` or a `parent`",
        ),
    ] {
        if let Some(first) = datasets.first().filter(|_| !model.rules.is_empty()) {
            advice.add(
                &first.place,
                format!("{message} {}", quoted_list(datasets.iter().map(|dataset| &dataset.name))),
                remedy,
            );
        }
    }
}
