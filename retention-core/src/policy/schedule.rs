//! The policy in words, so that the published schedule can be made from the enforced one.

use serde::Serialize;

use super::{
    Action, After, ColumnPath, Dataset, DatasetId, Job, KeepFor, Model, OnErasure, Pick, Policy, Rule, Test,
    Turn,
};
use crate::base::{Count, count_of};

/// A policy as a document for people. `retention-report` renders it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Schedule {
    /// The policy's `title`.
    pub title: Option<String>,
    /// Its [hash](Policy::hash), which the evidence names.
    pub policy: String,
    /// What holds for all of it.
    pub principles: Vec<String>,
    /// Its datasets, in order of name.
    pub datasets: Vec<ScheduledDataset>,
    /// Each job's name, and when and on what it runs.
    pub jobs: Vec<(String, String)>,
}

/// One dataset of a [`Schedule`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ScheduledDataset {
    /// Its name.
    pub name: String,
    /// Its `title`.
    pub title: Option<String>,
    /// Its class and its custodian, what it goes with, and what an erasure does.
    pub notes: Vec<String>,
    /// Its own rules, those that win first.
    pub rules: Vec<ScheduledRule>,
}

/// One rule of a [`Schedule`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ScheduledRule {
    /// Its id.
    pub id: String,
    /// Its `title`.
    pub title: Option<String>,
    /// Which records it is for.
    pub applies_to: String,
    /// What it says of them.
    pub says: String,
    /// Its legal basis.
    pub basis: Option<String>,
}

impl Policy {
    /// The policy in words.
    pub fn schedule(&self) -> Schedule {
        let model = &*self.model;
        let dataset = |(at, dataset): (DatasetId, &Dataset)| {
            let mut rules: Vec<&Rule> =
                model.rules.iter().filter(|rule| rule.datasets.contains(&at)).collect();
            rules.sort_by_key(|rule| std::cmp::Reverse(rule.priority));
            let rule = |rule: &&Rule| ScheduledRule {
                id: rule.id.clone(),
                title: rule.title.clone(),
                applies_to: selection(rule),
                says: sentences(model, rule, (at, &rules)).join(" "),
                basis: rule.basis.clone(),
            };
            ScheduledDataset {
                name: dataset.name.clone(),
                title: dataset.title.clone(),
                notes: notes(model, at),
                rules: rules.iter().map(rule).collect(),
            }
        };
        let job = |job: &Job| {
            let names: Vec<&str> = job.datasets.iter().map(|&at| model.datasets[at].name.as_str()).collect();
            let on = if names.is_empty() { "every dataset".to_owned() } else { names.join(", ") };
            (
                job.name.clone(),
                format!(
                    "{}, on {on}.{}",
                    job.described(),
                    if job.verify_archives { " It also verifies the archives." } else { "" }
                ),
            )
        };
        Schedule {
            title: model.title.clone(),
            policy: self.hash().to_owned(),
            principles: principles(model),
            datasets: model.datasets.iter_enumerated().map(dataset).collect(),
            jobs: model.jobs.iter().map(job).collect(),
        }
    }
}

fn principles(model: &Model) -> Vec<String> {
    let year_end = model
        .calendar
        .fiscal_year_end
        .map(|(month, day)| format!(" The fiscal year ends on {month:02}-{day:02} (month and day)."))
        .unwrap_or_default();
    let mut all = vec![
        "A legal hold stops every disposal. An approved exception keeps records for longer.".to_owned(),
        "No date of disposal overrides a minimum. Where several minimums apply, the longest wins, and a record stays while any record that goes with it must.".to_owned(),
"Where several dates of disposal apply, the earliest counts, unless it is said to give way. A record with none is kept.".to_owned(),
        format!("Days, months and years are counted in the time zone {}.{year_end}", model.calendar.zone),
    ];
    all.extend(model.aftermath.backups.map(|period| format!("Backups are replaced within {period}.")));
    all.extend(
        model
            .audit_keep_for
            .map(|period| format!("The evidence of disposals is kept for at least {period}.")),
    );
    all
}

fn notes(model: &Model, at: DatasetId) -> Vec<String> {
    let dataset = &model.datasets[at];
    let mut notes = Vec::new();
    notes.extend(dataset.class.iter().map(|class| format!("Class: {}.", class.text)));
    notes.extend(dataset.owner.iter().map(|owner| format!("Custodian: {}.", owner.text)));
    notes.extend(
        dataset
            .source
            .iter()
            .map(|source| format!("These are the files in {}/{}.", source.store.text, source.folder)),
    );
    notes.extend(
        dataset
            .parent
            .iter()
            .map(|parent| format!("A record is deleted with its record of {}, even before a date of its own, once its minimums have ended.", parent.dataset.text)),
    );
    if dataset.parent.is_none() && !model.rules.iter().any(|rule| rule.datasets.contains(&at)) {
        notes.push("No rule applies, so the records are kept.".to_owned());
    }
    notes.extend(
        dataset
            .hold_flag
            .iter()
            .map(|flag| format!("A record is under a legal hold while {} is set.", flag.text)),
    );
    notes.extend((!dataset.files.is_empty()).then(|| "Its files go with it.".to_owned()));
    let columns: Vec<&str> = dataset.anonymize.iter().map(|(column, _)| column.text.as_str()).collect();
    notes.extend((!columns.is_empty()).then(|| format!("Anonymising rewrites {}.", columns.join(", "))));
    let grace = dataset.erasure.grace.map(|period| format!(" after {period}")).unwrap_or_default();
    let first = [Action::SoftDelete, Action::Anonymize]
        .into_iter()
        .filter(|&action| dataset.turn(action) == Some(Turn::AtOnce));
    let first: String =
        first.filter(|_| !grace.is_empty()).map(|action| format!("{} at once, and ", done(action))).collect();
    notes.extend(dataset.erasure.declared.map(|declared| match declared {
        OnErasure::Delete => {
            format!("On a request for erasure, it is {first}deleted{grace}, once no minimum applies.")
        }
        OnErasure::Anonymize => format!(
            "On a request for erasure, it is {first}anonymised{grace}, unless a minimum forbids that."
        ),
        OnErasure::Keep => "It is not erased on request.".to_owned(),
    }));
    notes
}

fn done(action: Action) -> &'static str {
    match action {
        Action::Delete => "deleted",
        Action::SoftDelete => "marked as deleted",
        Action::Anonymize => "anonymised",
        Action::Shred => "made unreadable by destroying its key",
        Action::Transition => "moved",
    }
}

fn column(path: &ColumnPath) -> String {
    format!("{}{}", "its parent's ".repeat(path.up), path.name.text)
}

fn selection(rule: &Rule) -> String {
    let values = |test: &Test, joint| {
        test.literals().iter().map(|value| value.to_value().to_string()).collect::<Vec<_>>().join(joint)
    };
    let tests = rule.when.iter().map(|own| {
        let (verb, joint) = match own.test {
            Test::Is(_) => ("is ", " or "),
            Test::Not(_) => ("is not ", ", nor "),
            Test::Gt(_) => ("is above ", ""),
            Test::Ge(_) => ("is at least ", ""),
            Test::Lt(_) => ("is below ", ""),
            Test::Le(_) => ("is at most ", ""),
            Test::IsNull(true) => ("is not set", ""),
            Test::IsNull(false) => ("is set", ""),
        };
        format!("{} {verb}{}", column(&own.column), values(&own.test, joint))
    });
    let tenants = (!rule.tenants.is_empty())
        .then(|| format!("the tenant is {}", values(&Test::Is(rule.tenants.clone()), " or ")));
    let all: Vec<String> = tests.chain(tenants).collect();
    if all.is_empty() { "All records".to_owned() } else { format!("Where {}", all.join(", and ")) }
}

fn clock(rule: &Rule) -> String {
    let columns = rule.from.iter().map(column).collect::<Vec<_>>().join(" and ");
    let start = match (&rule.event, rule.pick) {
        (Some(event), _) => format!("the event {event}"),
        (None, _) if rule.from.len() <= 1 => columns,
        (None, Pick::Latest) => format!("the latest of {columns}"),
        (None, Pick::Earliest) => format!("the earliest of {columns}"),
        (None, Pick::FirstSet) => format!("the first that is set of {columns}"),
    };
    rule.round_to
        .map_or(start.clone(), |unit| format!("the end of the {} of {start}", unit.name().replace('_', " ")))
}

fn sentences(model: &Model, rule: &Rule, (dataset, others): (DatasetId, &[&Rule])) -> Vec<String> {
    let clock = clock(rule);
    let mut all = Vec::new();
    all.extend(rule.keep_for.map(|floor| match floor {
        KeepFor::Forever => "Kept permanently.".to_owned(),
        KeepFor::Period(period) => format!("Kept for at least {period} from {clock}."),
    }));
    if let Some(keep) = &rule.keep {
        let counts = Count::ALL.into_iter().zip(keep.counts).filter(|(_, number)| *number > 0).map(
            |(count, number)| match count {
                Count::Last => format!("the newest {number}"),
                Count::Daily | Count::Weekly | Count::Monthly | Count::Yearly => format!("{number} {count}"),
            },
        );
        let per = keep.per.as_ref().map(|per| format!(" for each {}", per.text)).unwrap_or_default();
        all.push(format!("Always kept{per}: {}.", counts.collect::<Vec<_>>().join(", ")));
    }
    let allowed: Vec<&str> = rule
        .allow
        .iter()
        .map(|&action| done(action))
        .chain(rule.allows_archive.then_some("moved to an archive"))
        .collect();
    all.extend((!allowed.is_empty()).then(|| format!("Meanwhile it may be {}.", allowed.join(" or "))));
    all.extend(rule.locked.then(|| "No later policy can shorten this.".to_owned()));
    if let Some(after) = rule.after {
        let action =
            rule.to.as_ref().map_or(done(rule.action).to_owned(), |to| format!("moved to {}", to.text));
        let when = match after {
            After::Period(period) => format!("{period} after {clock}"),
            After::Immediately if clock.is_empty() || (rule.keep.is_some() && rule.keep_for.is_none()) => {
                "at once".to_owned()
            }
            After::Immediately => format!("at {clock}"),
        };
        let binds = |other: &&Rule| {
            let keeps_family = rule.action == Action::Delete
                && other.datasets.iter().any(|&own| model.lineage(own).any(|level| level == dataset));
            other.id != rule.id
                && other.floors(rule.action)
                && (keeps_family || other.datasets.contains(&dataset))
        };
        let floors: Vec<&str> = model.rules.iter().filter(binds).map(|other| other.id.as_str()).collect();
        let unless = if floors.is_empty() {
            String::new()
        } else {
            format!(", unless the minimum of {} keeps it", floors.join(" or "))
        };
        all.push(format!(
            "{} is {action} {when}{unless}.",
            if rule.keep.is_some() { "Any other" } else { "It" }
        ));
        let above: Vec<&str> = others
            .iter()
            .filter(|other| other.priority > rule.priority && other.schedules(rule.action))
            .map(|other| other.id.as_str())
            .collect();
        all.extend(
            (!above.is_empty())
                .then(|| format!("That date gives way to the date of {}.", above.join(" or "))),
        );
    }
    all.extend(rule.archive.iter().map(|archive| {
        let what =
            if archive.aggregate.is_some() { "A summary with no personal data" } else { "A verified copy" };
        let period = if let KeepFor::Period(period) = archive.keep_for {
            format!("for {period}, or as long as a minimum applies")
        } else {
            "permanently".to_owned()
        };
        format!("{what} goes to {} first, and is kept {period}.", archive.store.text)
    }));
    for procedure in rule.needs.iter().filter_map(|at| model.procedures.get(at)) {
        let stages: Vec<String> = procedure
            .stages
            .iter()
            .map(|stage| format!("{} of {}", count_of(stage.count.into(), "member"), stage.role))
            .collect();
        all.push(format!("Disposal needs the approval of {}.", stages.join(", then ")));
    }
    all
}
