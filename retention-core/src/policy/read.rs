//! Turns the untyped tree into the model. It reads the top-level keys, and links datasets, rules and approvals.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use chrono_tz::Tz;

use super::document::Node;
use super::field::{Field, Fields};
use super::rule::Selector;
use super::selection::{find, no_such_dataset, select};
use super::{
    ByDataset, Dataset, ErasureSettings, Ignored, Job, Model, Needs, Procedure, Rule, StoreSettings,
    consistency, external, limits,
};
use crate::base::time::Calendar;
use crate::base::{Period, Place, PolicyError, Problems, quoted};

pub(super) const KEYS: &[&str] = &[
    "title",
    "jobs",
    "version",
    "time_zone",
    "fiscal_year_end",
    "datasets",
    "rules",
    "roles",
    "holds",
    "audit",
    "approvals",
    "exceptions",
    "events",
    "policies",
    "stores",
    "archives",
    "requests",
    "legal",
    "erasure",
    "ignore",
];

/// Reads and validates a whole policy. The error lists every problem that was found.
pub(super) fn model(document: &Node) -> Result<Model, PolicyError> {
    let mut problems = Problems::default();
    let top = Field { node: document, place: Place { path: String::new(), line: document.line } };
    let Some(fields) = top.fields(KEYS, &mut problems) else { return Err(problems.into_error()) };
    check_version(&fields, &mut problems);
    let calendar = Calendar {
        zone: fields.get("time_zone").and_then(|zone| zone.zone(&mut problems)).unwrap_or(Tz::UTC),
        fiscal_year_end: fields
            .get("fiscal_year_end")
            .and_then(|end| read_month_and_day(&end, &mut problems)),
    };
    let mut datasets = read_datasets(&fields, &mut problems)?;
    let mut rules = read_rules(&fields, &datasets, &mut problems)?;
    for rule in &rules {
        rule.datasets.iter().for_each(|&dataset| {
            datasets[dataset].anonymized_by_rules.extend(rule.anonymize.iter().cloned())
        });
    }
    let procedures = read_procedures(&fields, &mut rules, &mut problems)?;
    let roles: BTreeMap<String, Vec<String>> = fields
        .entries("roles", &mut problems)
        .into_iter()
        .map(|(role, members)| {
            (role.to_owned(), members.names(&mut problems).into_iter().map(|name| name.text).collect())
        })
        .collect();
    let mut role_table =
        |table, keys, default_role| read_role_table(&fields, table, keys, default_role, &mut problems);
    let (hold_role, hold_grace) = role_table("holds", &["role", "grace"], Some("legal"));
    let (audit_role, audit_keep_for) = role_table("audit", &["role", "keep_for"], Some("compliance"));
    let (exception_role, longest_exception) =
        role_table("exceptions", &["role", "longest"], Some("compliance"));
    let event_role = role_table("events", &["role"], Some("compliance")).0;
    let policy_role = role_table("policies", &["role"], Some("admin")).0;
    let archive_role = role_table("archives", &["role"], Some("admin")).0;
    let (request_role, request_deadline) = role_table("requests", &["role", "deadline"], Some("compliance"));
    let legal_role = role_table("legal", &["role"], Some("legal")).0;
    let stores = fields.entries("stores", &mut problems);
    within_limit(stores.len(), limits::STORES, "stores", &fields.place)?;
    let stores =
        stores.iter().filter_map(|(name, field)| StoreSettings::read(name, field, &mut problems)).collect();
    let jobs = fields.entries("jobs", &mut problems);
    within_limit(jobs.len(), limits::JOBS, "jobs", &fields.place)?;
    let jobs = jobs
        .iter()
        .filter_map(|(name, field)| Job::read(name, field, (&datasets, calendar.zone), &mut problems))
        .collect();
    let ignored = fields.entries("ignore", &mut problems);
    within_limit(ignored.len(), limits::IGNORED, "entries in `[ignore]`", &fields.place)?;
    let mut model = Model {
        ignored: ignored
            .iter()
            .filter_map(|(name, field)| Ignored::read(name, field, &mut problems))
            .collect(),
        jobs,
        title: fields.text("title", &mut problems),
        calendar,
        datasets,
        rules,
        roles,
        hold_role,
        hold_grace,
        audit_role,
        audit_keep_for,
        exception_role,
        longest_exception,
        event_role,
        policy_role,
        procedures,
        stores,
        archive_role,
        request_role,
        request_deadline,
        legal_role,
        erasure_settings: ErasureSettings::read(&fields, &mut problems),
    };
    model.delete_with_shared_parents();
    let readable = consistency::readable_datasets(&model, &mut problems);
    external::check(&model, &readable, &mut problems);
    consistency::check(&model, &readable, fields.has("fiscal_year_end"), &mut problems);
    problems.or_ok(model)
}

/// Reads a table that has a `role` and perhaps one period, whose key is the second of `keys`. If the table names no
/// role, `default_role` applies, but only in a policy that has `[roles]`.
fn read_role_table(
    fields: &Fields<'_>,
    table: &str,
    keys: &'static [&'static str],
    default_role: Option<&str>,
    problems: &mut Problems,
) -> (Option<String>, Option<Period>) {
    let table = fields.get(table).and_then(|table| table.fields(keys, problems));
    let role = table.as_ref().and_then(|table| table.name("role", problems)).map(|role| role.text);
    let period = table.and_then(|table| table.get(keys.get(1)?)?.period(problems));
    (role.or_else(|| default_role.filter(|_| fields.has("roles")).map(str::to_owned)), period)
}

/// Reads the approval procedures, and links each rule's `approval` to the one that it names.
fn read_procedures(
    fields: &Fields<'_>,
    rules: &mut [Rule],
    problems: &mut Problems,
) -> Result<Vec<Procedure>, PolicyError> {
    let entries = fields.entries("approvals", problems);
    within_limit(entries.len(), Needs::MOST, "approvals", &fields.place)?;
    let procedures: Vec<Procedure> =
        entries.iter().filter_map(|(name, field)| Procedure::read(name, field, problems)).collect();
    for rule in rules {
        let Some(name) = &rule.approval else { continue };
        match procedures.iter().position(|procedure| procedure.name == name.text) {
            Some(position) => rule.needs = Needs::of(position),
            None if problems.concerns(&format!("approvals.{}", name.text)) => {}
            None => {
                let message = format!("the policy has no {}", quoted(&format!("[approvals.{}]", name.text)));
                problems.unknown(
                    &name.place,
                    message,
                    &name.text,
                    procedures.iter().map(|procedure| procedure.name.as_str()),
                );
            }
        }
    }
    Ok(procedures)
}

fn check_version(fields: &Fields<'_>, problems: &mut Problems) {
    let Some(field) = fields.require("version", "start the policy with `version = 1`", problems) else {
        return;
    };
    if let Some(version) = field.int(problems).filter(|version| *version != 1) {
        let remedy = "this program reads version 1; upgrade it, or correct the number";
        problems.add(&field.place, format!("policy version {version} is unknown"), remedy);
    }
}

fn read_month_and_day(field: &Field<'_>, problems: &mut Problems) -> Option<(u32, u32)> {
    const LEAP_YEAR: i32 = 2000;
    let text = field.text(problems)?;
    let parsed = text
        .split_once('-')
        .filter(|(month, day)| month.len() == 2 && day.len() == 2)
        .and_then(|(month, day)| month.parse().ok().zip(day.parse().ok()))
        .filter(|&(month, day)| NaiveDate::from_ymd_opt(LEAP_YEAR, month, day).is_some());
    if parsed.is_none() {
        problems.add(
            &field.place,
            format!("{} is not a month and day", quoted(text)),
            "write MM-DD, as in \"09-30\"",
        );
    }
    parsed
}

fn within_limit(count: usize, limit: usize, what: &str, place: &Place) -> Result<(), PolicyError> {
    if count > limit {
        let message = format!("the policy has more than the limit of {limit} {what}");
        return Err(place.problem(message, "split it into several policies, or simplify it").into());
    }
    Ok(())
}

fn read_datasets(fields: &Fields<'_>, problems: &mut Problems) -> Result<ByDataset<Dataset>, PolicyError> {
    let entries = fields.entries("datasets", problems);
    within_limit(entries.len(), limits::DATASETS, "datasets", &fields.place)?;
    if entries.is_empty() {
        problems.add(&fields.place, "the policy has no datasets", "add a `[datasets.NAME]` for each table");
    }
    let mut datasets: ByDataset<Dataset> =
        entries.iter().filter_map(|(name, field)| Dataset::read(name, field, problems)).collect();
    for child in datasets.keys() {
        let mut parents = std::mem::take(&mut datasets[child].parents);
        let mut owners = std::mem::take(&mut datasets[child].owned_by);
        let of_parents = parents.iter_mut().map(|parent| (&parent.dataset, &mut parent.index));
        for (name, index) in
            of_parents.chain(owners.iter_mut().map(|owner| (&owner.dataset, &mut owner.index)))
        {
            *index = find(&datasets, &name.text);
            if index.is_none() {
                no_such_dataset(name, &datasets, problems);
            }
        }
        datasets[child].parents = parents;
        datasets[child].owned_by = owners;
    }
    Ok(datasets)
}

fn read_rules(
    fields: &Fields<'_>,
    datasets: &ByDataset<Dataset>,
    problems: &mut Problems,
) -> Result<Vec<Rule>, PolicyError> {
    let items = fields.get("rules").map(|rules| rules.any_number()).unwrap_or_default();
    within_limit(items.len(), limits::RULES, "rules", &fields.place)?;
    let mut values = 0;
    let mut trials = 0;
    let mut rules = Vec::new();
    for item in &items {
        let Some((mut rule, selector)) = Rule::read(item, problems) else { continue };
        let (Selector::Datasets(names) | Selector::Classes(names)) = &selector;
        trials += names.iter().filter(|name| find(datasets, &name.text).is_none()).count() * datasets.len();
        within_limit(trials, limits::GLOB_TRIALS, "pairs of a glob or class and a dataset", &item.place)?;
        rule.datasets = select(&selector, datasets, problems);
        values += item.node.size() * rule.datasets.len();
        within_limit(
            values,
            limits::EXPANDED_VALUES,
            "values once its globs and classes are expanded",
            &item.place,
        )?;
        rules.push(rule);
    }
    rules.sort_by(|left, right| left.id.cmp(&right.id));
    Ok(rules)
}
