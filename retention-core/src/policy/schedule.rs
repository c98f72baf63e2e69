//! Describes a policy in plain language, so that the published schedule comes from the policy that is enforced.

use serde::Serialize;

use super::{
    Action, After, Dataset, DatasetId, ErasureTiming, Ignored, Job, KeepFor, Length, Model, OnErasure, Pick,
    Policy, Rule, Service, wording,
};
use crate::base::{Count, count_of};

/// A retention schedule: the policy as a document for people to read. `retention-report` renders it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Schedule {
    /// The policy's `title`.
    pub title: Option<String>,
    /// The policy's [hash](Policy::hash), which identifies it in the audit trail.
    pub policy: String,
    /// The statements that apply to the whole policy.
    pub principles: Vec<String>,
    /// The datasets, sorted by name.
    pub datasets: Vec<ScheduledDataset>,
    /// Each job's name, with a description of when it runs and on which datasets.
    pub jobs: Vec<(String, String)>,
}

/// One dataset of a [`Schedule`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ScheduledDataset {
    /// The dataset's name.
    pub name: String,
    /// The dataset's `title`.
    pub title: Option<String>,
    /// Sentences about the dataset, such as its class, its custodian, its parent and what an erasure does to it.
    pub notes: Vec<String>,
    /// The rules that apply to the dataset itself, highest priority first.
    pub rules: Vec<ScheduledRule>,
}

/// One rule of a [`Schedule`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ScheduledRule {
    /// The rule's id.
    pub id: String,
    /// The rule's `title`.
    pub title: Option<String>,
    /// A description of the records that the rule applies to.
    pub applies_to: String,
    /// A description of how long those records are kept, and what happens to them afterwards.
    pub says: String,
    /// The rule's legal basis.
    pub basis: Option<String>,
}

impl Policy {
    /// Returns the policy as a retention schedule in plain language.
    pub fn schedule(&self) -> Schedule {
        let model = &*self.model;
        let dataset = |(dataset_id, dataset): (DatasetId, &Dataset)| {
            let mut rules: Vec<&Rule> =
                model.rules.iter().filter(|rule| rule.datasets.contains(&dataset_id)).collect();
            rules.sort_by_key(|rule| std::cmp::Reverse(rule.priority));
            let rule = |rule: &&Rule| ScheduledRule {
                id: rule.id.clone(),
                title: rule.title.clone(),
                applies_to: wording::selection(rule),
                says: sentences(model, rule, (dataset_id, &rules)).join(" "),
                basis: rule.basis.clone(),
            };
            ScheduledDataset {
                name: dataset.name.clone(),
                title: dataset.title.clone(),
                notes: dataset_notes(model, dataset_id),
                rules: rules.iter().map(rule).collect(),
            }
        };
        let job = |job: &Job| {
            let names: Vec<&str> =
                job.datasets.iter().map(|&dataset_id| model.datasets[dataset_id].name.as_str()).collect();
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
        "No date of disposal overrides a minimum. Where several minimums apply, the longest wins, and a \
         record stays while any record that goes with it must."
            .to_owned(),
        "Where several dates of disposal apply, the earliest counts, unless it is said to give way. A \
         record with none is kept."
            .to_owned(),
        format!("Days, months and years are counted in the time zone {}.{year_end}", model.calendar.zone),
    ];
    let services: Vec<&str> = model.erasure_settings.services.iter().map(Service::label).collect();
    all.extend(
        (!services.is_empty())
            .then(|| format!("A request for erasure is passed on to {}.", services.join(", "))),
    );
    all.extend(model.erasure_settings.backups.map(|period| format!("Backups are replaced within {period}.")));
    all.extend(
        model
            .audit_keep_for
            .map(|period| format!("The evidence of disposals is kept for at least {period}.")),
    );
    all.extend(model.ignored.iter().map(Ignored::described));
    all
}

fn dataset_notes(model: &Model, dataset_id: DatasetId) -> Vec<String> {
    let dataset = &model.datasets[dataset_id];
    let mut notes = Vec::new();
    notes.extend(dataset.class.iter().map(|class| format!("Class: {}.", class.text)));
    notes.extend(dataset.owner.iter().map(|owner| format!("Custodian: {}.", owner.text)));
    notes.extend(
        dataset
            .source
            .iter()
            .map(|source| format!("These are the files in {}/{}.", source.store.text, source.folder)),
    );
    notes.extend(dataset.parents.iter().map(|parent| {
        format!(
            "A record{} is deleted with its record of {}, even before a date of its own, once its \
             minimums have ended.",
            wording::parent_type(parent),
            parent.dataset.text
        )
    }));
    if dataset.parents.is_empty()
        && !model.is_cascaded(dataset_id)
        && !model.rules.iter().any(|rule| rule.datasets.contains(&dataset_id))
    {
        notes.push("No rule applies, so the records are kept.".to_owned());
    }
    notes.extend(model.is_cascaded(dataset_id).then(|| {
        "A record can be deleted with a record that it refers to, even before a date of its own.".to_owned()
    }));
    notes.extend(
        dataset
            .hold_flag
            .iter()
            .map(|flag| format!("A record is under a legal hold while {} is set.", flag.text)),
    );
    notes.extend(dataset.cascade.iter().map(|column| {
        format!(
            "The records that refer to it through {} are deleted with it, once their minimums have ended.",
            column.text
        )
    }));
    notes.extend(dataset.owned_by.iter().map(|owner| {
        format!(
            "It belongs to the records of {} that refer to it through {}, and is deleted once the last record that refers to it has been.",
            owner.dataset.text, owner.via.text
        )
    }));
    notes.extend(dataset.links.iter().map(wording::link));
    notes.extend((!dataset.files.is_empty()).then(|| "Its files go with it.".to_owned()));
    notes.extend(dataset.unset.iter().map(|(column, values)| {
        format!("{} counts as not set if it is {}.", column.text, values.identity().join(" or "))
    }));
    let flag = dataset.soft_delete.as_ref().zip(dataset.soft_delete_values.value.as_ref());
    notes.extend(flag.map(|(column, value)| {
        format!("Marking a record as deleted sets {} to {}.", column.text, value.to_value())
    }));
    let columns: Vec<&str> = dataset.anonymize.iter().map(|(column, _)| column.text.as_str()).collect();
    notes.extend((!columns.is_empty()).then(|| format!("Anonymising rewrites {}.", columns.join(", "))));
    let grace = dataset.erasure.grace.map(|period| format!(" after {period}")).unwrap_or_default();
    let first = [Action::SoftDelete, Action::Anonymize]
        .into_iter()
        .filter(|&action| dataset.erasure_timing(action) == Some(ErasureTiming::AtOnce));
    let first: String = first
        .filter(|_| !grace.is_empty())
        .map(|action| format!("{} at once, and ", past_participle(action)))
        .collect();
    notes.extend(dataset.erasure.declared.map(|declared| match declared {
        OnErasure::Delete | OnErasure::Anonymize if dataset.is_shared() => format!(
            "On a request for erasure, the person is taken out of it{grace}. It is {} once the last person who shares it has been erased.",
            past_participle(if declared == OnErasure::Delete { Action::Delete } else { Action::Anonymize })
        ),
        OnErasure::Delete => { format!("On a request for erasure, it is {first}deleted{grace}, once no minimum applies.")
        }
        OnErasure::Anonymize => format!(
            "On a request for erasure, it is {first}anonymised{grace}, unless a minimum forbids that."
        ),
        OnErasure::Keep => "It is not erased on request.".to_owned(),
    }));
    notes.extend(dataset.erasure.not_erased.described());
    notes
}

fn past_participle(action: Action) -> &'static str {
    match action {
        Action::Delete => "deleted",
        Action::SoftDelete => "marked as deleted",
        Action::Anonymize => "anonymised",
        Action::Shred => "made unreadable by destroying its key",
        Action::Transition => "moved",
    }
}

/// Describes the time that the rule's periods count from.
fn clock(rule: &Rule) -> String {
    let columns = rule.from.iter().map(wording::column).collect::<Vec<_>>().join(" and ");
    let start = match (&rule.event, rule.pick) {
        (Some(event), _) => format!("the event {event}"),
        (None, Pick::LastActivity) => format!("the last activity in {columns}"),
        (None, _) if rule.from.len() <= 1 => columns,
        (None, Pick::Latest) => format!("the latest of {columns}"),
        (None, Pick::Earliest) => format!("the earliest of {columns}"),
        (None, Pick::FirstSet) => format!("the first that is set of {columns}"),
    };
    rule.round_to
        .map_or(start.clone(), |unit| format!("the end of the {} of {start}", unit.name().replace('_', " ")))
}

/// Describes what the rule does to the records of one dataset. `others` has all of that dataset's rules.
fn sentences(model: &Model, rule: &Rule, (dataset, others): (DatasetId, &[&Rule])) -> Vec<String> {
    let clock = clock(rule);
    let mut all = Vec::new();
    all.extend(rule.keep_for.iter().map(|floor| match floor {
        Length::Fixed(KeepFor::Forever) => "Kept permanently.".to_owned(),
        Length::Fixed(KeepFor::Period(period)) => format!("Kept for at least {period} from {clock}."),
        Length::FromData(data) => format!("Kept for at least {} from {clock}.", wording::period(data)),
    }));
    if let Some(keep) = &rule.keep {
        let counts = Count::ALL.into_iter().enumerate().filter(|(position, _)| keep.counts[*position] > 0);
        let counts = counts.map(|(position, count)| match (count, wording::count(keep, position)) {
            (Count::Last, number) => format!("the newest {number}"),
            (Count::Daily | Count::Weekly | Count::Monthly | Count::Yearly, number) => {
                format!("{number} {count}")
            }
        });
        let per = keep.per.as_ref().map(|per| format!(" for each {}", per.text)).unwrap_or_default();
        all.push(format!("Always kept{per}: {}.", counts.collect::<Vec<_>>().join(", ")));
    }
    let allowed: Vec<&str> = rule
        .allow
        .iter()
        .map(|&action| past_participle(action))
        .chain(rule.allows_archive.then_some("moved to an archive"))
        .collect();
    all.extend((!allowed.is_empty()).then(|| format!("Meanwhile it may be {}.", allowed.join(" or "))));
    all.extend(rule.locked.then(|| "No later policy can shorten this.".to_owned()));
    if let Some(after) = &rule.after {
        let action = rule
            .to
            .as_ref()
            .map_or(past_participle(rule.action).to_owned(), |to| format!("moved to {}", to.text));
        let when = match after {
            Length::FromData(data) => format!("{} after {clock}", wording::period(data)),
            Length::Fixed(After::Period(period)) => format!("{period} after {clock}"),
            Length::Fixed(After::Immediately)
                if clock.is_empty() || (rule.keep.is_some() && rule.keep_for.is_none()) =>
            {
                "at once".to_owned()
            }
            Length::Fixed(After::Immediately) => format!("at {clock}"),
        };
        let forbids_action = |other: &&Rule| {
            let keeps_family = rule.action == Action::Delete
                && other.datasets.iter().any(|&kept| model.lineage(kept).any(|level| level == dataset));
            other.id != rule.id
                && other.floors(rule.action)
                && (keeps_family || other.datasets.contains(&dataset))
        };
        let floors: Vec<&str> =
            model.rules.iter().filter(forbids_action).map(|other| other.id.as_str()).collect();
        let unless = if floors.is_empty() {
            String::new()
        } else {
            format!(", unless the minimum of {} keeps it", floors.join(" or "))
        };
        all.push(format!(
            "{} is {action} {when}{unless}.",
            if rule.keep.is_some() { "Any other" } else { "It" }
        ));
        let columns: Vec<&str> = rule.anonymize.iter().map(|(column, _)| column.text.as_str()).collect();
        all.extend((!columns.is_empty()).then(|| format!("That rewrites only {}.", columns.join(", "))));
        let rewrites = |rule: &Rule| -> Vec<String> {
            let own =
                if rule.anonymize.is_empty() { &model.datasets[dataset].anonymize } else { &rule.anonymize };
            own.iter().map(|(column, _)| column.text.to_lowercase()).collect()
        };
        let competes = |other: &Rule| {
            rule.action != Action::Anonymize
                || rewrites(other).iter().any(|column| rewrites(rule).contains(column))
        };
        let higher_priority: Vec<&str> = others
            .iter()
            .filter(|other| other.priority > rule.priority && other.schedules(rule.action) && competes(other))
            .map(|other| other.id.as_str())
            .collect();
        all.extend(
            (!higher_priority.is_empty())
                .then(|| format!("That date gives way to the date of {}.", higher_priority.join(" or "))),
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
    for procedure in rule.needs.iter().filter_map(|index| model.procedures.get(index)) {
        let stages: Vec<String> = procedure
            .stages
            .iter()
            .map(|stage| format!("{} of {}", count_of(stage.count.into(), "member"), stage.role))
            .collect();
        all.push(format!("Disposal needs the approval of {}.", stages.join(", then ")));
    }
    all
}
