//! The commands for setting up a project: `init`, `import`, `check`, `schema` and `completions`.

use std::path::Path;

use clap::CommandFactory;
use retention_core::{Policy, Problem, draft_policy};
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
    let draft = draft_policy(&*database.store()).await;
    database.close().await;
    let draft = draft?;
    let datasets: Vec<String> = Policy::from_toml(&draft)
        .map_err(retention_core::Error::from)?
        .datasets()
        .map(str::to_owned)
        .collect();
    let json = json!({ "datasets": datasets, "policy": draft });
    let output = match file {
        Some(file) => {
            file.finish(&draft)?;
            Output::new(
                format!(
                    "Wrote {}. Datasets: {}. It has no rule yet, so it deletes nothing.\nEdit it, then run `retention check` and `retention plan`.",
                    path.display(),
                    datasets.len()
                ),
                &json,
            )
        }
        None => Output::new(draft.trim_end(), &json),
    };
    Ok(output.warnings(
        created.map(|path| format!("there was no database at {path}, so an empty one was created")),
    ))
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

/// Builds the output of `check`. `found` holds the warnings from checking against the database, or `None` if no
/// database was given.
pub(crate) fn check_output(policy: &Policy, found: Option<Vec<Problem>>) -> Output {
    let datasets = policy.datasets().len();
    let rules = policy.rules().len();
    let schema_checked = found.is_some();
    let verdict = match found {
        Some(_) => "The policy is valid and fits the database.",
        None => "The policy is valid. It was not checked against a schema, because no database was given.",
    };
    let warnings = found.unwrap_or_else(|| policy.lint());
    let json = json!({
        "valid": true, "schema_checked": schema_checked, "policy": policy.hash(), "datasets": datasets, "rules": rules,
        "warnings": warnings,
    });
    Output::new(format!("{verdict}\nDatasets: {datasets}. Rules: {rules}. Hash: {}", policy.hash()), &json)
        .problems(&warnings)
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
