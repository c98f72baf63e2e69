//! Public records under a freedom of information act.

use chrono::TimeDelta;
use retention_core::audit::{self, Event, Search};
use retention_core::store::Absence;
use retention_core::{
    Actor, NewException, NewHold, NewSubjectRequest, ReportOptions, Retention, RunOptions, Scope,
    SubjectKind, Term,
};

use crate::Outcome;
use crate::database::ago;
use crate::site::{Site, clean, show, verified};

/// Each folder, with the age of a file that stays and of one that goes.
const FOLDERS: [(&str, &str, &str); 3] = [
    ("uploads/temp", "600 minutes", "2 days"),
    ("server/logs", "89 days", "91 days"),
    ("server/backups", "11 months", "13 months"),
];

pub(crate) async fn run(site: &Site) -> Outcome {
    site.database.load(include_str!("schema.sql"), include_str!("data.sql")).await?;
    let policy = site.policy(include_str!("retention.toml")).await?;
    for id in 1..=34 {
        site.put_aged(&format!("uploads/{}/{id}.pdf", ["requests", "responses"][id % 2]), "1 day")?;
    }
    for (folder, young, old) in FOLDERS {
        site.put_aged(&format!("{folder}/young"), young)?;
        site.put_aged(&format!("{folder}/old"), old)?;
    }
    let retention = &site.bind(&policy).await?;
    let officer = &Actor::new("officer");
    dispose(site, retention, officer).await?;
    answer_a_person(site, retention, officer).await?;
    report(site, retention, officer).await
}

async fn dispose(site: &Site, retention: &Retention, officer: &Actor) -> Outcome {
    println!("Disposal, with a hold and an approval");
    let database = &site.database;
    let scheduler = Actor::new("scheduler");
    let expected = database.expect(include_str!("kept.txt")).await?;
    retention
        .holds()
        .place(&Actor::new("counsel"), NewHold::subject("3", "2026-CV-17", "litigation"))
        .await?;
    let nightly = RunOptions::new().job("nightly");
    let waiting = clean(retention.run_with(&scheduler, &nightly).await?)?;
    show("closed requests wait for the officer", database.count("requests WHERE id <= 34").await? == 34)?;
    for &id in &waiting.pending_approvals {
        println!("  {id} lists {} candidates", retention.approvals().candidates(id, 1000).await?.len());
        retention.approvals().approve(officer, id).await?;
    }
    clean(retention.run_with(&scheduler, &nightly).await?)?;
    expected.check().await?;
    show(
        "deactivated users have lost their credentials",
        database.numbers("SELECT id FROM users WHERE password_hash || totp_secret IS NOT NULL").await?
            == [1, 2, 3, 4],
    )?;
    show(
        "only old files have left the folders",
        FOLDERS
            .iter()
            .all(|(folder, ..)| site.has(&format!("{folder}/young")) && !site.has(&format!("{folder}/old"))),
    )?;
    show(
        "files went with their requests",
        !site.has("uploads/requests/34.pdf") && retention.scan_files(1).await?.is_clean(),
    )?;

    let entries = audit::search(retention.store(), &Search::new()).await?;
    let disposals: Vec<_> = entries
        .iter()
        .filter_map(|entry| if let Event::Disposal(own) = &entry.event { Some(own) } else { None })
        .collect();
    show(
        "files were overwritten first",
        disposals.iter().any(|own| own.absence == Some(Absence::Overwritten)),
    )?;
    let certificate = retention.certificates().for_record(officer, "requests", 34).await?;
    show(
        "a certificate names the approver",
        certificate.content().items.iter().any(|item| item.approvers.contains("officer")),
    )?;
    let register = retention.archives().list().await?;
    show(
        "historical requests left only aggregates",
        !register.is_empty() && register.iter().all(|archive| archive.aggregate),
    )
}

async fn answer_a_person(site: &Site, retention: &Retention, officer: &Actor) -> Outcome {
    println!("Access and erasure");
    let requests = retention.subject_requests();
    let database = &site.database;
    let access = verified(retention, officer, SubjectKind::Access, "2").await?;
    requests.export(officer, access, &site.folder("export")?).await?;
    show(
        "the export has the profile, with no secret",
        site.read("export/records/users.json")
            .map(|text| text.contains("User 2") && !text.contains("hash"))?,
    )?;
    show(
        "it has requests and comments",
        site.has("export/records/requests.json") && site.has("export/records/comments.json"),
    )?;
    show(
        "its audit entries are anonymised",
        site.read("export/records/audit_log.json")
            .map(|text| text.contains("[redacted]") && !text.contains("192.0.2.7"))?,
    )?;

    let before = (database.count("requests").await?, database.count("audit_log").await?);
    let erasure = verified(retention, officer, SubjectKind::Erasure, "2").await?;
    for id in clean(requests.erase(officer, erasure).await?.1)?.pending_approvals {
        retention.approvals().approve(&Actor::new("second officer").with_role("compliance"), id).await?;
    }
    clean(requests.erase(officer, erasure).await?.1)?;
    show(
        "requests and audit entries stay",
        before == (database.count("requests").await?, database.count("audit_log").await?),
    )?;
    let traces = database.count("users WHERE id = 2").await?
        + database.count("requests WHERE id IN (1, 201) AND requester_name = 'A requester'").await?
        + database.count("audit_log WHERE id % 2 = 1 AND ip IS NOT NULL").await?;
    show("the person is gone from them, the open request included", traces == 0)?;
    show("the confirmation says so", requests.confirmation(erasure).await?.complete)
}

async fn report(site: &Site, retention: &Retention, officer: &Actor) -> Outcome {
    println!("An exception, and the monthly report");
    let exception = NewException::new(
        Scope::dataset("requests").key(27),
        Term::Until(ago("-800 days")?),
        "cited in a pending inquiry",
    );
    let id = retention
        .exceptions()
        .request(&Actor::new("analyst"), exception.assessed("low", "access is logged"))
        .await?
        .id;
    retention.exceptions().grant(officer, id, None).await?;
    retention.subject_requests().open(officer, NewSubjectRequest::new(SubjectKind::Access, "1")).await?;
    let report =
        retention.report(officer, &ReportOptions::new().period(retention.policy(), "2026-06")?).await?;
    show(
        "there is no backlog, and every hold is in place",
        report.totals.backlog == 0 && report.holds_maintained == Some(1.0),
    )?;
    show(
        "it has the held requests, the exception and the open request",
        report.datasets["requests"].held == 2
            && report.exceptions.len() == 1
            && report.requests.iter().any(|own| own.open),
    )?;
    site.save("report", &report)?;
    site.save("schedule", &retention.policy().schedule())?;

    site.wait(TimeDelta::days(366));
    let is_due = async || {
        retention
            .report(officer, &ReportOptions::new())
            .await
            .map(|report| report.exceptions.iter().any(|own| own.review_due))
    };
    show("a year later the exception is due for review", is_due().await?)?;
    retention.exceptions().review(officer, id, "the inquiry goes on", None).await?;
    show("the review settles that", !is_due().await?)
}
