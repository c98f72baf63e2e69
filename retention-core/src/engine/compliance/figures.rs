//! Counts the existing records, and the disposals that the audit trail records.

use std::collections::BTreeMap;

use chrono::{Datelike, Months};

use crate::audit::{Disposal, Event, Method};
use crate::base::time::Calendar;
use crate::base::{ErrorKind, HoldId, Instant};
use crate::compliance::{ComplianceReport, Figures, Month};
use crate::engine::context::Engine;
use crate::engine::load::{Reader, View};
use crate::engine::options::RunOptions;
use crate::engine::registers::Secrets;
use crate::engine::schema::Schema;
use crate::engine::{Result, run};
use crate::eval::{Ids, LoadedRecord};
use crate::store::Access;

const MONTHS_EACH_WAY: u32 = 12;

/// Returns an empty entry for the current month, and for [`MONTHS_EACH_WAY`] months on each side of it.
pub(super) fn months(calendar: &Calendar, now: Instant) -> Vec<Month> {
    let first = calendar.local(now).date().checked_sub_months(Months::new(MONTHS_EACH_WAY));
    let days = (0..=2 * MONTHS_EACH_WAY).filter_map(|later| first?.checked_add_months(Months::new(later)));
    days.map(|day| Month { month: format!("{:04}-{:02}", day.year(), day.month()), ..Month::default() })
        .collect()
}

/// Returns the entry for the month that contains `at`, if the report has one.
fn month<'m>(
    months: &'m mut [Month],
    calendar: &Calendar,
    now: Instant,
    at: Instant,
) -> Option<&'m mut Month> {
    let number =
        |instant| i64::from(calendar.local(instant).year()) * 12 + i64::from(calendar.local(instant).month());
    months.get_mut(usize::try_from(number(at) - number(now) + i64::from(MONTHS_EACH_WAY)).ok()?)
}

/// Adds the figures for the records that exist now, from a plan and from a scan of each dataset.
pub(super) async fn add_records(
    engine: &Engine,
    schema: &Schema,
    report: &mut ComplianceReport,
) -> Result<()> {
    let compiled = &schema.compiled;
    let now = report.generated_at;
    let plan = run::plan(
        engine,
        &RunOptions { tenant: report.tenant.clone(), ..RunOptions::new().as_of(now).listed(0) },
    )
    .await?;
    report.archives_due = if report.tenant.is_none() { plan.archives.due } else { 0 };
    let reader = Reader::new(engine, schema, now);
    let tenant = report.tenant.as_ref().map(|tenant| Ids::new([tenant]));
    for dataset in compiled.declared() {
        if tenant.is_some() && !compiled.has_tenant(dataset) {
            continue;
        }
        let name = &compiled.datasets[dataset].name;
        let planned = plan.datasets.get(name).cloned().unwrap_or_default();
        let mut figures = Figures {
            due: planned.due,
            held: planned.held,
            floored: planned.floored,
            blocked: planned.blocked,
            awaiting_approval: planned.awaiting_approval,
            unreadable: planned.unreadable,
            ..Figures::default()
        };
        let count = |view: &View<'_>, records: &[std::sync::Arc<LoadedRecord>]| {
            for record in records
                .iter()
                .filter(|record| tenant.as_ref().is_none_or(|tenant| compiled.is_of_tenant(record, tenant)))
            {
                figures.records += 1;
                if view.context().is_held(record) {
                    figures.under_hold += 1;
                    continue;
                }
                let [delete, soft_delete, anonymize, shred, _transition] =
                    view.context().outlooks(record, &[]).map(|outlook| outlook.due);
                let next = [delete, soft_delete, anonymize, shred]
                    .into_iter()
                    .flatten()
                    .filter(|due| *due > now)
                    .min();
                let coming = next
                    .filter(|_| delete.is_none_or(|due| due > now))
                    .and_then(|due| month(&mut report.months, compiled.calendar(), now, due));
                coming.into_iter().for_each(|month| month.coming += 1);
            }
        };
        let counted = reader.each_page(dataset, count).await;
        let failed = compiled.lineage(dataset).any(|level| {
            plan.datasets.get(&compiled.datasets[level].name).is_some_and(|outcome| outcome.error.is_some())
        });
        figures.incomplete = counted.is_err() || failed || schema.why_rows_are_hidden(dataset).is_some();
        report.datasets.insert(name.clone(), figures);
    }
    Ok(())
}

/// Adds the disposals in the audit trail to the report, and returns when each hold ends according to the trail.
///
/// It stops where the trail is too damaged to read. The report shows that damage separately.
pub(super) async fn add_evidence(
    engine: &Engine,
    report: &mut ComplianceReport,
) -> Result<BTreeMap<HoldId, Instant>> {
    let secrets = Secrets::read(&mut engine.store.begin(Access::Read).await?).await?;
    let tenant = report
        .tenant
        .as_ref()
        .zip(secrets)
        .map(|(tenant, secrets)| Disposal::tenant_digest(&secrets.own, tenant));
    let mut holds = BTreeMap::new();
    let mut after = 0;
    loop {
        let page = match engine.store.entries(after).await {
            Err(error) if error.store_kind() == Some(ErrorKind::Damaged) => Vec::new(),
            page => page?,
        };
        let Some(last) = page.last() else { return Ok(holds) };
        after = last.seq;
        for entry in page {
            holds.extend(entry.event.hold_end());
            if let Event::Disposal(disposal) = entry.event {
                add_disposal(report, &engine.policy.model.calendar, entry.at, disposal, tenant.as_ref())
            }
        }
    }
}

fn add_disposal(
    report: &mut ComplianceReport,
    calendar: &Calendar,
    at: Instant,
    disposal: Disposal,
    tenant: Option<&String>,
) {
    let (count, late) = tenant.map_or((disposal.count, disposal.late), |tenant| {
        disposal.tenants.get(tenant).copied().unwrap_or_default()
    });
    let is_disposal =
        matches!(disposal.method, Method::Delete | Method::SoftDelete | Method::Anonymize | Method::Shred);
    if let Some(month) = month(&mut report.months, calendar, report.generated_at, at).filter(|_| is_disposal)
    {
        month.disposed += count;
    }
    if count > 0 && (report.since..=report.until).contains(&at) {
        let figures = report.datasets.entry(disposal.dataset).or_default();
        *figures.methods.entry(disposal.method).or_default() += count;
        if is_disposal {
            figures.disposed += count;
            figures.disposed_late += late;
        }
    }
}
