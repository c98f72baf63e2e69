//! The clinical records of several tenants.

use std::sync::Arc;

use chrono::TimeDelta;
use retention_core::audit::{self, Search};
use retention_core::{
    Actor, ApprovalId, NewHold, Obstacle, Policies, Report, ReportOptions, Retention, RunOptions,
    SubjectKind, Topic,
};

use crate::Outcome;
use crate::database::Database;
use crate::site::{Inbox, Site, clean, show, verified};

pub(crate) async fn run(site: &Site) -> Outcome {
    site.database.load(include_str!("schema.sql"), include_str!("data.sql")).await?;
    let policy = site.policy(include_str!("retention.toml")).await?;

    println!("A stored policy");
    let retention = &site.bind(&policy).await?;
    let admin = &Actor::new("admin-1");
    retention.policies().store(admin, "the first version").await?;
    retention.policies().activate(admin).await?;
    let is_postgres = matches!(site.database, Database::Postgres(_));
    site.database
        .execute(if is_postgres {
            include_str!("triggers.postgres.sql")
        } else {
            include_str!("triggers.sqlite.sql")
        })
        .await?;
    retention.policies().disable(admin, "a migration").await?;
    show("nothing runs while it is switched off", job(retention).await.is_err())?;
    retention.policies().enable(admin, "the migration is over").await?;

    dispose(site, retention).await?;
    show("it shows when it last ran", Policies::status(retention.store()).await?.last_run.is_some())?;
    answer_patients(site, retention).await?;
    audit(site, retention).await?;
    restore(site, retention, admin).await
}

async fn job(retention: &Retention) -> Outcome<Report> {
    clean(retention.run_with(&Actor::new("scheduler"), &RunOptions::new().job("monthly")).await?)
}

async fn approve(retention: &Retention, requests: Vec<ApprovalId>) -> Outcome {
    for id in requests {
        for name in ["records-officer", "counsel", "admin-1", "admin-2"] {
            if retention.approvals().approve(&Actor::new(name), id).await?.next_stage().is_none() {
                break;
            }
        }
    }
    Ok(())
}

async fn dispose(site: &Site, retention: &Retention) -> Outcome {
    println!("Disposal");
    let database = &site.database;
    let expected = database.expect(include_str!("kept.txt")).await?;
    let report = job(retention).await?;
    let gone: Vec<&String> =
        report.datasets.iter().filter(|(_, counts)| counts.disposed > 0).map(|(name, _)| name).collect();
    show(
        "only sessions and temporary data go by themselves",
        gone == ["admin_sessions", "one_time_tokens", "pending_registrations", "sessions"],
    )?;
    approve(retention, report.pending_approvals).await?;
    let report = job(retention).await?;
    expected.check().await?;
    show(
        "clinical records and audit entries were archived first",
        ["check_ins", "audit_events"]
            .iter()
            .all(|name| report.datasets[*name].archived == report.datasets[*name].disposed),
    )?;
    for change in ["DELETE FROM audit_events", "UPDATE audit_accesses SET clinic = NULL"] {
        show(&format!("the application cannot {change}"), database.execute(change).await.is_err())?;
    }

    // Between the minimum and the maximum, a record goes on a written request.
    let clerk = &Actor::new("clerk");
    let requests =
        retention.approvals().request(clerk, "vital_signs", 32, "entered for the wrong patient").await?;
    approve(retention, requests.iter().map(|own| own.id).collect()).await?;
    show(
        "one goes early on a written request, archived too",
        clean(retention.delete(clerk, "vital_signs", 32, "as approved").await?)?.archives.created == 1,
    )
}

async fn answer_patients(site: &Site, retention: &Retention) -> Outcome {
    println!("Patients' requests for deletion");
    let requests = retention.subject_requests();
    let officer = &Actor::new("privacy");
    retention
        .holds()
        .place(&Actor::new("counsel"), NewHold::subject("12", "2026-CV-17", "malpractice claim"))
        .await?;
    for (patient, what, obstacle) in [
        ("11", "the minimum", Obstacle::Floor),
        ("12", "a hold", Obstacle::Hold),
        ("13", "an investigation", Obstacle::Hold),
        ("14", "continuing treatment", Obstacle::Floor),
        ("15", "an open payment", Obstacle::Floor),
        ("16", "the approvals alone", Obstacle::AwaitingApproval),
    ] {
        let request = requests
            .erase(officer, verified(retention, officer, SubjectKind::Erasure, patient).await?)
            .await?
            .0;
        show(
            &format!("patient {patient} waits for {what}"),
            request.erasure.iter().flat_map(|own| &own.remaining).any(|own| own.obstacle == obstacle),
        )?;
    }
    for _ in 0..2 {
        approve(retention, job(retention).await?.pending_approvals).await?;
    }
    job(retention).await?;
    show(
        "only the last of them has gone",
        site.database.numbers("SELECT id FROM patients WHERE id > 10 ORDER BY id").await?
            == [11, 12, 13, 14, 15],
    )
}

async fn audit(site: &Site, retention: &Retention) -> Outcome {
    println!("The yearly audit, and alerts");
    let officer = &Actor::new("privacy");
    let year = ReportOptions::new().period(retention.policy(), "2026")?;
    let report = retention.report(officer, &year.clone().verify_archives(true)).await?;
    show("every table has a rule", report.tables.iter().all(|own| !own.rules.is_empty()))?;
    show(
        "the archives, by tenant and year, are intact",
        report.archives.iter().all(|own| own.tenant.is_some()) && report.broken_archives == Some(Vec::new()),
    )?;
    show(
        "it has the monthly job's runs",
        report.jobs.iter().any(|own| own.name.as_deref() == Some("monthly") && own.runs > 0),
    )?;
    let south = retention.report(officer, &year.tenant("south")).await?;
    show("one clinic's report has its own deletions", south.datasets["check_ins"].disposed == 3)?;
    show(
        "the trail can be searched",
        !audit::search(retention.store(), &Search::new().dataset("audit_events")).await?.is_empty(),
    )?;
    site.save("report", &report)?;
    site.save("south", &south)?;
    site.save("schedule", &retention.policy().schedule())?;

    let inbox = Arc::new(Inbox::default());
    let mut scheduler = retention.scheduler(Actor::new("scheduler")).notifier(inbox.clone());
    scheduler.tick().await?;
    site.wait(TimeDelta::days(3));
    scheduler.tick().await?;
    let is_alerted = inbox.0.lock().await.iter().any(|own| {
        matches!(own.topic, Topic::RunMissed { times: 3, .. }) && own.to == ["admin-1", "admin-2"]
    });
    show("the administrators hear of three missed nights", is_alerted)
}

async fn restore(site: &Site, retention: &Retention, admin: &Actor) -> Outcome {
    println!("Restoring");
    let archives = retention.archives().list().await?;
    let archive =
        archives.iter().find(|own| own.dataset == "encounter_notes").ok_or("there is no archive")?;
    let manifest = retention.archives().manifest(archive.id).await?;
    show(
        "an archive has its manifest and its deletion log",
        manifest.tenant.as_deref() == Some("north") && archive.log.is_some(),
    )?;
    retention.archives().restore(admin, archive.id).await?;
    show("its records come back", site.database.count("encounter_notes").await? == 34)
}
