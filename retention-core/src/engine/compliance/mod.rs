//! Builds the compliance report.

mod figures;
mod findings;
mod registers;

use chrono::{DateTime, Months, NaiveDate, TimeDelta, Utc};

use crate::audit::Trust;
use crate::base::{Actor, Error, ErrorCode, Instant, quoted};
use crate::compliance::{ComplianceReport, Figures};
use crate::engine::Result;
use crate::engine::api::Retention;
use crate::engine::api::policies::Policies;
use crate::engine::archive::Archives;
use crate::engine::context::Engine;
use crate::engine::registers::Control;
use crate::policy::Policy;
use crate::store::Access;

/// The settings of a compliance report.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ReportOptions {
    since: Option<DateTime<Utc>>,
    until: Option<DateTime<Utc>>,
    tenant: Option<String>,
    verify_archives: bool,
}

impl ReportOptions {
    /// Returns the options for a report on the last 30 days, for every tenant.
    pub fn new() -> Self {
        ReportOptions::default()
    }

    /// Sets the period to a month, a quarter or a year of the policy's calendar, written `2026-03`, `2026-Q1` or
    /// `2026`.
    ///
    /// # Errors
    /// [`Error::Input`] for any other text.
    pub fn period(self, policy: &Policy, text: &str) -> Result<Self> {
        let bounds = || {
            let (year, part) =
                text.trim().split_once('-').map_or((text.trim(), None), |(year, part)| (year, Some(part)));
            let (month, months) = match part.map(|part| (part.strip_prefix(['Q', 'q']), part)) {
                None => (1, 12),
                Some((Some(quarter), _)) => {
                    (u32::from(quarter.parse::<u8>().ok()?.checked_sub(1)?) * 3 + 1, 3)
                }
                Some((None, month)) => (month.parse().ok()?, 1),
            };
            let first = NaiveDate::from_ymd_opt(year.parse().ok().filter(|_| year.len() == 4)?, month, 1)?;
            Some((first, first.checked_add_months(Months::new(months))?.pred_opt()?))
        };
        let (first, last) = bounds().ok_or_else(|| {
            Error::input(
                ErrorCode::InvalidTime,
                format!("{} is not a period; write it like 2026-03, 2026-Q1 or 2026", quoted(text)),
            )
        })?;
        Ok(self
            .since(policy.first_instant(&first.to_string())?)
            .until(policy.last_instant(&last.to_string())?))
    }

    /// Sets the start of the period. The default is 30 days before its end.
    pub fn since(self, at: DateTime<Utc>) -> Self {
        ReportOptions { since: Some(at), ..self }
    }

    /// Sets the end of the period. The default is now.
    pub fn until(self, at: DateTime<Utc>) -> Self {
        ReportOptions { until: Some(at), ..self }
    }

    /// Limits the report to one tenant's records, in the datasets that have a `tenant`.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        ReportOptions { tenant: Some(tenant.into()), ..self }
    }

    /// Sets whether the report also reads and verifies every archive.
    pub fn verify_archives(self, verify: bool) -> Self {
        ReportOptions { verify_archives: verify, ..self }
    }
}

pub(crate) async fn report(
    engine: &Engine,
    actor: &Actor,
    options: &ReportOptions,
) -> Result<ComplianceReport> {
    let now = engine.clock.now();
    let model = &engine.policy.model;
    let schema = engine.schema().await?;
    let until: Instant = options.until.unwrap_or(now);
    let since = options.since.or(until.checked_sub_signed(TimeDelta::days(30))).unwrap_or(until);
    if since > until {
        return Err(Error::input(ErrorCode::InvalidTime, "the period ends before it starts"));
    }
    if since > now {
        return Err(Error::input(ErrorCode::InvalidTime, "the period has not begun"));
    }
    // Figures based on a policy that is not being enforced would give a false impression of compliance.
    Control::read(&mut engine.store.begin(Access::Read).await?).await?.require_active(&engine.policy)?;
    if options.tenant.is_some() && model.datasets.iter().all(|dataset| dataset.tenant.is_none()) {
        return Err(Error::input(
            ErrorCode::InvalidOption,
            "no dataset has a `tenant`, so the report cannot be limited to one tenant",
        ));
    }
    let mut report = ComplianceReport {
        title: model.title.clone(),
        policy: engine.policy.hash().to_owned(),
        time_zone: model.calendar.zone.to_string(),
        generated_at: now,
        since,
        until,
        tenant: options.tenant.clone(),
        findings: Vec::new(),
        totals: Figures::default(),
        datasets: Default::default(),
        months: figures::months(&model.calendar, now),
        holds: Vec::new(),
        holds_maintained: None,
        exceptions: Vec::new(),
        approvals: Vec::new(),
        requests: Vec::new(),
        legal_requests: None,
        archives: Vec::new(),
        archives_due: 0,
        broken_archives: None,
        tables: registers::tables(&schema),
        jobs: Vec::new(),
        trail: engine.store.verify_trail(&Trust::new()).await?,
    };
    figures::add_records(engine, &schema, &mut report).await?;
    let holds = figures::add_evidence(engine, &mut report).await?;
    registers::add(engine, actor, &holds, &mut report).await?;
    if options.verify_archives {
        let broken = Archives { engine }
            .broken()
            .await?
            .into_iter()
            .filter(|(archive, _)| report.tenant.is_none() || archive.tenant == report.tenant);
        report.broken_archives = Some(broken.map(|(archive, _)| archive.id).collect());
    }
    for figures in report.datasets.values_mut() {
        figures.compute_derived();
        report.totals.add(figures);
    }
    report.totals.compute_derived();
    let status = Policies::status_in(engine.store.begin(Access::Read).await?).await?;
    report.findings = findings::of(&report, status.enabled);
    Ok(report)
}

impl Retention {
    /// Reports the state of the policy's datasets, registers and jobs, and what was disposed of in a period.
    ///
    /// It reads every record and the whole audit trail, and writes nothing. Legal requests are included only if the
    /// actor may read their log.
    ///
    /// # Errors
    /// As [`Retention::check`], and [`Error::Input`] for a wrong option.
    pub async fn report(&self, actor: &Actor, options: &ReportOptions) -> Result<ComplianceReport> {
        report(&self.engine, actor, options).await
    }
}
