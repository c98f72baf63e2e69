//! What each command asks of the library.

use retention_core::{Key, Policy, Problem, Report, Retention, RunOptions, Status, audit};
use serde_json::json;

use crate::arguments::{AuditCommand, Cli, Command, HoldCommand, Pacing, Sweep};
use crate::database::Database;
use crate::output::Output;
use crate::progress::Bar;
use crate::{Failure, hold, signals};

pub(crate) async fn execute(cli: &Cli) -> Result<Output, Failure> {
    let options = &cli.options;
    // The trail can be verified by someone who has only the database.
    let policy = if matches!(cli.command, Command::Audit(_)) { None } else { Some(options.load_policy()?) };
    if let (Command::Check, Some(policy), None) = (&cli.command, &policy, &options.database) {
        return Ok(checked(policy, None));
    }
    let writes = match &cli.command {
        Command::Check
        | Command::Plan(_)
        | Command::Explain { .. }
        | Command::Audit(_)
        | Command::Hold(HoldCommand::List) => false,
        Command::Run { .. } | Command::Delete { .. } | Command::Hold(_) => true,
    };
    let replicas =
        if let Command::Run { pacing, .. } = &cli.command { pacing.replica.as_slice() } else { &[] };
    let database = Database::open(options, writes, replicas).await?;
    let output = match policy {
        Some(policy) => async { on_policy(cli, &options.bind(policy, database.store()).await?).await }.await,
        None => verify(&database.store()).await,
    };
    database.close().await;
    output
}

async fn on_policy(cli: &Cli, retention: &Retention) -> Result<Output, Failure> {
    let policy = retention.policy();
    match &cli.command {
        Command::Check => Ok(checked(policy, Some(retention.check().await?))),
        Command::Plan(sweep) => {
            let (options, _bar) = Bar::attach(run_options(sweep, policy)?, "due");
            Ok(reported(retention.plan_with(&options).await?))
        }
        Command::Run { sweep, pacing, ignore_limits, compact } => {
            let options =
                paced(run_options(sweep, policy)?, pacing).ignore_limits(*ignore_limits).compact(*compact);
            let (options, _bar) = Bar::attach(options.cancel_on(signals::cancellation()), "disposed of");
            Ok(reported(retention.run_with(&cli.options.actor()?, &options).await?))
        }
        Command::Explain { record, as_of } => {
            let key = Key::new(record.key.clone());
            let explanation = match as_of {
                Some(as_of) => {
                    retention.explain_as_of(&record.dataset, key, policy.first_instant(as_of)?).await?
                }
                None => retention.explain(&record.dataset, key).await?,
            };
            let mut decisions = explanation.verdict.iter().flat_map(|verdict| &verdict.decisions);
            let unreadable = decisions.any(|decision| decision.status == Status::Unreadable);
            Ok(Output::new(&explanation, &explanation).flawed_if(unreadable, "the record is unreadable"))
        }
        Command::Delete { record, reason } => {
            let key = Key::new(record.key.clone());
            Ok(reported(retention.delete(&cli.options.actor()?, &record.dataset, key, reason).await?))
        }
        Command::Hold(command) => hold::execute(command, &cli.options, retention).await,
        Command::Audit(AuditCommand::Verify) => verify(retention.store()).await,
    }
}

async fn verify(store: &dyn retention_core::store::Store) -> Result<Output, Failure> {
    let verification = audit::verify(store).await?;
    let fault = verification.fault.map(|fault| fault.to_string());
    Ok(Output::new(&verification, &verification).flawed_if(fault.is_some(), fault.unwrap_or_default()))
}

fn run_options(sweep: &Sweep, policy: &Policy) -> Result<RunOptions, Failure> {
    let mut options = sweep.dataset.iter().fold(RunOptions::new(), RunOptions::dataset);
    if let Some(as_of) = &sweep.as_of {
        options = options.as_of(policy.first_instant(as_of)?);
    }
    Ok(sweep.list.into_iter().fold(options, RunOptions::listed))
}

fn paced(options: RunOptions, pacing: &Pacing) -> RunOptions {
    let options = pacing.batch_size.into_iter().fold(options, RunOptions::batch_size);
    let options = pacing.transaction_time.into_iter().fold(options, RunOptions::transaction_time);
    let options = pacing.rate.into_iter().fold(options, RunOptions::rate);
    let options = pacing.time_budget.into_iter().fold(options, RunOptions::time_budget);
    let options = pacing.max_replica_lag.into_iter().fold(options, RunOptions::max_replica_lag);
    pacing.retries.into_iter().fold(options, RunOptions::retries)
}

/// `warnings` is `None` when there was no database to check against.
fn checked(policy: &Policy, warnings: Option<Vec<Problem>>) -> Output {
    let (datasets, rules) = (policy.datasets().len(), policy.rules().len());
    let verdict = match warnings {
        Some(_) => "The policy is valid and fits the database.",
        None => "The policy is valid. It was not checked against a schema, because no database was given.",
    };
    let schema_checked = warnings.is_some();
    let warnings = warnings.unwrap_or_default();
    let json = json!({
        "valid": true, "schema_checked": schema_checked, "policy": policy.hash(), "datasets": datasets, "rules": rules,
        "warnings": warnings,
    });
    Output::new(format!("{verdict}\nDatasets: {datasets}. Rules: {rules}. Hash: {}", policy.hash()), &json)
        .warnings(warnings)
}

fn reported(report: Report) -> Output {
    let mut shown = report.clone();
    let warnings = std::mem::take(&mut shown.warnings);
    Output::new(shown, &report).warnings(warnings).flawed_if(
        !report.is_clean(),
        report.stopped.map_or("something failed or was unreadable; see the report".to_owned(), |why| {
            format!("the run stopped because {why}")
        }),
    )
}
