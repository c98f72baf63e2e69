//! The commands for setting up a project: `init`, `import`, `check`, `schema` and `completions`.

use std::path::Path;

use clap::CommandFactory;
use retention_core::store::Store;
use retention_core::{Draft, Policy, Problem, Retention, draft_report, draft_update};
use serde_json::json;

use crate::Failure;
use crate::arguments::{Cli, ImportArguments, Options, output_file};
use crate::database::Database;
use crate::files::{self, NewFile};
use crate::output::Output;

const MAX_SCHEDULE_BYTES: u64 = 64 << 20;

pub(crate) async fn init(options: &Options, out: Option<&Path>) -> Result<Output, Failure> {
    let path = out.unwrap_or(&options.policy);
    let file = output_file(Some(path)).map(|path| NewFile::create(path, false)).transpose()?;
    let created = Database::create_if_absent(options)?;
    let database = Database::open(options, false, &[]).await?;
    let draft = draft_report(&*database.store()).await;
    database.close().await;
    let draft = draft?;
    let text = match file {
        Some(file) => {
            file.finish(&draft.policy)?;
            format!(
                "Wrote {}. Datasets: {}. Ignored tables: {}. Foreign keys not used: {}.\n\
                 It has no rule yet, so it deletes nothing. Edit it, then run `retention check` and `retention plan`.",
                path.display(),
                draft.datasets.len(),
                draft.ignored.len(),
                draft.unused_foreign_keys.len()
            )
        }
        None => draft.policy.trim_end().to_owned(),
    };
    Ok(draft_output(&text, &draft).warnings(
        created.map(|path| format!("there was no database at {path}, so an empty one was created")),
    ))
}

/// Runs `init --update`.
pub(crate) async fn update(
    options: &Options,
    out: Option<&Path>,
    store: &dyn Store,
) -> Result<Output, Failure> {
    let draft = draft_update(store, &options.chosen_policy(store).await?).await?;
    let text = match output_file(out) {
        Some(path) => {
            NewFile::create(path, false)?.finish(&draft.policy)?;
            format!(
                "Wrote {}. New datasets: {}. Additions to other datasets: {}.",
                path.display(),
                draft.datasets.len(),
                draft.additions.len()
            )
        }
        None => draft.policy.trim_end().to_owned(),
    };
    Ok(draft_output(&text, &draft))
}

fn draft_output(text: &str, draft: &Draft) -> Output {
    let left_out = draft.left_out.iter();
    Output::new(text, draft)
        .warnings(left_out.map(|(table, why)| format!("the dataset for `{table}` is commented out: {why}")))
}

pub(crate) fn import(arguments: &ImportArguments) -> Result<Output, Failure> {
    use retention_import::Options;
    let mut options = arguments.unit.into_iter().fold(Options::new(), Options::unit);
    options = arguments
        .sheet
        .iter()
        .fold(arguments.encoding.iter().fold(options, Options::encoding), Options::sheet);
    for pair in &arguments.column {
        let (field, heading) = pair
            .split_once('=')
            .ok_or_else(|| Failure::Usage(format!("--column needs FIELD=HEADING, not `{pair}`")))?;
        options = options.column(field.parse()?, heading);
    }
    let import = retention_import::import(&files::read(&arguments.file, MAX_SCHEDULE_BYTES)?, &options)?;
    let text = match output_file(arguments.out.as_deref()) {
        Some(path) => {
            NewFile::create(path, false)?.finish(&import.to_string())?;
            format!(
                "Wrote {}. Rows: {}. Draft rules: {}. For review, at its end: {}.",
                path.display(),
                import.rows,
                import.rules.len(),
                import.review.len()
            )
        }
        None => import.to_string(),
    };
    Ok(Output::new(text.trim_end(), &import).warnings(&import.warnings))
}

/// Runs `check` with no database.
pub(crate) fn check_offline(policy: &Policy) -> Output {
    let verdict = "The policy is valid. It was not checked against a schema, because no database was given.";
    let warnings = policy.lint();
    Output::new(check_text(policy, verdict), &check_json(policy, false, &warnings)).warnings(warnings)
}

/// Runs `check` against the database.
pub(crate) async fn check(retention: &Retention, strict: bool) -> Result<Output, Failure> {
    let policy = retention.policy();
    let mut warnings = [retention.check().await?, retention.lint().await?].concat();
    let gaps = if strict { retention.gaps().await? } else { Vec::new() };
    warnings.retain(|warning| gaps.iter().all(|gap| gap.problem != *warning));
    let mut json = check_json(policy, true, &warnings);
    if strict {
        json["gaps"] = json!(gaps);
    }
    let verdict = match gaps.len() {
        0 if strict => "The policy is valid, fits the database and has no gaps.".to_owned(),
        0 => "The policy is valid and fits the database.".to_owned(),
        1 => "The policy is valid, but has 1 gap.".to_owned(),
        count => format!("The policy is valid, but has {count} gaps."),
    };
    let output = Output::new(check_text(policy, &verdict), &json).problems(&warnings);
    Ok(gaps.iter().fold(output, |output, gap| output.fail_if(true, gap)))
}

fn check_text(policy: &Policy, verdict: &str) -> String {
    format!(
        "{verdict}\nDatasets: {}. Rules: {}. Hash: {}",
        policy.datasets().len(),
        policy.rules().len(),
        policy.hash()
    )
}

fn check_json(policy: &Policy, schema_checked: bool, warnings: &[Problem]) -> serde_json::Value {
    json!({
        "valid": true, "schema_checked": schema_checked, "policy": policy.hash(),
        "datasets": policy.datasets().len(), "rules": policy.rules().len(), "warnings": warnings,
    })
}

pub(crate) fn schema() -> Output {
    Output::new(
        Policy::JSON_SCHEMA.trim_end(),
        &serde_json::from_str::<serde_json::Value>(Policy::JSON_SCHEMA).unwrap_or_default(),
    )
}

pub(crate) fn completions(shell: clap_complete::Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "retention", &mut script);
    let script = String::from_utf8_lossy(&script);
    Output::new(script.trim_end(), &json!({ "script": script }))
}
