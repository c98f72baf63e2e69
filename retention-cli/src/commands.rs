//! Dispatches each command, and opens the database for those that need one.

use std::sync::Arc;

use retention_core::store::Store;
use retention_core::{Key, Policy, Retention, RunOptions, Status};
use serde_json::json;

use crate::arguments::{
    AdoptCommand, ApprovalCommand, ArchiveCommand, AuditCommand, CertificateCommand, Cli, Command,
    EventCommand, ExceptionCommand, FilesCommand, HoldCommand, LegalCommand, PolicyCommand, RunArguments,
    SubjectCommand,
};
use crate::database::Database;
use crate::output::Output;
use crate::progress::Bar;
use crate::running::{report_output, with_pacing};
use crate::{
    Failure, approval, archive, audit, certificate, daemon, documents, event, exception, hold, notify,
    onboarding, policy, requests, signals,
};

pub(crate) async fn execute(cli: &Cli) -> Result<Output, Failure> {
    let options = &cli.options;
    match &cli.command {
        Command::Init { out, update: false } => return onboarding::init(options, out.as_deref()).await,
        Command::Import(arguments) => return onboarding::import(arguments),
        Command::Schema => return Ok(onboarding::schema()),
        Command::Completions { shell } => return Ok(onboarding::completions(*shell)),
        Command::Schedule(rendering) if options.database.is_none() && !options.stored => {
            return documents::schedule(&options.load_policy()?, rendering);
        }
        Command::Check { strict: false } if options.database.is_none() && !options.stored => {
            return Ok(onboarding::check_offline(&options.load_policy()?));
        }
        Command::Audit(AuditCommand::Keygen { file }) => return audit::keygen(file),
        Command::Audit(AuditCommand::Verify { export: Some(export), trusted }) => {
            return audit::verify_export(export, trusted);
        }
        Command::Certificate(CertificateCommand::Verify { file, public_key }) => {
            return certificate::verify(file, public_key);
        }
        Command::Audit(_) | Command::Policy(_) => {}
        // Load the policy first, so that its errors are reported even if the database cannot be reached.
        _ if !options.stored => drop(options.load_policy()?),
        _ => {}
    }
    let replicas = match &cli.command {
        Command::Run { pacing, .. } | Command::Daemon { pacing, .. } => pacing.replica.as_slice(),
        Command::Subject(SubjectCommand::Fulfil { erasing, .. } | SubjectCommand::Replay { erasing, .. }) => {
            &erasing.pacing.replica
        }
        _ => &[],
    };
    let database = Database::open(options, !is_read_only(&cli.command), replicas).await?;
    let output = execute_on_store(cli, database.store()).await;
    database.close().await;
    output
}

fn is_read_only(command: &Command) -> bool {
    match command {
        Command::Check { .. } | Command::Plan { .. } | Command::Explain { .. } | Command::Files(_) => true,
        Command::Archive(command) => !matches!(command, ArchiveCommand::Restore { .. }),
        Command::Init { .. }
        | Command::Import(_)
        | Command::Schema
        | Command::Completions { .. }
        | Command::Report(_)
        | Command::Schedule(_) => true,
        Command::Run { .. } | Command::Delete { .. } | Command::Daemon { .. } | Command::Adopt(_) => false,
        Command::Hold(command) => matches!(command, HoldCommand::List),
        Command::Approval(command) => matches!(command, ApprovalCommand::List | ApprovalCommand::Show { .. }),
        Command::Exception(command) => {
            matches!(command, ExceptionCommand::List | ExceptionCommand::Show { .. })
        }
        Command::Subject(command) => {
            matches!(
                command,
                SubjectCommand::List { .. }
                    | SubjectCommand::Show { .. }
                    | SubjectCommand::Confirmation { .. }
                    | SubjectCommand::Replay { dry_run: true, .. }
            )
        }
        Command::Legal(command) => {
            matches!(command, LegalCommand::List { .. } | LegalCommand::Show(_) | LegalCommand::Report { .. })
        }
        Command::Event(command) => matches!(command, EventCommand::List),
        Command::Policy(command) => {
            matches!(command, PolicyCommand::List | PolicyCommand::Show { .. } | PolicyCommand::Status)
        }
        Command::Audit(command) => !matches!(command, AuditCommand::Prune(_)),
        Command::Certificate(command) => {
            matches!(command, CertificateCommand::List | CertificateCommand::Show { .. })
        }
        Command::Notify { exec } => exec.is_empty(),
    }
}

/// Runs a command against an open database.
///
/// Only the commands that need the policy load it, so that someone who has only the database can verify the audit
/// trail.
async fn execute_on_store(cli: &Cli, store: Arc<dyn Store>) -> Result<Output, Failure> {
    let options = &cli.options;
    let build_retention = || options.retention(Arc::clone(&store));
    match &cli.command {
        Command::Audit(AuditCommand::Verify { trusted, .. }) => audit::verify(&*store, trusted).await,
        Command::Audit(AuditCommand::Checkpoint(to)) => audit::checkpoint(&*store, options, to).await,
        Command::Audit(AuditCommand::Export(to)) => audit::export(&*store, options, to).await,
        Command::Audit(AuditCommand::Search(filters)) => audit::search(&*store, filters).await,
        Command::Audit(AuditCommand::Keygen { file }) => audit::keygen(file),
        Command::Audit(AuditCommand::Prune(trusted)) => {
            let trust = audit::trust(trusted, Some(&options.require_signing_key()?))?;
            let pruning = build_retention().await?.prune_trail(&options.actor()?, &trust).await?;
            Ok(Output::new(&pruning, &pruning))
        }
        Command::Policy(command) => policy::execute(command, options, Arc::clone(&store)).await,
        Command::Hold(command) => hold::execute(command, options, &build_retention().await?).await,
        Command::Approval(command) => approval::execute(command, options, &build_retention().await?).await,
        Command::Exception(command) => exception::execute(command, options, &build_retention().await?).await,
        Command::Event(command) => event::execute(command, options, &build_retention().await?).await,
        Command::Certificate(command) => {
            certificate::execute(command, options, &build_retention().await?).await
        }
        Command::Subject(command) => {
            requests::subject::execute(command, options, &build_retention().await?).await
        }
        Command::Legal(command) => {
            requests::legal::execute(command, options, &build_retention().await?).await
        }
        Command::Archive(command) => archive::execute(command, options, &build_retention().await?).await,
        Command::Adopt(AdoptCommand::Store { name, reason }) => {
            build_retention().await?.adopt_store(&options.actor()?, name, reason).await?;
            let text = format!("The store {} is adopted.", retention_core::Printable(name));
            Ok(Output::new(text, &json!({ "adopted": "store", "name": name })))
        }
        Command::Adopt(AdoptCommand::Keyring { reason }) => {
            build_retention().await?.adopt_keyring(&options.actor()?, reason).await?;
            Ok(Output::new("The keyring is adopted.", &json!({ "adopted": "keyring" })))
        }
        Command::Files(FilesCommand::Scan { list }) => {
            let scan = build_retention().await?.scan_files(*list).await?;
            Ok(Output::new(&scan, &scan).fail_if(
                !scan.is_clean(),
                "some files are not linked from any row, or some rows link to a missing file",
            ))
        }
        Command::Init { out, update: false } => onboarding::init(options, out.as_deref()).await,
        Command::Init { out, update: true } => onboarding::update(options, out.as_deref(), &*store).await,
        Command::Import(arguments) => onboarding::import(arguments),
        Command::Schema => Ok(onboarding::schema()),
        Command::Completions { shell } => Ok(onboarding::completions(*shell)),
        Command::Schedule(rendering) => {
            documents::enforced_schedule(&build_retention().await?, rendering).await
        }
        Command::Report(arguments) => documents::report(arguments, options, &build_retention().await?).await,
        Command::Daemon { pacing, exec } => {
            daemon::execute(options, (pacing, exec), Arc::clone(&store)).await
        }
        Command::Notify { exec } => notify::execute(exec, &build_retention().await?).await,
        Command::Check { strict } => onboarding::check(&build_retention().await?, *strict).await,
        Command::Plan { sweep, against } => plan(&build_retention().await?, sweep, against.as_deref()).await,
        Command::Run { sweep, pacing, ignore_limits, compact } => {
            let retention = build_retention().await?;
            let options = with_pacing(run_options(sweep, retention.policy())?, pacing)
                .ignore_limits(*ignore_limits)
                .compact(*compact);
            let (options, _bar) = Bar::attach(options.cancel_on(signals::cancellation()), "disposed of");
            let report = retention.run_with(&cli.options.actor()?, &options).await?;
            Ok(report_output(report.show_personal_keys(sweep.show_keys)))
        }
        Command::Explain { record, as_of } => {
            let retention = build_retention().await?;
            let key = Key::new(record.key.clone());
            let explanation = match as_of {
                Some(as_of) => {
                    retention
                        .explain_as_of(&record.dataset, key, retention.policy().first_instant(as_of)?)
                        .await?
                }
                None => retention.explain(&record.dataset, key).await?,
            };
            let mut decisions = explanation.verdict.iter().flat_map(|verdict| &verdict.decisions);
            let unreadable = decisions.any(|decision| decision.status == Status::Unreadable);
            Ok(Output::new(&explanation, &explanation)
                .fail_if(unreadable, "the record is unreadable: a value that its rules need cannot be read"))
        }
        Command::Delete { record, reason } => {
            let key = Key::new(record.key.clone());
            Ok(report_output(
                build_retention().await?.delete(&cli.options.actor()?, &record.dataset, key, reason).await?,
            ))
        }
    }
}

async fn plan(retention: &Retention, sweep: &RunArguments, against: Option<&str>) -> Result<Output, Failure> {
    let earlier = match against {
        Some(name) => Some(policy::load_named(retention.store(), name).await?),
        None => None,
    };
    let (options, _bar) = Bar::attach(run_options(sweep, retention.policy())?, "due");
    let report = retention.plan_with(&options).await?.show_personal_keys(sweep.show_keys);
    let Some(earlier) = earlier else { return Ok(report_output(report)) };
    let comparison = retention.compare(&earlier, Some(report.as_of)).await?;
    let mut json = json!(report);
    json["comparison"] = json!(comparison);
    Ok(report_output(report).and_text(comparison).with_json(&json))
}

fn run_options(sweep: &RunArguments, policy: &Policy) -> Result<RunOptions, Failure> {
    let mut options = sweep
        .dataset
        .iter()
        .fold(sweep.job.iter().fold(RunOptions::new(), RunOptions::job), RunOptions::dataset);
    if let Some(as_of) = &sweep.as_of {
        options = options.as_of(policy.first_instant(as_of)?);
    }
    Ok(sweep.list.into_iter().fold(options, |options, most| options.listed(most).going(most)))
}
