//! What each command asks of the library.

use std::sync::Arc;

use retention_core::store::Store;
use retention_core::{Key, Policy, Retention, RunOptions, Status};
use serde_json::json;

use crate::arguments::{
    AdoptCommand, ApprovalCommand, ArchiveCommand, AuditCommand, CertificateCommand, Cli, Command,
    EventCommand, ExceptionCommand, FilesCommand, HoldCommand, LegalCommand, PolicyCommand, SubjectCommand,
    Sweep,
};
use crate::database::Database;
use crate::onboarding::checked;
use crate::output::Output;
use crate::progress::Bar;
use crate::running::{paced, reported};
use crate::{
    Failure, approval, archive, audit, certificate, daemon, documents, event, exception, hold, notify,
    onboarding, policy, requests, signals,
};

pub(crate) async fn execute(cli: &Cli) -> Result<Output, Failure> {
    let options = &cli.options;
    match &cli.command {
        Command::Init { out } => return onboarding::init(options, out.as_deref()).await,
        Command::Import(arguments) => return onboarding::import(arguments),
        Command::Schema => return Ok(onboarding::schema()),
        Command::Completions { shell } => return Ok(onboarding::completions(*shell)),
        Command::Schedule(rendering) if options.database.is_none() && !options.stored => {
            return documents::schedule(&options.load_policy()?, rendering);
        }
        Command::Check if options.database.is_none() && !options.stored => {
            return Ok(checked(&options.load_policy()?, None));
        }
        Command::Audit(AuditCommand::Keygen { file }) => return audit::keygen(file),
        Command::Audit(AuditCommand::Verify { export: Some(export), trusted }) => {
            return audit::verify_export(export, trusted);
        }
        Command::Certificate(CertificateCommand::Verify { file, public_key }) => {
            return certificate::verify(file, public_key);
        }
        Command::Audit(_) | Command::Policy(_) => {}
        // What is wrong with a policy file is worth knowing even if the database cannot be reached.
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
    let database = Database::open(options, !only_reads(&cli.command), replicas).await?;
    let output = on_store(cli, database.store()).await;
    database.close().await;
    output
}

fn only_reads(command: &Command) -> bool {
    match command {
        Command::Check | Command::Plan { .. } | Command::Explain { .. } | Command::Files(_) => true,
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

/// The trail can be checked by someone who has only the database, so the policy is loaded where it is needed.
async fn on_store(cli: &Cli, store: Arc<dyn Store>) -> Result<Output, Failure> {
    let options = &cli.options;
    let bound = || options.retention(Arc::clone(&store));
    match &cli.command {
        Command::Audit(AuditCommand::Verify { trusted, .. }) => audit::verify(&*store, trusted).await,
        Command::Audit(AuditCommand::Checkpoint(to)) => audit::checkpoint(&*store, options, to).await,
        Command::Audit(AuditCommand::Export(to)) => audit::export(&*store, options, to).await,
        Command::Audit(AuditCommand::Search(filters)) => audit::search(&*store, filters).await,
        Command::Audit(AuditCommand::Keygen { file }) => audit::keygen(file),
        Command::Audit(AuditCommand::Prune(trusted)) => {
            let trust = audit::trust(trusted, Some(&options.require_signing_key()?))?;
            let pruning = bound().await?.prune_trail(&options.actor()?, &trust).await?;
            Ok(Output::new(&pruning, &pruning))
        }
        Command::Policy(command) => policy::execute(command, options, Arc::clone(&store)).await,
        Command::Hold(command) => hold::execute(command, options, &bound().await?).await,
        Command::Approval(command) => approval::execute(command, options, &bound().await?).await,
        Command::Exception(command) => exception::execute(command, options, &bound().await?).await,
        Command::Event(command) => event::execute(command, options, &bound().await?).await,
        Command::Certificate(command) => certificate::execute(command, options, &bound().await?).await,
        Command::Subject(command) => requests::subject::execute(command, options, &bound().await?).await,
        Command::Legal(command) => requests::legal::execute(command, options, &bound().await?).await,
        Command::Archive(command) => archive::execute(command, options, &bound().await?).await,
        Command::Adopt(AdoptCommand::Store { name, reason }) => {
            bound().await?.adopt_store(&options.actor()?, name, reason).await?;
            let text = format!("The store {} is adopted.", retention_core::Printable(name));
            Ok(Output::new(text, &json!({ "adopted": "store", "name": name })))
        }
        Command::Adopt(AdoptCommand::Keyring { reason }) => {
            bound().await?.adopt_keyring(&options.actor()?, reason).await?;
            Ok(Output::new("The keyring is adopted.", &json!({ "adopted": "keyring" })))
        }
        Command::Files(FilesCommand::Scan { list }) => {
            let scan = bound().await?.scan_files(*list).await?;
            Ok(Output::new(&scan, &scan)
                .flawed_if(!scan.is_clean(), "some files have no row, or some rows no file"))
        }
        Command::Init { out } => onboarding::init(options, out.as_deref()).await,
        Command::Import(arguments) => onboarding::import(arguments),
        Command::Schema => Ok(onboarding::schema()),
        Command::Completions { shell } => Ok(onboarding::completions(*shell)),
        Command::Schedule(rendering) => documents::enforced_schedule(&bound().await?, rendering).await,
        Command::Report(arguments) => documents::report(arguments, options, &bound().await?).await,
        Command::Daemon { pacing, exec } => {
            daemon::execute(options, (pacing, exec), Arc::clone(&store)).await
        }
        Command::Notify { exec } => notify::execute(exec, &bound().await?).await,
        Command::Check => {
            let retention = bound().await?;
            Ok(checked(
                retention.policy(),
                Some([retention.check().await?, retention.lint().await?].concat()),
            ))
        }
        Command::Plan { sweep, against } => plan(&bound().await?, sweep, against.as_deref()).await,
        Command::Run { sweep, pacing, ignore_limits, compact } => {
            let retention = bound().await?;
            let options = paced(run_options(sweep, retention.policy())?, pacing)
                .ignore_limits(*ignore_limits)
                .compact(*compact);
            let (options, _bar) = Bar::attach(options.cancel_on(signals::cancellation()), "disposed of");
            let report = retention.run_with(&cli.options.actor()?, &options).await?;
            Ok(reported(report.show_personal_keys(sweep.show_keys)))
        }
        Command::Explain { record, as_of } => {
            let retention = bound().await?;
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
            Ok(Output::new(&explanation, &explanation).flawed_if(unreadable, "the record is unreadable"))
        }
        Command::Delete { record, reason } => {
            let key = Key::new(record.key.clone());
            Ok(reported(bound().await?.delete(&cli.options.actor()?, &record.dataset, key, reason).await?))
        }
    }
}

async fn plan(retention: &Retention, sweep: &Sweep, against: Option<&str>) -> Result<Output, Failure> {
    let earlier = match against {
        Some(name) => Some(policy::named(retention.store(), name).await?),
        None => None,
    };
    let (options, _bar) = Bar::attach(run_options(sweep, retention.policy())?, "due");
    let report = retention.plan_with(&options).await?.show_personal_keys(sweep.show_keys);
    let Some(earlier) = earlier else { return Ok(reported(report)) };
    let comparison = retention.compare(&earlier, Some(report.as_of)).await?;
    let mut json = json!(report);
    json["comparison"] = json!(comparison);
    Ok(reported(report).and_text(comparison).with_json(&json))
}

fn run_options(sweep: &Sweep, policy: &Policy) -> Result<RunOptions, Failure> {
    let mut options = sweep
        .dataset
        .iter()
        .fold(sweep.job.iter().fold(RunOptions::new(), RunOptions::job), RunOptions::dataset);
    if let Some(as_of) = &sweep.as_of {
        options = options.as_of(policy.first_instant(as_of)?);
    }
    Ok(sweep.list.into_iter().fold(options, RunOptions::listed))
}
