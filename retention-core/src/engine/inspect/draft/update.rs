//! Drafts what a policy lacks for today's schema.

use std::collections::BTreeSet;

use super::outline::{Dataset, Outline};
use super::people::{People, Persons};
use super::references::References;
use super::section::{comment, string, strings};
use super::{Addition, Draft, describe, ignore_lines, sections, validate};
use crate::engine::Result;
use crate::engine::inspect::gaps;
use crate::engine::schema::Schema;
use crate::policy::Policy;
use crate::store::{Store, Table};

const HEAD: &str = "
# What the policy lacks for today's schema. Read it, and add the new datasets to the end of the policy.
";

const NOTHING: &str = "# The policy lacks nothing for today's schema.\n";

/// Drafts what a policy lacks for the database's schema, as `init --update` does.
///
/// The draft's text can be added to the end of the policy's file. It has a dataset for each table that is neither a
/// dataset nor ignored, and its comments say what the existing datasets lack. Nothing is written to the database.
///
/// # Errors
/// [`Error::Store`](crate::Error::Store) if the schema cannot be read, or [`Error::Policy`](crate::Error::Policy) if
/// the policy does not fit it, as when it names a column that has been dropped.
pub async fn draft_update(store: &dyn Store, policy: &Policy) -> Result<Draft> {
    let catalog = store.catalog().await?;
    let schema = Schema::bind(policy, catalog.clone())?;
    let references = References::find(&schema.catalog);
    let mut outline = Outline::new(&catalog, &references, People::of_policy(&schema, &references));
    add_declared(&schema, &mut outline);
    outline.add(&schema.unaccounted().collect::<Vec<_>>());

    let mut sections = sections(store, &outline).await;
    for (section, dataset) in
        sections.iter_mut().zip(outline.datasets.iter().filter(|dataset| dataset.is_new))
    {
        section.left_out = obstacle(&schema, dataset.table).map(str::to_owned);
    }
    let existing = policy.to_toml()?;
    validate(&mut sections, &catalog, |datasets| format!("{existing}{datasets}"))?;

    let mut draft = Draft::new(&outline, &sections);
    draft.additions = additions(&schema, &outline);
    draft.gaps = gaps::find(&schema);
    let mut text = comments(&draft);
    if !outline.ignored.is_empty() {
        // TOML does not allow a second `[ignore]`.
        text += &if existing.lines().any(|line| line == "[ignore]") {
            format!("\n# Add to [ignore]:\n{}", ignore_lines(&outline, "# "))
        } else {
            format!("\n[ignore]\n{}", ignore_lines(&outline, ""))
        };
    }
    text.extend(sections.iter().map(ToString::to_string));
    draft.policy = if text.is_empty() { NOTHING.to_owned() } else { format!("{HEAD}{text}") };
    Ok(draft)
}

/// Adds the policy's own datasets to an empty outline, so that each has the position that it has in the policy.
fn add_declared<'a>(schema: &'a Schema, outline: &mut Outline<'a>) {
    let compiled = &schema.compiled;
    let document = serde_json::json!(compiled.policy);
    for dataset in compiled.declared() {
        let spec = &compiled.datasets[dataset];
        let table = &schema.bound[dataset].table;
        let subject = compiled.policy.model.datasets[dataset].subject_columns().next();
        outline.push(Dataset {
            name: spec.name.clone(),
            table,
            key: spec.key(),
            persons: Persons {
                subject: subject.and_then(|name| table.column(&name.text)),
                ..Persons::default()
            },
            parent: spec.parent_datasets().next().map(|parent| (usize::from(parent), spec.via.clone())),
            is_new: false,
        });
        let lists = ["cascade", "detach"].map(|key| &document["datasets"][&spec.name][key]);
        let entries = lists
            .into_iter()
            .flat_map(|list| list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice));
        outline.listed.extend(entries.filter_map(|entry| resolve(schema, entry.as_str()?)));
    }
}

/// Returns the table and the column that a `table.column` names.
fn resolve<'a>(schema: &'a Schema, entry: &str) -> Option<(&'a str, &'a str)> {
    entry.match_indices('.').find_map(|(dot, _)| {
        let table = schema.catalog.table(&entry[..dot])?;
        Some((table.name.as_str(), table.column(&entry[dot + 1..])?.name.as_str()))
    })
}

/// Returns why making the table a dataset would invalidate what the policy already has.
fn obstacle(schema: &Schema, table: &Table) -> Option<&'static str> {
    if schema.triggers_may_change(&table.name) {
        return Some(
            "the table is in a dataset's `side_effects`; list it in `[ignore]`, or remove it from there",
        );
    }
    let mut covered = schema.compiled.declared().map(|dataset| &schema.bound[dataset].table);
    covered
        .any(|other| other.shares_rows(table))
        .then_some("through inheritance the table shares rows with a dataset; list it in `[ignore]`")
}

/// Returns the settings that the policy's own datasets seem to lack.
fn additions(schema: &Schema, outline: &Outline<'_>) -> Vec<Addition> {
    let mut all = Vec::new();
    for ((id, dataset), referrers) in
        schema.compiled.declared().zip(&outline.datasets).zip(outline.referrers())
    {
        let is_table = schema.compiled.source(id).is_none();
        let subject =
            outline.people.in_table(dataset.table).subject.filter(|_| is_table && !outline.is_owned(dataset));
        let known = schema.secrets(id);
        let secrets =
            describe::secrets(outline, dataset).into_iter().filter(|name| is_table && !known.contains(name));
        let settings: [(&str, BTreeSet<String>); 4] = [
            ("subject", subject.map(|column| column.name.clone()).into_iter().collect()),
            ("cascade", referrers.cascade),
            ("detach", referrers.detach),
            ("secret", secrets.cloned().collect()),
        ];
        all.extend(settings.into_iter().filter(|(_, values)| !values.is_empty()).map(|(key, values)| {
            Addition {
                dataset: dataset.name.clone(),
                key: key.to_owned(),
                values: values.into_iter().collect(),
            }
        }));
    }
    all
}

/// Writes out the additions, and the gaps in the policy's own datasets.
fn comments(draft: &Draft) -> String {
    let mut text = String::new();
    for additions in draft.additions.chunk_by(|left, right| left.dataset == right.dataset) {
        text += &format!("\n# Add to the dataset {}:\n", string(&additions[0].dataset));
        for Addition { key, values, .. } in additions {
            let value = if key == "subject" { string(&values.concat()) } else { strings(values) };
            text += &format!("# {key} = {value}\n");
        }
    }
    for gaps in
        draft.gaps.chunk_by(|left, right| left.table == right.table).filter(|gaps| gaps[0].column.is_some())
    {
        let columns = strings(gaps.iter().filter_map(|gap| gap.column.as_ref()));
        let note = format!(
            "In {}, these columns look personal and would survive an erasure: {columns}. To cover each, {}.",
            string(&gaps[0].table),
            gaps[0].problem.remedy
        );
        text += &format!("\n{}\n", comment(&note));
    }
    text
}
