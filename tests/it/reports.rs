//! The compliance report, against each database's own SQL.

use retention_core::{
    Actor, ComplianceReport, LegalKind, NewHold, NewLegalRequest, ReportOptions, RunOptions, Scope, Topic,
};
use retention_report::{Format, Render};

use crate::db::{Db, Kind, POLICY, actor, run};
use crate::outside::site::{Medium, Site};

const ORDERS: &str = "rules = [{ id = 'r', dataset = 't', from = 'at', after = '1 year' }, { id = 'f', dataset = 't', when = { who = 3 }, keep_for = 'forever' }]
                      datasets.t = { subject = 'who', tenant = 'firm' }";

on_servers!(its_figures_equal_independent_counts and sqlite);
async fn its_figures_equal_independent_counts(kind: Kind) {
    let day =
        |id: i64| chrono::NaiveDate::from_ymd_opt(2025, 2, 1).unwrap() - chrono::TimeDelta::days(id * 2);
    let rows: Vec<String> = (1..=400)
        .map(|id| {
            format!("({id}, {}, '{}', '{} 06:00:00')", id % 7, ["a", "b", "c"][id as usize % 3], day(id))
        })
        .collect();
    let db = Db::new(kind, &format!("
        CREATE TABLE t (id INTEGER PRIMARY KEY, who INTEGER, firm TEXT, at TEXT); INSERT INTO t VALUES {};
        CREATE TABLE u (id INTEGER PRIMARY KEY, t_id INTEGER, FOREIGN KEY (t_id) REFERENCES t (id)); INSERT INTO u SELECT id, id FROM t WHERE who = 5;
        CREATE TABLE was AS SELECT * FROM t", rows.join(", "))).await;
    db.hold(ORDERS, Scope::subjects(["2"])).await;
    let retention = db.bind(ORDERS).await;
    // It leaves the last ten days' records as a backlog.
    run(&retention, RunOptions::new().as_of("2025-01-30T12:00:00Z".parse().unwrap())).await;

    for tenant in [None, Some("b")] {
        let report = retention
            .report(&actor(), &tenant.into_iter().fold(ReportOptions::new(), ReportOptions::tenant))
            .await
            .unwrap();
        let count = async |rows: &str| {
            db.app
                .list(&format!("SELECT count(*) FROM {rows} AND firm LIKE '{}'", tenant.unwrap_or("%")))
                .await
                .parse::<u64>()
                .unwrap()
        };
        let old = "t WHERE at < '2024-02-09 12'";
        let gone = "was WHERE id NOT IN (SELECT id FROM t)";
        let own = &report.totals;
        let month = |name: &str| report.months.iter().find(|own| own.month == name).unwrap();
        for (figure, rows) in [
            (own.records, "t WHERE 1 = 1".to_owned()),
            (own.under_hold, "t WHERE who = 2".to_owned()),
            (own.held, format!("{old} AND who = 2")),
            (own.floored, format!("{old} AND who = 3")),
            (own.blocked, format!("{old} AND who = 5")),
            (own.due, format!("{old} AND who NOT IN (2, 3, 5)")),
            (own.backlog, format!("{old} AND who NOT IN (2, 3)")),
            (own.disposed, gone.to_owned()),
            (own.disposed_late, format!("{gone} AND at < '2024-01-10 12'")),
            (month("2025-02").disposed, gone.to_owned()),
            (month("2025-05").coming, "t WHERE at LIKE '2024-05%' AND who NOT IN (2, 3)".to_owned()),
        ] {
            assert!(figure > 0 && figure == count(&rows).await, "{figure} for {tenant:?}: {rows}");
        }
        let share = |part: u64, whole: u64| Some((whole - part) as f64 / whole as f64);
        assert_eq!(
            (own.within_policy, own.in_time),
            (share(own.backlog, own.records), share(own.disposed_late, own.disposed))
        );
        let findings = report.findings.join(" ");
        assert!(
            ["Backlog of", "30 days late", "Tables with no rule: u, was"]
                .iter()
                .all(|words| findings.contains(words)),
            "{findings}"
        );
        assert!(
            report.render(Format::Csv).unwrap().contains(&format!("Datasets,t,Blocked,{}\n", own.blocked))
        );
    }
    let earlier = retention
        .report(&actor(), &ReportOptions::new().period(retention.policy(), "2024-Q4").unwrap())
        .await
        .unwrap();
    assert_eq!(earlier.totals.disposed, 0);
}

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, who INTEGER, firm TEXT, at TEXT); INSERT INTO t VALUES (1, 3, 'a', $OLD), (2, 9, 'b', $OLD)";

#[tokio::test]
async fn a_tenants_report_has_nothing_of_anothers_affairs() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let retention = db.bind(ORDERS).await;
    retention.holds().place(&actor(), NewHold::subject("9", "B v. Other", "why")).await.unwrap();
    retention.holds().place(&actor(), NewHold::new(Scope::tenant("a"), "A v. Other", "why")).await.unwrap();
    retention
        .legal_requests()
        .open(&actor(), NewLegalRequest::new(LegalKind::Preservation, "police", "1", ["9"]))
        .await
        .unwrap();
    let report =
        async |tenant| retention.report(&actor(), &ReportOptions::new().tenant(tenant)).await.unwrap();
    let cases =
        |report: &ComplianceReport| report.holds.iter().map(|own| own.case.clone()).collect::<Vec<_>>();
    let a = report("a").await;
    let b = report("b").await;
    assert_eq!(
        (cases(&a), &a.legal_requests, cases(&b).len(), b.totals.under_hold),
        (vec!["A v. Other".to_owned()], &None, 0, 1)
    );
    assert!(report("z").await.findings.join(" ").contains("has no record"));
}

#[tokio::test]
async fn a_policy_that_is_not_the_active_one_gives_no_report() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let active = db.bind(POLICY).await;
    active.policies().store(&actor(), "first").await.unwrap();
    active.policies().activate(&actor()).await.unwrap();
    assert_eq!(active.report(&actor(), &ReportOptions::new()).await.unwrap().totals.backlog, 2);
    let refusal = db.bind(ORDERS).await.report(&actor(), &ReportOptions::new()).await.unwrap_err();
    assert!(matches!(refusal, retention_core::Error::Refused(retention_core::Refusal::NotActive { .. })));
}

#[tokio::test]
async fn users_text_stays_text_in_every_format() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let retention = db.bind(&format!("title = '</title><img src=x>'\n{ORDERS}")).await;
    let reasons = [
        "<script>alert(1)</script>",
        "=HYPERLINK(\"http://x\")",
        " @SUM(1);+2",
        "a | b\n# [c](http://x) \u{1b}[2J",
    ];
    for reason in reasons {
        retention.holds().place(&Actor::new("-1+1"), NewHold::subject("9", "case", reason)).await.unwrap();
    }
    let report = retention.report(&actor(), &ReportOptions::new()).await.unwrap();
    let [html, markdown, csv, json] = [Format::Html, Format::Markdown, Format::Csv, Format::Json]
        .map(|format| report.render(format).unwrap());
    assert!(
        html.contains("&lt;script&gt;alert(1)")
            && !["<script", "<img", "<link", "url(", "@import"].iter().any(|text| html.contains(text))
    );
    assert!(
        markdown.contains(r"\<script\>") && markdown.contains(r"a \| b \# \[c\](http\://x)"),
        "{markdown}"
    );
    let cells: Vec<String> =
        csv::Reader::from_reader(csv.as_bytes()).records().map(|row| row.unwrap()[3].to_owned()).collect();
    assert!(
        cells.contains(&format!("'{}", reasons[1]))
            && cells
                .iter()
                .flat_map(|cell| cell.split(';'))
                .all(|part| !part.trim().starts_with(['=', '+', '-', '@']))
    );
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["holds"][3]["reason"], reasons[3]);
    assert!(![html, markdown, csv, json].iter().any(|text| text.contains('\u{1b}')));
}

#[tokio::test(flavor = "multi_thread")]
async fn broken_and_expired_archives_need_attention() {
    let site = Site::new(Medium::Directory, TABLE).await;
    let policy = "jobs.j = { cron = '@daily', verify_archives = true }
                  rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold', archive_for = '9 days' }]\n[datasets.t]";
    let retention = site.bind(policy).await;
    let job = async || retention.run_with(&actor(), &RunOptions::new().job("j")).await.unwrap();
    assert!(job().await.is_clean());
    site.advance(10);
    let findings = async || {
        retention
            .report(&actor(), &ReportOptions::new().verify_archives(true))
            .await
            .unwrap()
            .findings
            .join(" ")
    };
    assert!(findings().await.contains("not yet removed: 1 archive"));
    site.advance(-9);
    std::fs::write(
        site.path("cold").join(&retention.archives().list().await.unwrap()[0].folder).join("manifest.json"),
        "{}",
    )
    .unwrap();
    assert!(!job().await.is_clean() && findings().await.contains("Archives that do not verify: R1"));
    assert!(
        retention
            .outbox()
            .pending()
            .await
            .unwrap()
            .iter()
            .any(|own| matches!(own.topic, Topic::ArchiveBroken { .. }))
    );
}
