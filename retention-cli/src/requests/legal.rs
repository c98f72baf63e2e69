//! The `legal` commands.

use retention_core::{
    Clock, LegalKind, LegalRequest, NewLegalRequest, Policy, Production, Retention, SystemClock,
};
use retention_objectstore::Directory;

use super::{deadline, fail_on_omissions, history};
use crate::arguments::{
    DocumentFormat, LegalCommand, LegalKindArgument, LegalOpenArguments, Options, ProductionArguments,
};
use crate::output::{Output, fields, time};
use crate::{Failure, files};

pub(crate) async fn execute(
    command: &LegalCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let log = retention.legal_requests();
    let actor = &options.actor()?;
    let policy = retention.policy();
    let request = match command {
        LegalCommand::Open(intake) => {
            let (request, placement) = log.open(actor, read_request(intake, policy)?).await?;
            let output = request_output(&request, retention).await?;
            return Ok(output.warnings(placement.into_iter().flat_map(|placement| placement.warnings)));
        }
        LegalCommand::Validate { on, basis } => log.validate(actor, on.id, basis).await?,
        LegalCommand::Reject { on, reason } => log.reject(actor, on.id, reason).await?,
        LegalCommand::Review { on, limits } => {
            let named = log.get(actor, on.id).await?.subjects;
            log.review(actor, on.id, read_production(limits, &named, policy)?).await?
        }
        LegalCommand::Collect { on, out } => {
            let collect = async { Ok(log.collect(actor, on.id, &Directory::new(out)).await?) };
            let request = files::fill_new_directory(out, collect).await?;
            return Ok(fail_on_omissions(
                request_output(&request, retention).await?,
                request.export.as_ref(),
            ));
        }
        LegalCommand::Transfer { on, to, method } => log.transfer(actor, on.id, to, method).await?,
        LegalCommand::Renew(on) => log.renew(actor, on.id).await?.0,
        LegalCommand::Close(on) => log.close(actor, on.id).await?,
        LegalCommand::Show(on) => log.get(actor, on.id).await?,
        LegalCommand::Report { on, rendering } => {
            let request = log.get(actor, on.id).await?;
            let not_collected = || {
                Failure::Usage(format!(
                    "legal request {} has no production to report on; run `legal collect` first",
                    on.id
                ))
            };
            let report = request.report().ok_or_else(not_collected)?;
            if rendering.is_requested() {
                return rendering.write_document(&report, DocumentFormat::Md, &request);
            }
            return Ok(Output::new(report, &request));
        }
        LegalCommand::List { overdue } => {
            let requests = if *overdue { log.overdue(actor).await? } else { log.list(actor).await? };
            let row = |request: &LegalRequest| {
                [
                    request.id.to_string(),
                    request.kind.to_string(),
                    request.state.to_string(),
                    request.authority.clone(),
                    request.reference.clone(),
                    due(request),
                ]
            };
            let table = Output::table(
                "There are no such requests.",
                ["id", "kind", "state", "authority", "reference", "due"],
                &requests,
                row,
            );
            return Ok(table.fail_if(*overdue && !requests.is_empty(), "some requests are overdue"));
        }
    };
    request_output(&request, retention).await
}

fn read_request(intake: &LegalOpenArguments, policy: &Policy) -> Result<NewLegalRequest, Failure> {
    let kind = match intake.kind {
        LegalKindArgument::Subpoena => LegalKind::Subpoena,
        LegalKindArgument::CourtOrder => LegalKind::CourtOrder,
        LegalKindArgument::Warrant => LegalKind::Warrant,
        LegalKindArgument::Preservation => LegalKind::Preservation,
    };
    let new = NewLegalRequest::new(kind, &intake.authority, &intake.reference, &intake.subject);
    let new = intake.subject_kind.iter().fold(new, NewLegalRequest::of_kind);
    let mut new = intake.asks.iter().fold(new, NewLegalRequest::asking);
    if let Some(text) = &intake.received {
        new = new.received_at(policy.first_instant(text)?);
    }
    if let Some(text) = &intake.due {
        new = new.due_at(policy.last_instant(text)?);
    }
    Ok(new)
}

fn read_production(
    limits: &ProductionArguments,
    named: &[String],
    policy: &Policy,
) -> Result<Production, Failure> {
    let add = |scope: Production, text: &String| match text.split_once('=') {
        Some((dataset, columns)) => scope.columns(dataset, columns.split(',').map(str::trim)),
        None => scope.dataset(text),
    };
    let mut scope = limits
        .dataset
        .iter()
        .fold(Production::of(if limits.subject.is_empty() { named } else { &limits.subject }), add);
    if scope.datasets.len() < limits.dataset.len() {
        return Err(Failure::Usage(
            "a dataset is named twice; list all of its columns in one option, as in --dataset D=COL,COL"
                .to_owned(),
        ));
    }
    scope.subject_kind.clone_from(&limits.subject_kind);
    scope.tenant.clone_from(&limits.tenant);
    scope.since = limits.since.as_deref().map(|text| policy.first_instant(text)).transpose()?;
    scope.until = limits.until.as_deref().map(|text| policy.last_instant(text)).transpose()?;
    Ok(scope)
}

fn due(request: &LegalRequest) -> String {
    deadline(request.due_at, request.is_overdue(SystemClock.now()))
}

async fn request_output(request: &LegalRequest, retention: &Retention) -> Result<Output, Failure> {
    let hold = match request.hold {
        Some(id) => Some(retention.holds().get(id).await?),
        None => None,
    };
    let scope = request.scope.as_ref();
    let dataset = |(name, columns): (&String, &Option<Vec<String>>)| {
        (
            "To produce",
            Some(
                columns
                    .as_ref()
                    .map_or_else(|| name.clone(), |columns| format!("{name}: {}", columns.join(", "))),
            ),
        )
    };
    let mut lines = vec![
        ("Kind", Some(request.kind.to_string())),
        ("Authority", Some(format!("{}, reference {}", request.authority, request.reference))),
        ("Subjects", Some(request.subjects.join(", "))),
        ("Asks for", request.asked.clone()),
        ("Received", Some(time(request.received_at))),
        ("Due", Some(due(request))),
        ("Answered", request.answered_at.map(time)),
        (
            "Hold",
            hold.map(|hold| {
                format!(
                    "{}, {}, ends {}",
                    hold.id,
                    hold.state,
                    hold.expires_at.map_or_else(|| "on release".to_owned(), time)
                )
            }),
        ),
    ];
    lines.extend(scope.iter().flat_map(|scope| &scope.datasets).map(dataset));
    lines.extend([
        ("Of subjects", scope.map(|scope| scope.subjects.join(", "))),
        ("Of tenant", scope.and_then(|scope| scope.tenant.clone())),
        ("Dated from", scope.and_then(|scope| scope.since).map(time)),
        ("Dated to", scope.and_then(|scope| scope.until).map(time)),
        ("Recipient", request.recipient.clone()),
    ]);
    lines.extend(history(request.export.as_ref(), &request.steps));
    Ok(Output::new(format!("Legal request {} is {}.{}", request.id, request.state, fields(lines)), request))
}
