//! A messaging service that answers to courts and to its users.

use chrono::TimeDelta;
use retention_core::{
    Actor, LegalKind, NewCorrection, NewLegalRequest, Production, ReportOptions, Retention, Scheduler,
    SubjectKind,
};

use crate::Outcome;
use crate::database::{START, ago};
use crate::site::{Site, clean, show, verified};

pub(crate) async fn run(site: &Site) -> Outcome {
    site.database.load(include_str!("schema.sql"), include_str!("data.sql")).await?;
    let policy = site.policy(include_str!("retention.toml")).await?;
    (1..=34).try_for_each(|id| site.put_aged(&format!("attachments/{id}.jpg"), "1 day"))?;
    let retention = &site.bind(&policy).await?;
    let database = &site.database;
    let mut scheduler = retention.scheduler(Actor::new("scheduler"));

    println!("The nightly job, under a preservation request");
    site.wait(TimeDelta::minutes(-1));
    show("nothing runs at 02:59", scheduler.tick().await?.runs.is_empty())?;
    let preservation = NewLegalRequest::new(LegalKind::Preservation, "City police", "P-4", ["3"]);
    retention.legal_requests().open(&Actor::new("counsel"), preservation).await?;
    let expected = database.expect(include_str!("kept.txt")).await?;
    night(site, &mut scheduler, TimeDelta::minutes(1)).await?;
    expected.check().await?;
    for (table, age) in
        [("messages", "365 days"), ("message_metadata", "365 days"), ("attachments", "90 days")]
    {
        let wrong = format!(
            "{table} own JOIN messages m USING (id) WHERE id < 100 AND (own.deleted_at IS NULL) <> (m.sent_at > {{{age}}})"
        );
        show(&format!("{table} are soft-deleted at {age}"), database.count(&wrong).await? == 0)?;
    }
    show(
        "deleted profiles are anonymised at once",
        database.numbers("SELECT id FROM users WHERE email LIKE '%@%' ORDER BY id").await? == [1, 2, 3, 4],
    )?;

    answer_authorities(site, retention).await?;
    answer_a_user(site, retention).await?;
    site.save("report", &retention.report(&Actor::new("counsel"), &ReportOptions::new()).await?)?;
    site.save("schedule", &policy.schedule())?;

    println!("Later nights");
    night(site, &mut scheduler, TimeDelta::days(31)).await?;
    show(
        "what was soft-deleted is gone, with its files",
        database.count("messages WHERE id = 34").await? == 0 && !site.has("attachments/15.jpg"),
    )?;
    show("the preserved message stays", database.count("messages WHERE id = 201").await? == 1)?;
    night(site, &mut scheduler, TimeDelta::days(60)).await?;
    show("it goes once the 90 days have passed", database.count("messages WHERE id = 201").await? == 0)
}

async fn night(site: &Site, scheduler: &mut Scheduler, after: TimeDelta) -> Outcome {
    site.wait(after);
    clean(scheduler.tick().await?.runs.pop().ok_or("the job did not run")?.1?).map(drop)
}

async fn answer_authorities(site: &Site, retention: &Retention) -> Outcome {
    println!("Legal requests");
    let log = retention.legal_requests();
    let clerk = &Actor::new("paralegal");
    let counsel = &Actor::new("counsel");
    let new = |kind, reference| {
        NewLegalRequest::new(kind, "Superior court", reference, ["1"]).asking("last month's messages")
    };
    let subpoena = log.open(clerk, new(LegalKind::Subpoena, "26-17")).await?.0;
    let order = log.open(clerk, new(LegalKind::CourtOrder, "26-18").due_at(ago("-10 days")?)).await?.0;
    let warrant = log.open(clerk, new(LegalKind::Warrant, "26-19")).await?.0;
    show(
        "each kind has its deadline",
        [subpoena.due_at, order.due_at, warrant.due_at] == [ago("-30 days")?, ago("-10 days")?, START],
    )?;
    show("the log is confidential", log.list(&Actor::new("privacy-1")).await.is_err())?;
    log.reject(counsel, warrant.id, "it is not signed").await?;

    log.validate(clerk, subpoena.id, "the court's seal, confirmed by telephone").await?;
    let scope = Production::of(["1"])
        .columns("messages", ["id", "sent_at", "body"])
        .since(ago("30 days")?)
        .until(START);
    log.review(counsel, subpoena.id, scope).await?;
    let produced = log
        .collect(clerk, subpoena.id, &site.folder("production")?)
        .await?
        .export
        .ok_or("nothing was produced")?;
    let asked = site.database.count("messages WHERE sender_id = 1 AND sent_at > {30 days}").await?;
    show(
        "only that user's messages of those days are produced",
        produced.records.values().sum::<u64>() == u64::try_from(asked)?,
    )?;
    show(
        "and only the named columns",
        !site.read("production/records/messages.json")?.contains("recipient_id"),
    )?;
    log.transfer(clerk, subpoena.id, "the clerk of the court", "encrypted upload").await?;
    let closed = log.close(counsel, subpoena.id).await?;
    show("the chain of custody has every step", closed.steps.len() == 6 && closed.answered_at.is_some())?;
    site.save("production", &closed.report().ok_or("there is no report")?)?;

    log.validate(clerk, order.id, "the court's seal").await?;
    show(
        "a password hash cannot be produced",
        log.review(counsel, order.id, Production::of(["1"]).columns("users", ["password_hash"]))
            .await
            .is_err(),
    )
}

async fn answer_a_user(site: &Site, retention: &Retention) -> Outcome {
    println!("A user's own requests");
    let requests = retention.subject_requests();
    let officer = &Actor::new("privacy-1");
    let database = &site.database;
    let access = verified(retention, officer, SubjectKind::Access, "1").await?;
    show(
        "it is due in 30 days",
        requests.export(officer, access, &site.folder("export")?).await?.due_at == ago("-30 days")?,
    )?;
    let messages = site.read("export/records/messages.json")?;
    show(
        "the export has messages sent, not received",
        messages.contains("From 1") && !messages.contains("From 2"),
    )?;

    let id = verified(retention, officer, SubjectKind::Correction, "1").await?;
    requests.correct(officer, id, NewCorrection::new("users", 1).set("bio", "Moved to Halifax")).await?;
    requests
        .correct(
            officer,
            id,
            NewCorrection::new("users", 1).set("phone", "555-0199").evidence("a code sent to that number"),
        )
        .await?;
    show(
        "the bio changes at once, and the phone waits",
        database.count("users WHERE bio = 'Moved to Halifax' AND phone = '555-0100'").await? == 1,
    )?;
    requests.approve_correction(&Actor::new("privacy-2"), id, 2).await?;
    requests.finish_corrections(officer, id).await?;
    show("it changes after review", database.count("users WHERE phone = '555-0199'").await? == 1)
}
