//! The `subject` commands.

use std::io::BufReader;

use retention_core::{
    FoundSubject, Key, NewCorrection, NewSubjectRequest, ReplayOptions, Retention, SubjectKind,
    SubjectRequest,
};

use super::subject_output::{due, request_output, subject};
use super::{erasure, export};
use crate::arguments::{Options, SubjectCommand, SubjectKindArgument};
use crate::output::{Output, time};
use crate::{Failure, audit, files};

pub(crate) async fn execute(
    command: &SubjectCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let register = retention.subject_requests();
    Ok(request_output(&match command {
        SubjectCommand::Find { value } => {
            let row = |found: &FoundSubject| {
                [
                    found.subject.clone(),
                    found.kind.clone().unwrap_or_default(),
                    found.tenant.clone().unwrap_or_default(),
                ]
            };
            let found = register.find(value).await?;
            return Ok(Output::table(
                "Nobody has that value in a column that the policy uses to identify people. To add a column, list it in `search_for`.",
                ["subject", "kind", "tenant"],
                &found,
                row,
            ));
        }
        SubjectCommand::Open { kind, subject, subject_kind, tenant, every_tenant, received } => {
            let kind = match kind {
                SubjectKindArgument::Access => SubjectKind::Access,
                SubjectKindArgument::Erasure => SubjectKind::Erasure,
                SubjectKindArgument::Correction => SubjectKind::Correction,
            };
            let received =
                received.as_deref().map(|text| retention.policy().first_instant(text)).transpose()?;
            let new = tenant.iter().fold(NewSubjectRequest::new(kind, subject), NewSubjectRequest::in_tenant);
            let new = subject_kind.iter().fold(new, NewSubjectRequest::of_kind);
            let new = if *every_tenant { new.in_every_tenant() } else { new };
            register
                .open(&options.actor()?, received.into_iter().fold(new, NewSubjectRequest::received_at))
                .await?
        }
        SubjectCommand::Verify { id, method } => register.verify(&options.actor()?, *id, method).await?,
        SubjectCommand::Extend { id, by, reason } => {
            register.extend(&options.actor()?, *id, *by, reason).await?
        }
        SubjectCommand::Reject { id, reason } => register.reject(&options.actor()?, *id, reason).await?,
        SubjectCommand::Close { id, reason } => register.close(&options.actor()?, *id, reason).await?,
        SubjectCommand::Fulfil { id, out, dry_run, list, allow_unknown, erasing } => {
            match (register.get(*id).await?.kind, out) {
                (SubjectKind::Erasure, _) => {
                    let run = erasure::run_options(erasing).allow_unknown_subject(*allow_unknown);
                    let actor = options.actor()?;
                    return if *dry_run {
                        Ok(erasure::preview_output(
                            register.preview_erasure(&actor, *id, &run.going(*list)).await?,
                        ))
                    } else {
                        erasure::fulfil(retention, &actor, *id, out.as_deref(), &run).await
                    };
                }
                _ if *dry_run => {
                    return Err(Failure::Usage(format!("--dry-run is for an erasure, and {id} is not one")));
                }
                (SubjectKind::Correction, None) => {
                    register.finish_corrections(&options.actor()?, *id).await?
                }
                (_, None) => {
                    return Err(Failure::Usage(
                        "an export needs --out DIR, the directory to create for it, or --out FILE.zip"
                            .to_owned(),
                    ));
                }
                (_, Some(out)) => return export::fulfil(retention, &options.actor()?, *id, out).await,
            }
        }
        SubjectCommand::Confirmation { id } => {
            let confirmation = register.confirmation(*id).await?;
            return Ok(
                Output::new(&confirmation, &confirmation).warnings(erasure::backups_warning(&confirmation))
            );
        }
        SubjectCommand::Replay { file, trusted, since, dry_run, erasing } => {
            if trusted.public_key.is_empty() {
                options.require_signing_key()?;
            }
            let replay = ReplayOptions::new(audit::trust(trusted, options.signing_key()?.as_ref())?)
                .dry_run(*dry_run)
                .with(erasure::run_options(erasing));
            let since = since.as_deref().map(|text| retention.policy().first_instant(text)).transpose()?;
            let replay = since.into_iter().fold(replay, ReplayOptions::since);
            let export = BufReader::new(files::open(file)?);
            return Ok(erasure::replay_output(register.replay(&options.actor()?, export, &replay).await?));
        }
        SubjectCommand::Correct { id, record, set, clear, evidence } => {
            let mut new = clear.iter().fold(
                NewCorrection::new(&record.dataset, Key::new(record.key.clone())),
                NewCorrection::clear,
            );
            for pair in set {
                let (column, value) = pair
                    .split_once('=')
                    .ok_or_else(|| Failure::Usage(format!("--set needs COLUMN=VALUE, not `{pair}`")))?;
                new = new.set(column, value);
            }
            register
                .correct(&options.actor()?, *id, evidence.iter().fold(new, NewCorrection::evidence))
                .await?
        }
        SubjectCommand::Approve { id, number } => {
            register.approve_correction(&options.actor()?, *id, *number).await?
        }
        SubjectCommand::Decline { id, number, reason } => {
            register.decline_correction(&options.actor()?, *id, *number, reason).await?
        }
        SubjectCommand::Show { id } => register.get(*id).await?,
        SubjectCommand::List { overdue } => {
            let requests = if *overdue { register.overdue().await? } else { register.list().await? };
            let row = |request: &SubjectRequest| {
                [
                    request.id.to_string(),
                    request.kind.to_string(),
                    request.state.to_string(),
                    request
                        .subject_kind
                        .iter()
                        .cloned()
                        .chain([subject(request)])
                        .collect::<Vec<_>>()
                        .join(" "),
                    time(request.received_at),
                    due(request),
                ]
            };
            let table = Output::table(
                "There are no such requests.",
                ["id", "kind", "state", "subject", "received", "due"],
                &requests,
                row,
            );
            return Ok(table.fail_if(*overdue && !requests.is_empty(), "some requests are overdue"));
        }
    }))
}
