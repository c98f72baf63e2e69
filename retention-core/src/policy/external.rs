//! Checks what a policy says about stores, objects, archives and encryption keys, without contacting any store.

use super::field::same_column;
use super::{Action, Aggregate, ByDataset, Dataset, DatasetId, Model, Name, Rule};
use crate::base::{Problems, quoted};
use crate::store::keyring::ARCHIVE_KEYS;

/// S3's storage classes, from the warmest to the coldest.
pub(crate) const CLASSES: [&str; 7] =
    ["STANDARD", "INTELLIGENT_TIERING", "STANDARD_IA", "ONEZONE_IA", "GLACIER_IR", "GLACIER", "DEEP_ARCHIVE"];

pub(super) fn check(model: &Model, readable: &ByDataset<bool>, problems: &mut Problems) {
    for (index, dataset) in model.datasets.iter_enumerated() {
        let stores = dataset
            .source
            .iter()
            .map(|source| &source.store)
            .chain(dataset.files.iter().map(|link| &link.store));
        stores.for_each(|store| require_store(model, store, problems));
        if dataset.source.is_some() {
            check_overlaps(model, index, problems);
        }
        check_key_names(model, dataset, problems);
        for parent in dataset
            .parents
            .iter()
            .filter(|parent| parent.index.is_some_and(|id| model.datasets[id].source.is_some()))
        {
            problems.add(
                &parent.dataset.place,
                "a dataset of objects cannot be a parent",
                "link the files to the rows with `files`",
            );
        }
    }
    for rule in &model.rules {
        rule.archive.iter().for_each(|archive| require_store(model, &archive.store, problems));
        if let Some(to) = rule
            .to
            .as_ref()
            .filter(|to| model.store(&to.text).is_none() && !CLASSES.contains(&to.text.as_str()))
            .filter(|to| !problems.concerns(&format!("stores.{}", to.text)))
        {
            let known = model.stores.iter().map(|store| store.name.as_str()).chain(CLASSES);
            problems.unknown(
                &to.place,
                format!("{} is neither a store nor a storage class", quoted(&to.text)),
                &to.text,
                known,
            );
        }
        rule.datasets
            .iter()
            .filter(|&&dataset| readable[dataset])
            .for_each(|&dataset| check_rule(model, rule, dataset, problems));
    }
}

fn require_store(model: &Model, name: &Name, problems: &mut Problems) {
    if model.store(&name.text).is_none() && !problems.concerns(&format!("stores.{}", name.text)) {
        let message = format!("the policy has no {}", quoted(&format!("[stores.{}]", name.text)));
        problems.unknown(
            &name.place,
            message,
            &name.text,
            model.stores.iter().map(|store| store.name.as_str()),
        );
    }
}

/// Reports datasets whose folders overlap. An object in both could be deleted by one dataset's rule despite the other's
/// minimum retention periods and holds.
fn check_overlaps(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let stores = model.object_stores(index);
    let Some(source) = &dataset.source else { return };
    for (id, other) in model.datasets[..index].iter_enumerated() {
        let nested =
            |folder: &String| folder.starts_with(&source.folder) || source.folder.starts_with(folder);
        if other.source.as_ref().is_some_and(|other| nested(&other.folder))
            && model.object_stores(id).iter().any(|store| stores.contains(store))
        {
            let message = format!(
                "some of this dataset's objects are also those of the dataset {}",
                quoted(&other.name)
            );
            problems.add(
                &dataset.place,
                message,
                "use prefixes that do not overlap, or keep one dataset and select its records with \
                 `pattern` and `when`",
            );
        }
    }
}

/// Checks the dataset's `shred`. The records that use an encryption key are found by their `shred` column. So two
/// different prefixes must never produce the same key name, and the column must not be anonymised.
fn check_key_names(model: &Model, dataset: &Dataset, problems: &mut Problems) {
    let Some(key) = &dataset.shred else { return };
    let mut others = model.datasets.iter().filter_map(|other| Some(other.shred.as_ref()?.prefix.as_str()));
    if key.prefix.starts_with(ARCHIVE_KEYS)
        || others.any(|other| other != key.prefix && key.prefix.starts_with(other))
    {
        let remedy = "give datasets that share keys the same `prefix`, and start every other `prefix` with a \
                      different letter";
        problems.add(
            &key.column.place,
            "the names of this dataset's encryption keys could clash with those of another dataset or \
             of archives",
            remedy,
        );
    }
    if dataset.all_rewrites().any(|(column, _)| same_column(column, &key.column)) {
        problems.add(
            &key.column.place,
            "anonymising this column would hide which encryption key the record uses",
            "remove it from `anonymize`",
        );
    }
}

fn check_rule(model: &Model, rule: &Rule, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let name = quoted(&dataset.name);
    let mut refuse = |message: String, remedy: &str| problems.add(&rule.place, message, remedy);
    match (&dataset.source, &rule.to) {
        (None, Some(_)) => refuse(
            format!("{name} is a table, and only objects have a `transition`"),
            "use `archive` to copy rows to a store",
        ),
        (Some(source), Some(to)) if to.text == source.store.text => refuse(
            format!("the objects of {name} are already in the store that `to` names"),
            "name a different store in `to`",
        ),
        (Some(_), Some(to)) if model.store(&to.text).is_some_and(|store| store.encrypt) => refuse(
            "the store that `to` names has `encrypt`, but a transition does not encrypt objects".to_owned(),
            "move the objects to a store without `encrypt`",
        ),
        (Some(_), _) if rule.archive.is_some() => refuse(
            format!("{name} is a dataset of objects, which are not archived"),
            "move them with `action = \"transition\"`, which verifies its copy too",
        ),
        _ => {}
    }
    let moves = || {
        model
            .rules
            .iter()
            .filter(|other| other.datasets.contains(&index))
            .filter_map(|other| other.to.as_ref())
    };
    let has_classes = |store: &&str| model.store(store).is_none_or(|store| store.url.starts_with("s3://"));
    if dataset.source.is_some()
        && rule
            .to
            .as_ref()
            .is_some_and(|to| model.store(&to.text).is_none() && CLASSES.contains(&to.text.as_str()))
        && !model.object_stores(index).iter().any(has_classes)
    {
        refuse(
            format!("the objects of {name} are in no store that has storage classes"),
            "only S3 has them; name a store in `to` instead of a class",
        );
    }
    if rule.is_floor()
        && moves().next().is_some()
        && rule.columns().any(|(column, _)| {
            ["store", "storage_class"].iter().any(|field| field.eq_ignore_ascii_case(&column.name.text))
        })
    {
        refuse(
            "a transition changes `store` and `storage_class`, which would end this floor (the rule's \
             `keep_for` or `keep`) early"
                .to_owned(),
            "remove the condition on `store` or `storage_class`",
        );
    }
    if rule.action == Action::Shred && rule.archive.is_some() {
        refuse("an archived copy would need the key that the rule destroys".to_owned(), "remove `archive`");
    }
    if let Some(aggregate) = rule.archive.as_ref().and_then(|archive| archive.aggregate.as_ref()) {
        check_aggregate(aggregate, dataset, problems);
    }
}

fn check_aggregate(aggregate: &Aggregate, dataset: &Dataset, problems: &mut Problems) {
    let personal = || {
        let lists = dataset.person_columns().chain(&dataset.secret).chain(&dataset.redact);
        lists
            .chain(dataset.all_rewrites().map(|(column, _)| column))
            .chain(dataset.files.iter().map(|link| &link.column))
    };
    for (column, _) in
        aggregate.columns().filter(|(column, _)| personal().any(|listed| same_column(listed, column)))
    {
        let message =
            format!("{} holds personal data, which must not go into an aggregate", quoted(&column.text));
        problems.add(&column.place, message, "count by a category instead");
    }
}
