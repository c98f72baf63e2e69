//! Builds the parts of a report that come from the registers and the schema.

use std::collections::BTreeMap;

use crate::base::{
    Actor, ApprovalState, Error, ExceptionState, HoldId, Instant, Refusal, count_of, finite, instant,
};
use crate::compliance::{
    ApprovalLine, ArchiveLine, ComplianceReport, ExceptionLine, HoldLine, JobLine, RequestLine, TableLine,
};
use crate::engine::api::approvals::Approvals;
use crate::engine::api::exceptions::Exceptions;
use crate::engine::api::holds::Holds;
use crate::engine::api::legal::LegalRequests;
use crate::engine::api::subjects::SubjectRequests;
use crate::engine::archive::Archives;
use crate::engine::context::Engine;
use crate::engine::run::jobs;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::model::{Hold, Scope, SubjectRequest, Term};
use crate::policy::{Action, Job};
use crate::store::Access;

/// Describes a scope without naming anybody. Subjects and keys are only counted.
fn describe_scope(scope: &Scope) -> String {
    let mut parts = Vec::from_iter(scope.subjects.as_ref().map(|ids| count_of(ids.len() as u64, "subject")));
    parts.extend(scope.tenant.iter().map(|tenant| format!("tenant {tenant}")));
    parts.extend(scope.dataset.iter().map(|dataset| format!("dataset {dataset}")));
    parts.extend(parts.is_empty().then(|| "all records".to_owned()));
    parts.extend((!scope.keys.is_empty()).then(|| count_of(scope.keys.len() as u64, "record")));
    parts.extend(scope.when.iter().map(|(column, _)| format!("by {column}")));
    parts.extend(scope.since.map(|since| format!("since {}", instant(since))));
    parts.extend(scope.until.map(|until| format!("until {}", instant(until))));
    parts.join(", ")
}

/// Returns a line for each table, with the rules that apply to it. Tables with no rule come first, and ignored tables
/// last.
pub(super) fn tables(schema: &Schema) -> Vec<TableLine> {
    let compiled = &schema.compiled;
    let covered = compiled.declared().map(|dataset| {
        let mut rules: Vec<String> = compiled
            .lineage(dataset)
            .flat_map(|level| {
                compiled.datasets[level].clauses.iter().map(move |clause| (level, compiled.rule(clause.rule)))
            })
            .filter(|(level, rule)| *level == dataset || rule.is_floor() || rule.schedules(Action::Delete))
            .map(|(_, rule)| rule.id.clone())
            .collect();
        rules.sort();
        rules.dedup();
        let table =
            compiled.source(dataset).map_or(schema.bound[dataset].table.short_name().to_owned(), |source| {
                format!("{}/{}", source.store.text, source.folder)
            });
        TableLine { table, dataset: Some(compiled.datasets[dataset].name.clone()), rules, ignored: None }
    });
    let mut all: Vec<TableLine> = covered
        .chain(schema.uncovered().map(|table| TableLine {
            table: table.short_name().to_owned(),
            dataset: None,
            rules: Vec::new(),
            ignored: schema.why_ignored(table).map(str::to_owned),
        }))
        .collect();
    all.sort_by_key(|line| (line.ignored.is_some(), !line.rules.is_empty(), line.table.clone()));
    all
}

/// Adds the holds, exceptions, approvals, requests, archives and jobs to the report.
pub(super) async fn add(
    engine: &Engine,
    actor: &Actor,
    hold_ends: &BTreeMap<HoldId, Instant>,
    report: &mut ComplianceReport,
) -> Result<()> {
    let lost = registers::holds::lost(&mut engine.store.begin(Access::Read).await?).await?;
    let mut holds = Holds::new(engine).list().await?;
    holds.retain(|hold| !lost.contains(hold));
    add_holds(holds, hold_ends, report);
    let now = report.generated_at;
    for exception in (Exceptions { engine }).list().await? {
        if exception.is_open() && is_for(&report.tenant, &exception.scope.tenant) {
            report.exceptions.push(ExceptionLine {
                id: exception.id,
                state: exception.state,
                scope: describe_scope(&exception.scope),
                ends_at: if let Term::Until(end) = exception.term { Some(end) } else { None },
                review_due: exception.state == ExceptionState::Granted
                    && exception.review_at.is_some_and(|at| at <= now),
                review_at: exception.review_at,
                justification: exception.justification,
                approver: exception.approver,
            });
        }
    }
    let pending = Approvals { engine }
        .list()
        .await?
        .into_iter()
        .filter(|approval| approval.state == ApprovalState::Pending && report.tenant.is_none());
    report.approvals = pending
        .map(|approval| ApprovalLine {
            id: approval.id,
            records: approval.candidates.records.values().sum(),
            waits_for: approval.next_stage().map(|stage| stage.role.clone()),
            requested_at: approval.requested_at,
            dataset: approval.dataset,
        })
        .collect();
    add_requests(engine, actor, report).await?;
    add_archives(engine, report).await?;
    add_jobs(engine, report).await
}

/// Returns whether an item belongs in a report that may be limited to one tenant. An item with no tenant is left out
/// of a tenant's report, because it may concern another tenant.
fn is_for(wanted: &Option<String>, tenant: &Option<String>) -> bool {
    wanted.is_none() || wanted == tenant
}

fn add_holds(holds: Vec<Hold>, by_trail: &BTreeMap<HoldId, Instant>, report: &mut ComplianceReport) {
    let now = report.generated_at;
    let expected: Vec<&HoldId> = by_trail.iter().filter(|(_, end)| now < **end).map(|(id, _)| id).collect();
    let kept = holds.iter().filter(|hold| hold.protects_at(now) && expected.contains(&&hold.id)).count();
    report.holds_maintained = (!expected.is_empty()).then(|| kept as f64 / expected.len() as f64);
    for hold in holds.into_iter().filter(|hold| is_for(&report.tenant, &hold.scope.tenant)) {
        let ends_at = hold
            .release
            .as_ref()
            .map(|release| release.grace_until.unwrap_or(release.at))
            .or(hold.expires_at)
            .and_then(finite);
        if hold.protects_at(now)
            || (hold.placed_at <= report.until && ends_at.is_some_and(|end| end >= report.since))
        {
            let Hold { id, state, case, reason, placed_by, placed_at, .. } = hold;
            report.holds.push(HoldLine {
                id,
                state,
                case,
                reason,
                scope: describe_scope(&hold.scope),
                placed_by,
                placed_at,
                ends_at,
            });
        }
    }
}

async fn add_requests(engine: &Engine, actor: &Actor, report: &mut ComplianceReport) -> Result<()> {
    macro_rules! lines {
        ($requests:expr, $needs_attention:expr) => {{
            let lines = $requests.map(|request| RequestLine {
                id: request.id.to_string(),
                kind: request.kind.to_string(),
                state: request.state.to_string(),
                received_at: request.received_at,
                due_at: request.due_at,
                open: request.is_open(),
                overdue: request.is_overdue(report.generated_at),
                needs_attention: $needs_attention(request),
            });
            lines
                .filter(|line| line.open || (report.since..=report.until).contains(&line.received_at))
                .collect()
        }};
    }
    let requests = SubjectRequests { engine }.list().await?;
    report.requests = lines!(
        requests.iter().filter(|request| is_for(&report.tenant, &request.tenant)),
        SubjectRequest::needs_attention
    );
    report.legal_requests = match (LegalRequests { engine }).list(actor).await {
        Ok(all) if report.tenant.is_none() => Some(lines!(all.iter(), |_| false)),
        Ok(_) | Err(Error::Refused(Refusal::NotAuthorized { .. })) => None,
        Err(error) => return Err(error),
    };
    Ok(())
}

async fn add_archives(engine: &Engine, report: &mut ComplianceReport) -> Result<()> {
    let mut groups = BTreeMap::new();
    for archive in (Archives { engine })
        .list()
        .await?
        .into_iter()
        .filter(|archive| archive.is_extant() && is_for(&report.tenant, &archive.tenant))
    {
        let group = groups.entry((
            archive.dataset.clone(),
            archive.tenant.clone(),
            archive.year,
            archive.store.clone(),
            archive.aggregate,
            archive.encrypted,
        ));
        let aggregate = archive.aggregate;
        let encrypted = archive.encrypted;
        let line = group.or_insert(ArchiveLine {
            dataset: archive.dataset,
            store: archive.store,
            tenant: archive.tenant,
            year: archive.year,
            aggregate,
            encrypted,
            ..ArchiveLine::default()
        });
        line.archives += 1;
        line.records += archive.records.values().sum::<u64>();
        line.bytes += archive.bytes;
        line.next_expiry = line.next_expiry.into_iter().chain(archive.expires_at).min();
    }
    report.archives = groups.into_values().collect();
    Ok(())
}

async fn add_jobs(engine: &Engine, report: &mut ComplianceReport) -> Result<()> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let now = report.generated_at;
    let counts = registers::jobs::between(&mut tx, &engine.policy, report.since, report.until).await?;
    let mut all: Vec<_> = engine.policy.model.jobs.iter().map(Some).collect();
    all.push(None);
    for job in all {
        let name = job.map(|job| job.name.clone());
        let job_counts = counts.get(name.as_deref().unwrap_or_default()).copied().unwrap_or_default();
        let state = registers::jobs::state(&mut tx, name.as_deref().unwrap_or_default()).await?;
        let is_behind = |job: &Job| {
            state.last_run.map(|(at, _)| at).or(state.taken_through).is_none_or(|at| {
                job.times_after(at).next().is_some_and(|next| now - next > jobs::MISSED_AFTER)
            })
        };
        report.jobs.extend((job.is_some() || state.last_run.is_some()).then(|| JobLine {
            name,
            times: job.map(|job| job.described()),
            last_run: state.last_run.map(|(at, _)| at),
            last_was_clean: state.last_run.map(|(_, clean)| clean),
            next_run: job.and_then(|job| job.times_after(now).next()),
            behind: job.is_some_and(is_behind),
            runs: job_counts.runs,
            failed: job_counts.failed,
            missed: job_counts.missed,
        }));
    }
    Ok(())
}
