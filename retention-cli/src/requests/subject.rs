//! The `subject` commands.

use std::io::BufReader;

use retention_core::{
    Key, NewCorrection, NewSubjectRequest, ReplayOptions, Retention, SubjectKind, SubjectRequest,
};
use retention_objectstore::Directory;

use super::subject_output::{due, request_output, subject};
use super::{erasure, fail_on_omissions};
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
        SubjectCommand::Open { kind, subject, tenant, every_tenant, received } => {
            let kind = match kind {
                SubjectKindArgument::Access => SubjectKind::Access,
                SubjectKindArgument::Erasure => SubjectKind::Erasure,
                SubjectKindArgument::Correction => SubjectKind::Correction,
            };
            let received =
                received.as_deref().map(|text| retention.policy().first_instant(text)).transpose()?;
            let new = tenant.iter().fold(NewSubjectRequest::new(kind, subject), NewSubjectRequest::in_tenant);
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
        SubjectCommand::Fulfil { id, out, erasing } => match (register.get(*id).await?.kind, out) {
            (SubjectKind::Erasure, _) => {
                return erasure::fulfil(retention, &options.actor()?, *id, out.as_deref(), erasing).await;
            }
            (SubjectKind::Correction, None) => register.finish_corrections(&options.actor()?, *id).await?,
            (_, None) => {
                return Err(Failure::Usage(
                    "an export needs --out DIR, the directory to create for it".to_owned(),
                ));
            }
            (_, Some(out)) => {
                let export =
                    async { Ok(register.export(&options.actor()?, *id, &Directory::new(out)).await?) };
                let request = files::fill_new_directory(out, export).await?;
                return Ok(fail_on_omissions(request_output(&request), request.export.as_ref()));
            }
        },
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
                    subject(request),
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
