//! The `subject` commands.

use retention_core::{Clock, NewSubjectRequest, Retention, SubjectKind, SubjectRequest, SystemClock};
use retention_objectstore::Directory;

use super::{deadline, exported, history};
use crate::arguments::{Asking, Options, SubjectCommand};
use crate::output::{Output, fields, time};
use crate::{Failure, files};

pub(crate) async fn execute(
    command: &SubjectCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let register = retention.subject_requests();
    Ok(shown(&match command {
        SubjectCommand::Open { kind: Asking::Access, subject, tenant, received } => {
            let received =
                received.as_deref().map(|text| retention.policy().first_instant(text)).transpose()?;
            let new = tenant
                .iter()
                .fold(NewSubjectRequest::new(SubjectKind::Access, subject), NewSubjectRequest::in_tenant);
            register
                .open(&options.actor()?, received.into_iter().fold(new, NewSubjectRequest::received_at))
                .await?
        }
        SubjectCommand::Verify { id, method } => register.verify(&options.actor()?, *id, method).await?,
        SubjectCommand::Extend { id, by, reason } => {
            register.extend(&options.actor()?, *id, *by, reason).await?
        }
        SubjectCommand::Reject { id, reason } => register.reject(&options.actor()?, *id, reason).await?,
        SubjectCommand::Fulfil { id, out } => {
            let export = async { Ok(register.export(&options.actor()?, *id, &Directory::new(out)).await?) };
            let request = files::fill_new_directory(out, export).await?;
            return Ok(exported(shown(&request), request.export.as_ref()));
        }
        SubjectCommand::Show { id } => register.get(*id).await?,
        SubjectCommand::List { overdue } => {
            let requests = if *overdue { register.overdue().await? } else { register.list().await? };
            let row = |own: &SubjectRequest| {
                [
                    own.id.to_string(),
                    own.kind.to_string(),
                    own.state.to_string(),
                    own.subject.clone(),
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

fn due(request: &SubjectRequest) -> String {
    deadline(request.due_at, request.is_overdue(SystemClock.now()))
}

fn shown(request: &SubjectRequest) -> Output {
    let own = [
        ("Kind", Some(request.kind.to_string())),
        ("Subject", Some(request.subject.clone())),
        ("Tenant", request.tenant.clone()),
        ("Received", Some(time(request.received_at))),
        ("Due", Some(due(request))),
    ];
    let lines = fields(own.into_iter().chain(history(request.export.as_ref(), &request.steps)));
    Output::new(format!("Subject request {} is {}.{lines}", request.id, request.state), request)
}
