//! The `subject` commands.

use std::io::BufReader;

use retention_core::{
    Key, NewCorrection, NewSubjectRequest, ReplayOptions, Retention, SubjectKind, SubjectRequest,
};
use retention_objectstore::Directory;

use super::shown::{due, shown, subject};
use super::{erasure, exported};
use crate::arguments::{Asking, Options, SubjectCommand};
use crate::output::{Output, time};
use crate::{Failure, audit, files};

pub(crate) async fn execute(
    command: &SubjectCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let register = retention.subject_requests();
    Ok(shown(&match command {
        SubjectCommand::Open { kind, subject, tenant, every_tenant, received } => {
            let kind = match kind {
                Asking::Access => SubjectKind::Access,
                Asking::Erasure => SubjectKind::Erasure,
                Asking::Correction => SubjectKind::Correction,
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
                return Err(Failure::Usage("an export needs --out, a directory to create for it".to_owned()));
            }
            (_, Some(out)) => {
                let export =
                    async { Ok(register.export(&options.actor()?, *id, &Directory::new(out)).await?) };
                let request = files::fill_new_directory(out, export).await?;
                return Ok(exported(shown(&request), request.export.as_ref()));
            }
        },
        SubjectCommand::Confirmation { id } => {
            let confirmation = register.confirmation(*id).await?;
            return Ok(Output::new(&confirmation, &confirmation).warnings(erasure::undated(&confirmation)));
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
            return Ok(erasure::replayed(register.replay(&options.actor()?, export, &replay).await?));
        }
        SubjectCommand::Correct { id, record, set, clear, evidence } => {
            let mut new = clear.iter().fold(
                NewCorrection::new(&record.dataset, Key::new(record.key.clone())),
                NewCorrection::clear,
            );
            for pair in set {
                let (column, value) = pair
                    .split_once('=')
                    .ok_or_else(|| Failure::Usage("write each --set as COLUMN=VALUE".to_owned()))?;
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
            let row = |own: &SubjectRequest| {
                [
                    own.id.to_string(),
                    own.kind.to_string(),
                    own.state.to_string(),
                    subject(own),
                    time(own.received_at),
                    due(own),
                ]
            };
            let table = Output::table(
                "There are no such requests.",
                ["id", "kind", "state", "subject", "received", "due"],
                &requests,
                row,
            );
            return Ok(table.flawed_if(*overdue && !requests.is_empty(), "some requests are overdue"));
        }
    }))
}
