//! Lays out the retention schedule, a certificate and a production report.

use chrono::{DateTime, Utc};
use retention_core::audit::Certificate;
use retention_core::{ProductionReport, Schedule, ScheduledDataset};

use crate::page::{Cell, Page, Section};

pub(crate) fn schedule(schedule: &Schedule) -> Page {
    let dataset = |own: &ScheduledDataset| {
        let rows = own.rules.iter().map(|rule| {
            let name = rule.title.as_ref().map_or(rule.id.clone(), |title| format!("{title} ({})", rule.id));
            [
                Cell::text(name),
                Cell::text(&rule.applies_to),
                Cell::text(&rule.says),
                Cell::optional(rule.basis.as_ref()),
            ]
        });
        let title = own.title.as_ref().map_or(own.name.clone(), |title| format!("{title} ({})", own.name));
        Section {
            items: own.notes.clone(),
            ..Section::table(title, ["Rule", "Applies to", "Retention", "Basis"], rows)
        }
    };
    let mut sections = vec![Section { items: schedule.principles.clone(), ..Section::new("Principles") }];
    sections.extend(schedule.datasets.iter().map(dataset));
    let jobs = schedule.jobs.iter().map(|(name, times)| [Cell::text(name), Cell::text(times)]);
    sections.extend((!schedule.jobs.is_empty()).then(|| Section::table("Jobs", ["Job", "When"], jobs)));
    Page {
        owner: schedule.title.clone(),
        title: "Retention schedule".to_owned(),
        facts: vec![("Policy", Cell::text(&schedule.policy))],
        sections,
        footer: Some("This document is made from the policy itself. The evidence of each disposal has the hash of the policy that was enforced, to compare with the one above.".to_owned()),
        ..Page::default()
    }
}

fn time(at: DateTime<Utc>) -> String {
    at.format("%Y-%m-%d %H:%M:%S UTC").to_string()
}

fn span((first, last): (DateTime<Utc>, DateTime<Utc>)) -> String {
    let first = first.date_naive();
    let last = last.date_naive();
    if first == last { first.to_string() } else { format!("{first} to {last}") }
}

pub(crate) fn certificate(certificate: &Certificate) -> Page {
    let facts = [
        ("For", Some(certificate.covers.to_string())),
        ("Issued", Some(format!("{} by {}", time(certificate.issued_at), certificate.issued_by))),
        ("Verification", Some(certificate.verification.to_string())),
        ("Verified", certificate.verified_at.map(time)),
        (
            "Evidence",
            certificate
                .evidence
                .as_ref()
                .map(|head| format!("Up to audit entry {}, {}", head.seq, head.hash)),
        ),
    ];
    let rows = certificate.items.iter().map(|item| {
        let cause: Vec<&str> = item.rule.iter().chain(&item.basis).map(String::as_str).collect();
        [
            Cell::text(&item.data_type),
            Cell::count(item.count),
            Cell::text(&item.method),
            Cell::text(span(item.disposed)),
            Cell::optional(item.retention_ended.map(span)),
            Cell::text(cause.join(": ")),
            Cell::text(item.approvers.iter().map(String::as_str).collect::<Vec<_>>().join(", ")),
            Cell::text(&item.executor),
        ]
    });
    Page {
        title: format!("Certificate of disposal {}", certificate.id),
        facts: facts.into_iter().filter_map(|(label, text)| Some((label, Cell::text(text?)))).collect(),
        sections: vec![Section::table("What was disposed of", ["Data", "Count", "Method", "Date", "Retention ended", "Rule and basis", "Approved by", "Carried out by"], rows)],
        footer: Some("This is a copy for reading. The signed certificate is its JSON file, which anyone can check with the issuer's public key.".to_owned()),
        ..Page::default()
    }
}

pub(crate) fn production(report: &ProductionReport<'_>) -> Page {
    Page {
        title: report.title(),
        facts: report.facts().into_iter().map(|(label, text)| (label, Cell::text(text))).collect(),
        attestation: Some(ProductionReport::ATTESTATION),
        ..Page::default()
    }
}
