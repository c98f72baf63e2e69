//! Lists the findings of a report, which are the things that someone needs to act on.

use crate::base::count_of;
use crate::compliance::{ComplianceReport, Figures, JobLine};

pub(super) fn of(report: &ComplianceReport, is_enabled: bool) -> Vec<String> {
    let totals = &report.totals;
    let mut findings = Vec::new();
    findings.extend(report.trail.fault.map(|fault| format!("The audit trail does not verify: {fault}.")));
    findings.extend(
        report
            .holds_maintained
            .filter(|share| *share < 1.0)
            .map(|_| "The register lacks holds that the audit trail has in force.".to_owned()),
    );
    findings.extend((!is_enabled).then(|| "Disposal is switched off.".to_owned()));
    if report.tenant.is_some() && totals.records + totals.disposed == 0 {
        findings.push("The tenant has no record, and none went in the period. Check its name.".to_owned());
    }
    findings.extend(
        (report.archives_due > 0)
            .then(|| format!("Expired and not yet removed: {}.", count_of(report.archives_due, "archive"))),
    );
    let datasets = |has: fn(&Figures) -> bool| {
        report.datasets.iter().filter(|(_, figures)| has(figures)).map(|(name, _)| name.clone()).collect()
    };
    let records = |count| count_of(count, "record");
    let requests = report.requests.iter().chain(report.legal_requests.iter().flatten());
    let jobs = |has: fn(&JobLine) -> bool| {
        report
            .jobs
            .iter()
            .filter(|job| has(job))
            .map(|job| job.name.clone().unwrap_or("(no job)".to_owned()))
            .collect()
    };
    let lists: [(String, Vec<String>); 13] = [
        ("Could not be read in full".to_owned(), datasets(|figures| figures.incomplete)),
        (
            "Archives that do not verify".to_owned(),
            report.broken_archives.iter().flatten().map(ToString::to_string).collect(),
        ),
        (
            "Requests past their deadlines".to_owned(),
            requests.filter(|request| request.overdue).map(|request| request.id.clone()).collect(),
        ),
        (
            "Erasures that are blocked until someone acts".to_owned(),
            report
                .requests
                .iter()
                .filter(|request| request.needs_attention)
                .map(|request| request.id.clone())
                .collect(),
        ),
        (format!("Backlog of {}", records(totals.backlog)), datasets(|figures| figures.backlog > 0)),
        (
            format!("{} that cannot be judged", records(totals.unreadable)),
            datasets(|figures| figures.unreadable > 0),
        ),
        (
            "Exceptions due for review".to_owned(),
            report
                .exceptions
                .iter()
                .filter(|exception| exception.review_due)
                .map(|exception| exception.id.to_string())
                .collect(),
        ),
        (
            format!("Disposals more than 30 days late in the period, {} in all", totals.disposed_late),
            datasets(|figures| figures.in_time.is_some_and(|share| share < Figures::IN_TIME_TARGET)),
        ),
        ("Jobs that have never run".to_owned(), jobs(|job| job.behind && job.last_run.is_none())),
        ("Jobs behind their times".to_owned(), jobs(|job| job.behind && job.last_run.is_some())),
        ("Jobs whose last run failed".to_owned(), jobs(|job| job.last_was_clean == Some(false))),
        ("Jobs that missed a time in the period".to_owned(), jobs(|job| job.missed > 0)),
        (
            "Tables with no rule".to_owned(),
            report
                .tables
                .iter()
                .filter(|line| line.rules.is_empty() && line.ignored.is_none())
                .map(|line| line.table.clone())
                .collect(),
        ),
    ];
    for (what, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
        let (shown, rest) = names.split_at(names.len().min(8));
        findings.push(format!(
            "{what}: {}{}.",
            shown.join(", "),
            if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) }
        ));
    }
    findings
}
