//! Checks on a policy as a whole, which need no database.

use std::collections::BTreeMap;

use super::field::same_column;
use super::{
    Action, Anonymize, ByDataset, Dataset, DatasetId, Model, PersonColumn, Relation, Rewrites, Rule, Usage,
    dataset, erasure_timing, limits, owned_by, person_columns, soft_delete, times,
};
use crate::base::{Problems, Rounding, quoted};

/// Reports cycles of parents, and returns for each dataset whether it and its ancestors were read without a problem.
///
/// Later checks skip the other datasets. What those seem to lack may only follow from a problem that is already
/// reported.
pub(super) fn readable_datasets(model: &Model, problems: &mut Problems) -> ByDataset<bool> {
    let all = model.datasets.keys();
    let is_in_cycle = |index: DatasetId| model.lineage(index).skip(1).any(|ancestor| ancestor == index);
    for parent in all
        .clone()
        .filter(|&index| is_in_cycle(index))
        .filter_map(|index| model.datasets[index].parents.first())
    {
        let remedy = "remove one `parent`; a table whose rows refer to each other does not need one";
        problems.add(&parent.dataset.place, "the dataset is its own ancestor", remedy);
    }
    let has_bad_value = |declared: &Dataset| {
        let path = &declared.place.path;
        problems.concerns(path) && dataset::KEYS.iter().any(|key| problems.concerns(&format!("{path}.{key}")))
    };
    let is_faulty: ByDataset<bool> = model.datasets.iter().map(has_bad_value).collect();
    let is_readable = |index| !model.lineage(index).any(|level| is_faulty[level]);
    all.map(is_readable).collect()
}

pub(super) fn check(
    model: &Model,
    readable: &ByDataset<bool>,
    has_fiscal_year: bool,
    problems: &mut Problems,
) {
    let mut tables = BTreeMap::new();
    for (index, dataset) in model.datasets.iter_enumerated() {
        if let Some(first) =
            tables.insert(&dataset.table.text, &dataset.name).filter(|_| dataset.source.is_none())
        {
            let message = format!("the dataset {} has the same table", quoted(first));
            problems.add(
                &dataset.table.place,
                message,
                "keep one dataset, and tell its records apart with `when`",
            );
        }
        check_rewrites(dataset, problems);
        times::check_unset(dataset, problems);
        if readable[index] {
            check_depth(model, index, problems);
            erasure_timing::check(model, index, problems);
            soft_delete::check(model, index, problems);
            person_columns::check_sharing(model, index, problems);
            owned_by::check(model, index, problems);
        }
    }
    if readable.iter().all(|is_readable| *is_readable) {
        person_columns::check_identifiers(model, problems);
        let kinds = model.subject_kinds();
        let named = model.erasure_settings.services.iter().flat_map(|service| &service.kinds);
        for kind in named.filter(|kind| !kinds.contains(kind.text.as_str())) {
            let message = format!("no dataset has the subject kind {}", quoted(&kind.text));
            problems.unknown(&kind.place, message, &kind.text, kinds.iter().copied());
        }
    }
    for pair in model.rules.windows(2).filter(|pair| pair[0].id == pair[1].id && !pair[0].id.is_empty()) {
        problems.add(
            &pair[1].place,
            format!("the id {} is used twice", quoted(&pair[1].id)),
            "give each rule a different `id`",
        );
    }
    for rule in &model.rules {
        if rule.round_to == Some(Rounding::FiscalYear) && !has_fiscal_year {
            let remedy = "add `fiscal_year_end = \"MM-DD\"` at the top of the policy";
            problems.add(
                &rule.place,
                "the rule rounds to a fiscal year that the policy does not define",
                remedy,
            );
        }
        for &dataset in &rule.datasets {
            if readable[dataset] && !problems.is_full() {
                check_rule(model, rule, dataset, problems);
            }
        }
    }
}

fn check_depth(model: &Model, index: DatasetId, problems: &mut Problems) {
    let Some(parent) = model.datasets[index].parents.first() else { return };
    if model.generations(index).count() >= limits::FAMILY_DEPTH {
        let message = format!("the family is more than {} datasets deep", limits::FAMILY_DEPTH);
        problems.add(&parent.dataset.place, message, "shorten the chain of parents");
    }
}

/// Reports the columns that anonymising or a soft delete would rewrite, but must not.
fn check_rewrites(dataset: &Dataset, problems: &mut Problems) {
    let anonymized = || dataset.all_rewrites().map(|(column, _)| column);
    let sharers = dataset.people_as(Relation::Sharer).flat_map(PersonColumn::taken_out);
    for column in anonymized().chain(&dataset.soft_delete).chain(sharers) {
        let role = if dataset.key.iter().any(|key| same_column(key, column)) {
            "part of the key"
        } else if dataset.parent_columns().any(|via| same_column(via, column)) {
            "the link to the parent"
        } else if dataset.hold_flag.iter().any(|flag| same_column(flag, column)) {
            "the hold flag"
        } else {
            continue;
        };
        let message = format!("{} is {role}, so it cannot be rewritten", quoted(&column.text));
        problems.add(&column.place, message, "choose another column, or delete the records instead");
    }
    for (position, (column, _)) in dataset.anonymize.iter().enumerate() {
        if dataset.anonymize[..position]
            .iter()
            .any(|(other, _)| other.text.len() != column.text.len() && same_column(other, column))
        {
            problems.add(
                &column.place,
                format!("{} is inside another value that is anonymised", quoted(&column.text)),
                "remove one of them",
            );
        }
    }
    for column in
        anonymized().filter(|column| dataset.soft_delete.iter().any(|stamp| same_column(stamp, column)))
    {
        let message = format!("anonymising {} would undo the soft delete", quoted(&column.text));
        problems.add(&column.place, message, "remove it from `anonymize`");
    }
}

fn check_rule(model: &Model, rule: &Rule, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let missing_key = match rule.action {
        Action::SoftDelete if dataset.soft_delete.is_none() => Some("`soft_delete = \"column\"`"),
        Action::Anonymize if dataset.anonymize.is_empty() && rule.anonymize.is_empty() => {
            Some("`anonymize = { column = \"null\" }`")
        }
        Action::Shred if dataset.shred.is_none() => Some("`shred = \"column\"`"),
        Action::Delete | Action::SoftDelete | Action::Anonymize | Action::Shred | Action::Transition => None,
    };
    if let Some(key) = missing_key {
        let message =
            format!("the dataset {} does not say what `{}` changes", quoted(&dataset.name), rule.action);
        problems.add(&rule.place, message, format!("add {key} to the dataset"));
    }
    if !rule.tenants.is_empty() && model.tenant_column(index).is_none() {
        let message =
            format!("the rule has `tenant`, but the dataset {} has no tenant column", quoted(&dataset.name));
        problems.add(&rule.place, message, "add `tenant = \"column\"` to the dataset or to its parent");
    }
    if dataset.source.is_some() && !rule.anonymize.is_empty() {
        problems.add(
            &rule.place,
            format!("{} is a dataset of objects, which cannot be anonymised", quoted(&dataset.name)),
            "delete them instead",
        );
    }
    for (column, usage) in rule.columns().filter(|(_, usage)| *usage == Usage::Exists) {
        let Some(owner) = model.owner(index, column).map(|owner| &model.datasets[owner]) else { continue };
        if owner.link_of(&column.name.text, usage).is_none() {
            let message =
                format!("the dataset {} has no link {}", quoted(&owner.name), quoted(&column.name.text));
            problems.unknown(
                &column.name.place,
                message,
                &column.name.text,
                owner.links.iter().map(|link| link.name.text.as_str()),
            );
        }
    }
    for (column, _) in rule.columns().filter(|(column, _)| model.owner(index, column).is_none()) {
        let message = format!(
            "the dataset {} has no parent, or several, at the level where the rule looks for {}",
            quoted(&dataset.name),
            quoted(&column.name.text)
        );
        problems.add(
            &column.name.place,
            message,
            "give the dataset a single `parent`, or name one of its own columns, or use a link",
        );
    }
    check_soft_deletes(model, rule, index, problems);
    for level in model.lineage(index) {
        let of_dataset = &model.datasets[level];
        check_anonymized(
            model,
            rule,
            (index, level),
            &of_dataset.anonymize,
            rule.anonymize.is_empty(),
            problems,
        );
        check_anonymized(model, rule, (index, level), &of_dataset.take_outs(), false, problems);
        let others = model.rules.iter().filter(|_| !of_dataset.anonymized_by_rules.is_empty());
        for other in others.filter(|other| other.datasets.contains(&level)) {
            check_anonymized(model, rule, (index, level), &other.anonymize, other.id == rule.id, problems);
        }
    }
}

/// Reports the columns of `level` that must not be rewritten because a rule on the dataset at `index` reads them.
fn check_anonymized(
    model: &Model,
    rule: &Rule,
    (index, level): (DatasetId, DatasetId),
    rewrites: &Rewrites,
    is_by_rule: bool,
    problems: &mut Problems,
) {
    if rewrites.is_empty() {
        return;
    }
    for (owner, column, usage) in model.sensitive(rule, index, Some(Action::Anonymize), is_by_rule) {
        // Setting a time to the present can only make a period end later.
        let is_harmless =
            |how: &Anonymize| *how == Anonymize::Now && usage == Usage::Start && rule.keep.is_none();
        if owner == level
            && rewrites.iter().any(|(rewritten, how)| same_column(rewritten, column) && !is_harmless(how))
        {
            let message = format!(
                "anonymising {} would change how long this rule keeps a record",
                quoted(&column.text)
            );
            problems.add(&column.place, message, "base the rule on a column that is not anonymised");
        }
    }
}

/// Reports a floor that allows a soft delete and has a condition on the `soft_delete` column. The soft delete would
/// make the record stop matching, and so end the floor early.
fn check_soft_deletes(model: &Model, rule: &Rule, index: DatasetId, problems: &mut Problems) {
    let conditions = model.conditions(rule, index);
    let tests = conditions.conditions().filter(|_| rule.is_floor());
    for (condition, column) in
        tests.flat_map(|condition| condition.columns().map(move |(column, _)| (condition, column)))
    {
        let Some(owner) = model.owner(index, column) else { continue };
        let name = &column.name;
        let is_stamped = model.datasets[owner].soft_delete.iter().any(|stamp| same_column(stamp, name))
            && !condition.test().is_some_and(|test| model.datasets[owner].passes_when_deleted(test))
            && (model.datasets[owner].erasure_timing(Action::SoftDelete).is_some()
                || model
                    .rules
                    .iter()
                    .any(|other| other.schedules(Action::SoftDelete) && other.datasets.contains(&owner)));
        if is_stamped && (owner != index || !rule.floors(Action::SoftDelete)) {
            let message = format!(
                "a soft delete sets {}, which would end this floor (the rule's `keep_for` or `keep`) early",
                quoted(&name.text)
            );
            problems.add(
                &name.place,
                message,
                "remove the condition on that column, or remove `soft_delete` from `allow`",
            );
        }
    }
}
