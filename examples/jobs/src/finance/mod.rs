//! A financial platform, with a database, a bucket and a graph.

mod graph;
mod objects;

use chrono::TimeDelta;
use retention_core::{
    Actor, Error, KeyState, Keyring, Media, NewException, NewHold, Refusal, ReportOptions, Retention,
    RunOptions, Scope, Term, Topic,
};

use crate::Outcome;
use crate::database::{START, ago};
use crate::site::{Inbox, Site, clean, show};

pub(crate) async fn run(site: &Site) -> Outcome {
    site.database.load(include_str!("schema.sql"), include_str!("data.sql")).await?;
    let policy = site.policy(include_str!("retention.toml")).await?;
    objects::make(site, &policy).await?;
    for card in 1..=34 {
        site.keyring().create(&format!("card-{card}")).await?;
    }
    let retention = &site.bind(&policy).await?;
    for (subject, age) in [("2", "8 years"), ("3", "5 years")] {
        retention
            .events()
            .record(&Actor::new("compliance"), "service_end", Scope::subjects([subject]), ago(age)?)
            .await?;
    }
    // A hold lives in the store that it binds, so the graph gets one of its own.
    let hold = NewHold::subject("4", "2026-CV-17", "pending suit");
    let id = retention.holds().place(&Actor::new("counsel"), hold.clone()).await?.hold.id;
    graph::run(site, hold).await?;
    dispose(site, retention).await?;
    objects::check(site, &policy).await?;
    certify(site, retention).await?;
    report(site, retention).await?;

    println!("Releasing the hold");
    show("only counsel can", retention.holds().release(&Actor::new("dpo"), id, "settled").await.is_err())?;
    retention.holds().release(&Actor::new("counsel"), id, "settled").await?;
    let inbox = Inbox::default();
    retention.outbox().deliver(&inbox).await?;
    let told = inbox.0.into_inner().into_iter().filter(|own| {
        own.to == ["payments-lead"]
            && matches!(own.topic, Topic::HoldPlaced { .. } | Topic::HoldReleased { .. })
    });
    show("the custodian is told of both steps", told.count() == 2)?;
    except(retention).await?;

    println!("A year later");
    site.wait(TimeDelta::days(367));
    let archives = job(retention, "monthly").await?.archives;
    show(
        "archives go once their records' seven years have passed, and no sooner",
        archives.expired > 0 && archives.floored > 0,
    )
}

async fn job(retention: &Retention, name: &str) -> Outcome<retention_core::Report> {
    clean(retention.run_with(&Actor::new("scheduler"), &RunOptions::new().job(name)).await?)
}

async fn dispose(site: &Site, retention: &Retention) -> Outcome {
    println!("Refusals, and the three jobs");
    let database = &site.database;
    let administrator = Actor::new("administrator");
    let delete = async |id: i64| retention.delete(&administrator, "transactions", id, "tidying up").await;
    show("a held record is refused", matches!(delete(104).await, Err(Error::Refused(Refusal::Held(_)))))?;
    show("an unexpired one is refused", matches!(delete(1).await, Err(Error::Refused(Refusal::Floored(_)))))?;
    show(
        "an unapproved one is refused",
        matches!(delete(34).await, Err(Error::Refused(Refusal::AwaitingApproval(_)))),
    )?;

    let expected = database.expect(include_str!("kept.txt")).await?;
    job(retention, "daily").await?;
    show("the daily job leaves the others' datasets", database.count("metrics").await? == 34)?;
    job(retention, "weekly").await?;
    for id in job(retention, "monthly").await?.pending_approvals {
        retention.approvals().approve(&Actor::new("payments-lead"), id).await?;
        retention.approvals().approve(&Actor::new("dpo"), id).await?;
    }
    job(retention, "monthly").await?;
    expected.check().await?;
    show(
        "a profile is inactive after 12 months",
        database.count("profiles WHERE (inactive_at IS NULL) <> (last_login_at > {12 months})").await? == 0,
    )?;
    show(
        "one whose transaction must stay is anonymised",
        database.numbers("SELECT id FROM profiles WHERE email IS NULL").await? == [134],
    )?;
    let keys = (site.keyring().get("card-13").await?, site.keyring().get("card-14").await?);
    show("a card's key is destroyed at 90 days", matches!(keys, (KeyState::Live(_), KeyState::Destroyed)))?;
    let archives = retention.archives().list().await?;
    show(
        "the audit log's older entries are in encrypted archives",
        archives.iter().filter(|own| own.encrypted).flat_map(|own| own.records.values()).sum::<u64>() == 17,
    )
}

async fn certify(site: &Site, retention: &Retention) -> Outcome {
    println!("Certificates");
    let register = retention.certificates();
    let officer = &Actor::new("compliance");
    let certificate = register.for_record(officer, "transactions", 34).await?;
    show(
        "a record's has its approvers and the end of its retention",
        certificate
            .content()
            .items
            .iter()
            .any(|item| item.approvers.len() == 2 && item.retention_ended.is_some()),
    )?;
    site.save("certificate", &certificate)?;
    let tape = Media::new("LTO-0042", "tape", "shredded", START)
        .executor("administrator")
        .approver("dpo")
        .verified("compliance", START);
    let tape = register.for_media(officer, tape).await?.content().id;
    show("a tape is entered by hand", register.list().await?.iter().any(|own| own.content().id == tape))
}

async fn report(site: &Site, retention: &Retention) -> Outcome {
    println!("Reports");
    for (name, period) in [("report", "2026-06"), ("quarter", "2026-Q2"), ("year", "2026")] {
        let report = retention
            .report(&Actor::new("compliance"), &ReportOptions::new().period(retention.policy(), period)?)
            .await?;
        site.save(name, &report)?;
        let totals = &report.totals;
        show(
            &format!("{period}: all data is within its period, and all holds are maintained"),
            totals.within_policy == Some(1.0) && report.holds_maintained == Some(1.0),
        )?;
        show(
            "the first purge was of a backlog, and the report shows it as late",
            totals.in_time.is_some_and(|share| share < 0.95),
        )?;
    }
    site.save("schedule", &retention.policy().schedule())
}

async fn except(retention: &Retention) -> Outcome {
    println!("Exceptions");
    let register = retention.exceptions();
    let owner = &Actor::new("payments-lead");
    let new =
        |term| NewException::new(Scope::dataset("transactions").key(104), term, "an appeal is possible");
    let assessed = |term| new(term).assessed("low", "access is logged");
    show(
        "one needs a risk assessment and controls",
        register.request(owner, new(Term::Until(ago("-60 days")?))).await.is_err(),
    )?;
    show(
        "a temporary one lasts under 90 days",
        register.request(owner, assessed(Term::Until(ago("-90 days")?))).await.is_err(),
    )?;
    let id = register
        .request(owner, assessed(Term::Permanent("clause 12 of the settlement".to_owned())))
        .await?
        .id;
    show(
        "only the data protection officer grants it",
        register.grant(&Actor::new("compliance"), id, None).await.is_err(),
    )?;
    register.grant(&Actor::new("dpo"), id, None).await?;
    Ok(())
}
