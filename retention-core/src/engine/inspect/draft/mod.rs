//! Drafts a policy from a database's schema.
//!
//! `references` and `people` find what the tables refer to, and `outline` decides what becomes of each table and each
//! reference. `describe` writes a dataset for each, and the draft is then checked like any other policy.

mod conventions;
mod describe;
pub(crate) mod guess;
mod outline;
pub(crate) mod people;
pub(crate) mod personal;
pub(crate) mod references;
mod section;
mod times;
mod update;

use std::collections::BTreeMap;

use serde::Serialize;

use super::gaps::{self, Gap};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::policy::Policy;
use crate::store::{Catalog, Store, Table};
use outline::{Outline, Treatment};
use people::People;
use references::References;
use section::{Section, comment, string};

pub use update::draft_update;

const HEAD: &str = "\
# A draft, guessed from the schema and a sample of values. It has no rule, so it deletes nothing.
#
# 1. Check each dataset. `subject` decides whom holds, exports and erasures reach. A record is deleted with its `parent`,
#    however young it is, unless a rule gives it a `keep_for`. The rows in its `cascade` are deleted with it, and the
#    columns in its `detach` are set to NULL.
# 2. Uncomment and edit the rules that you want, and each `on_erasure`.
# 3. Run `retention check --strict`, then `retention plan`. Neither changes anything.
";

const NO_TABLES: &str = "
# The database has no table that a policy can use, so here is a dataset of files to edit.
[stores.files]
url = \"./files\"

[datasets.files]
store = \"files\"
prefix = \"\"
";

/// A drafted policy, or drafted additions to one, with what its reader should look at.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Draft {
    /// The commented TOML. It has no rules, and no values from the database.
    pub policy: String,
    /// The names of the datasets that it declares, sorted.
    pub datasets: Vec<String>,
    /// The tables that it puts in `[ignore]`.
    pub ignored: Vec<String>,
    /// The tables that cannot be datasets, each with the reason and a remedy. Their datasets are commented out.
    pub left_out: BTreeMap<String, String>,
    /// The foreign keys of its datasets that became neither a `parent`, a `cascade` nor a `detach`.
    pub unused_foreign_keys: Vec<UnusedForeignKey>,
    /// What the datasets of the existing policy seem to lack. Only [`draft_update`] gives any.
    pub additions: Vec<Addition>,
    /// The [gaps](crate::Retention::gaps) of the drafted policy or, from [`draft_update`], of the existing one.
    pub gaps: Vec<Gap>,
}

/// A foreign key that a draft does not use. A row blocks the deletion of the record that it refers to through it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct UnusedForeignKey {
    /// The referring table.
    pub table: String,
    /// The referring columns.
    pub columns: Vec<String>,
    /// The table referred to.
    pub refers_to: String,
    /// Its `ON DELETE` action, such as `RESTRICT`, if the database shows it.
    pub on_delete: Option<String>,
}

/// Something to add to a dataset that a policy already has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Addition {
    /// The dataset's name.
    pub dataset: String,
    /// The key of the dataset: `subject`, `cascade`, `detach` or `secret`.
    pub key: String,
    /// The entries to add to its list or, for `subject`, the one column.
    pub values: Vec<String>,
}

/// Drafts a commented policy file that fits a database's schema.
///
/// The draft has no rules and contains no values from the database. Nothing is written to the database.
///
/// # Errors
/// [`Error::Store`](crate::Error::Store) if the schema cannot be read.
pub async fn draft_policy(store: &dyn Store) -> Result<String> {
    Ok(draft_report(store).await?.policy)
}

/// Drafts a policy as [`draft_policy`] does, and also lists what it ignored, left out and did not use.
///
/// # Errors
/// [`Error::Store`](crate::Error::Store) if the schema cannot be read.
pub async fn draft_report(store: &dyn Store) -> Result<Draft> {
    let catalog = store.catalog().await?;
    let references = References::find(&catalog);
    let mut outline = Outline::new(&catalog, &references, People::guess(&catalog, &references));
    outline.add(&catalog.tables.iter().collect::<Vec<_>>());

    let mut head = HEAD.to_owned();
    head.extend(outline.framework.map(|framework| format!("#\n{}\n", comment(framework.advice()))));
    head += "\nversion = 1\n";
    if !outline.ignored.is_empty() {
        head += &format!("\n[ignore]\n{}", ignore_lines(&outline, ""));
    }
    let mut sections = sections(store, &outline).await;
    let (mut policy, mut schema) = validate(&mut sections, &catalog, |datasets| {
        let has_dataset = datasets.lines().any(|line| line.starts_with('['));
        format!("{head}{datasets}{}", if has_dataset { "" } else { NO_TABLES })
    })?;
    let with_search =
        search_for(&schema).map(|erasure| policy.replacen(&head, &format!("{head}{erasure}"), 1));
    if let Some(Ok(valid)) = with_search.map(|text| validate(&mut [], &catalog, |_| text.clone())) {
        (policy, schema) = valid;
    }
    Ok(Draft {
        policy,
        datasets: schema.compiled.policy.datasets().map(str::to_owned).collect(),
        gaps: gaps::find(&schema),
        ..Draft::new(&outline, &sections)
    })
}

/// Declares the e-mail address in each table of people as an identifier.
fn search_for(schema: &Schema) -> Option<String> {
    let own_tables = schema.compiled.declared().filter(|&dataset| schema.has_everyone(dataset));
    let addresses = own_tables.filter_map(|dataset| {
        let address = people::address(&schema.bound[dataset].table)?;
        Some(string(&format!("{}.{}", schema.compiled.datasets[dataset].name, address.name)))
    });
    let addresses = Some(addresses.collect::<Vec<_>>().join(", ")).filter(|all| !all.is_empty())?;
    let why = comment(
        "`subject find` looks people up by these values. After an erasure, all text is searched for them.",
    );
    Some(format!("\n[erasure]\n{why}\nsearch_for = [{addresses}]\n"))
}

/// Writes a section for each new dataset.
async fn sections(store: &dyn Store, outline: &Outline<'_>) -> Vec<Section> {
    let new: Vec<_> =
        outline.datasets.iter().zip(outline.referrers()).filter(|(dataset, _)| dataset.is_new).collect();
    let tables: Vec<&Table> = new.iter().map(|(dataset, _)| dataset.table).collect();
    let times = times::find(store, &tables, outline.framework).await;
    new.iter()
        .zip(&times)
        .map(|((dataset, referrers), times)| describe::section(outline, dataset, referrers, times))
        .collect()
}

fn ignore_lines(outline: &Outline<'_>, prefix: &str) -> String {
    let line = |(table, reason): &(&Table, &str)| {
        format!("{prefix}{} = {}\n", string(table.short_name()), string(reason))
    };
    outline.ignored.iter().map(line).collect()
}

/// Comments out whatever the checks reject, with their message, until the policy is valid. `whole` makes a policy of the
/// text of the sections. Returns the valid policy's text, and its schema.
fn validate(
    sections: &mut [Section],
    catalog: &Catalog,
    whole: impl Fn(&str) -> String,
) -> Result<(String, Schema)> {
    loop {
        let text = whole(&sections.iter().map(Section::to_string).collect::<String>());
        match Policy::from_toml(&text).and_then(|policy| Schema::bind(&policy, catalog.clone())) {
            Ok(schema) => return Ok((text, schema)),
            Err(error) if section::comment_out(sections, &error) => {}
            // With very many tables, the comments alone can take the file over its limit. They go from the end.
            Err(_) if Policy::is_too_long(&text) && shorten(sections) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// Removes the comments of the last hundred sections that have any, and returns whether there were some.
fn shorten(sections: &mut [Section]) -> bool {
    sections.iter_mut().rev().map(Section::shorten).filter(|&changed| changed).take(100).count() > 0
}

impl Draft {
    /// Lists what the sections declare and leave out. The caller adds the text.
    fn new(outline: &Outline<'_>, sections: &[Section]) -> Draft {
        let declared = sections.iter().filter(|section| section.left_out.is_none());
        let mut datasets: Vec<String> = declared.map(|section| section.name.clone()).collect();
        datasets.sort();
        let mut unused_foreign_keys = Vec::new();
        for dataset in outline.datasets.iter().filter(|dataset| dataset.is_new) {
            let declared =
                outline.references.of(dataset.table).iter().filter(|reference| reference.is_declared);
            let unused = declared
                .filter(|reference| matches!(outline.treatment(dataset, reference), Treatment::Unused));
            unused_foreign_keys.extend(unused.map(|reference| UnusedForeignKey {
                table: dataset.table.short_name().to_owned(),
                columns: reference.key.columns.clone(),
                refers_to: reference.target.short_name().to_owned(),
                on_delete: reference.key.on_delete().map(|action| action.to_string()),
            }));
        }
        Draft {
            policy: String::new(),
            datasets,
            ignored: outline.ignored.iter().map(|(table, _)| table.short_name().to_owned()).collect(),
            left_out: sections
                .iter()
                .filter_map(|section| Some((section.table.clone(), section.left_out.clone()?)))
                .collect(),
            unused_foreign_keys,
            additions: Vec::new(),
            gaps: Vec::new(),
        }
    }
}
