//! A personal health vault, whose users own their records.

use chrono::TimeDelta;
use retention_core::{Actor, ReportOptions, Retention, RunOptions, SubjectKind};

use crate::Outcome;
use crate::database::ago;
use crate::site::{Site, clean, show, verified};

const FOLDERS: [(&str, u32); 4] =
    [("server/logs/access", 90), ("server/logs/error", 90), ("server/snapshots", 30), ("offsite", 90)];

pub(crate) async fn run(site: &Site) -> Outcome {
    site.database.load(include_str!("schema.sql"), include_str!("data.sql")).await?;
    let policy = site.policy(include_str!("retention.toml")).await?;
    (1..=34).try_for_each(|id| site.put_aged(&format!("files/{id}.pdf"), "9 years"))?;
    for (folder, days) in FOLDERS {
        site.put_aged(&format!("{folder}/young"), &format!("{} days", days - 1))?;
        site.put_aged(&format!("{folder}/old"), &format!("{} days", days + 1))?;
    }
    let retention = &site.bind(&policy).await?;
    let officer = &Actor::new("privacy");
    let database = &site.database;

    println!("The job");
    let expected = database.expect(include_str!("kept.txt")).await?;
    job(retention).await?;
    expected.check().await?;
    show(
        "logs and backups rotate",
        FOLDERS
            .iter()
            .all(|(folder, _)| site.has(&format!("{folder}/young")) && !site.has(&format!("{folder}/old"))),
    )?;

    println!("A user's own records");
    clean(retention.delete(&Actor::new("app"), "entries", 2, "the user asked").await?)?;
    show(
        "one entry goes at once, with its file",
        database.count("entries WHERE id = 2").await? == 0 && !site.has("files/2.pdf"),
    )?;
    let access = verified(retention, officer, SubjectKind::Access, "1").await?;
    retention.subject_requests().export(officer, access, &site.folder("export")?).await?;
    show(
        "the export has JSON and the original files",
        site.has("export/records/entries.json")
            && site.read("export/files/files/4.pdf")? == site.read("files/4.pdf")?,
    )?;
    erase(site, retention, officer).await?;

    println!("The monthly review");
    let report = retention.report(officer, &ReportOptions::new()).await?;
    show("no file is orphaned", retention.scan_files(1).await?.is_clean())?;
    site.save("report", &report)?;
    site.save("schedule", &policy.schedule())?;
    show(
        "the job ran, no request is overdue and there is no backlog",
        report.jobs.iter().all(|job| job.last_was_clean == Some(true))
            && !report.requests.iter().any(|own| own.overdue)
            && report.totals.backlog == 0,
    )
}

async fn job(retention: &Retention) -> Outcome {
    clean(retention.run_with(&Actor::new("scheduler"), &RunOptions::new().job("often")).await?).map(drop)
}

async fn erase(site: &Site, retention: &Retention, officer: &Actor) -> Outcome {
    println!("Deleting an account");
    let requests = retention.subject_requests();
    let database = &site.database;
    let id = verified(retention, officer, SubjectKind::Erasure, "1").await?;
    clean(requests.erase(officer, id).await?.1)?;
    show(
        "it is hidden at once",
        database.count("users WHERE id = 1 AND deleted_at IS NOT NULL").await? == 1,
    )?;
    let tokens = "(SELECT user_id FROM sessions UNION ALL SELECT user_id FROM refresh_tokens UNION ALL SELECT user_id FROM api_tokens) WHERE user_id = 1";
    show("its tokens are revoked", database.count(tokens).await? == 0)?;
    site.wait(TimeDelta::hours(13));
    job(retention).await?;
    show(
        "within a day its entries and files are gone",
        database.count("entries WHERE user_id = 1").await? == 0
            && !site.has("files/4.pdf")
            && site.has("files/3.pdf"),
    )?;
    show(
        "so are the grants that it gave and received",
        database.numbers("SELECT id FROM grants").await? == [3],
    )?;
    show(
        "its audit entries stay, anonymised",
        database.count("audit_log WHERE user_id IS NULL AND ip IS NULL").await? == 14,
    )?;
    let letter = requests.confirmation(id).await?;
    println!("\n{letter}\n");
    show(
        "the confirmation has the backups' date and the third party",
        letter.complete
            && letter.backups_rotated_by >= Some(ago("-90 days")?)
            && letter.third_parties.len() == 1,
    )
}
