//! Public sample databases. What should be left is worked out in each database's own SQL.

use std::path::{Path, PathBuf};

use retention_core::{ManualClock, NewHold, Policy, Report, Retention, RunOptions, Scope, SubjectState};
use retention_sqlx::sqlx::postgres::PgPoolCopyExt;

use crate::db::{Db, Kind, Session, actor, run};
use crate::outside::erasures::erase;
use crate::outside::exports::{access, answer};

pub fn sample(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("RETENTION_SAMPLES").unwrap()).join(name)
}

pub async fn chinook(kind: Kind) -> Db {
    if kind == Kind::Rusqlite {
        let db = Db::new(kind, "").await;
        std::fs::write(&db.url, std::fs::read(sample("chinook/Chinook_Sqlite.sqlite")).unwrap()).unwrap();
        return db;
    }
    let script = std::fs::read_to_string(sample(
        kind.pick("chinook/Chinook_PostgreSql.sql", "chinook/Chinook_MySql.sql"),
    ))
    .unwrap();
    // What comes before drops and creates a database of the script's own.
    Db::new(kind, script.split_once(kind.pick("\\c chinook;", "USE `Chinook`;")).unwrap().1).await
}

fn counts(report: &Report) -> [[u64; 3]; 2] {
    assert!(report.is_clean(), "{report}");
    ["invoices", "lines"]
        .map(|name| &report.datasets[name])
        .map(|counts| [counts.due, counts.disposed, counts.held])
}

on_servers!(chinook_gives_the_same_result and sqlite, if samples);
async fn chinook_gives_the_same_result(kind: Kind) {
    let db = chinook(kind).await;
    let spell = |text: &str| {
        let names = [
            ("InvoiceLineId", "invoice_line_id"),
            ("InvoiceLine", "invoice_line"),
            ("InvoiceId", "invoice_id"),
            ("InvoiceDate", "invoice_date"),
            ("CustomerId", "customer_id"),
        ];
        names
            .iter()
            .filter(|_| kind.is_postgres())
            .fold(text.to_owned(), |text, (from, to)| text.replace(from, to))
    };
    let matching = async |condition: &str| {
        let invoices = format!("SELECT InvoiceId FROM Invoice WHERE {condition} ORDER BY 1");
        let lines = format!(
            "SELECT InvoiceLineId FROM InvoiceLine LEFT JOIN Invoice USING (InvoiceId) WHERE {condition} ORDER BY 1"
        );
        [db.app.raw_rows(&spell(&invoices)).await, db.app.raw_rows(&spell(&lines)).await]
    };
    let old = "InvoiceDate <= '2023-01-01 00:00:00'";
    let due = matching(&format!("{old} AND CustomerId <> 2")).await.map(|ids| ids.len() as u64);
    let held = matching(&format!("{old} AND CustomerId = 2")).await.map(|ids| ids.len() as u64);
    assert_eq!((due, held), ([163, 884], [3, 25]));
    let while_held = matching(&format!("NOT ({old}) OR CustomerId = 2")).await;
    let after_release = matching(&format!("NOT ({old})")).await;

    let policy = Policy::from_toml(&spell(
        "version = 1
         datasets.invoices = { table = 'Invoice', subject = 'CustomerId' }
         datasets.lines = { table = 'InvoiceLine', parent = { dataset = 'invoices', via = 'InvoiceId' } }
         rules = [{ id = 'invoices', dataset = 'invoices', from = 'InvoiceDate', after = '3 years' }]",
    ))
    .unwrap();
    let options = RunOptions::new().as_of(policy.first_instant("2026-01-01").unwrap());
    let retention = Retention::builder(policy, db.open_store().await).build().await.unwrap();
    let placed = retention.holds().place(&actor(), NewHold::subject("2", "case", "why")).await.unwrap();
    assert_eq!(placed.covered, Some(matching("CustomerId = 2").await.concat().len() as u64));

    assert_eq!(
        counts(&retention.plan_with(&options).await.unwrap()),
        [0, 1].map(|at| [due[at], 0, held[at]])
    );
    assert_eq!(
        counts(&run(&retention, options.clone()).await),
        [0, 1].map(|at| [due[at], due[at], held[at]])
    );
    assert_eq!(matching("1 = 1").await, while_held);

    let head = retention.verify_trail().await.unwrap().head;
    assert_eq!(counts(&run(&retention, options.clone()).await), [0, 1].map(|at| [0, 0, held[at]]));
    assert_eq!(retention.verify_trail().await.unwrap().head, head);

    retention.holds().release(&actor(), placed.hold.id, "settled").await.unwrap();
    assert_eq!(counts(&run(&retention, options).await), [0, 1].map(|at| [held[at], held[at], 0]));
    assert_eq!(matching("1 = 1").await, after_release);
}

pub async fn pagila() -> Db {
    let read = |name| {
        let script = std::fs::read_to_string(sample(name)).unwrap();
        let is_portable = |line: &&str| {
            !["OWNER TO", "GRANT ", "REVOKE "].iter().any(|words| line.contains(words) && line.ends_with(';'))
        };
        script.lines().filter(is_portable).collect::<Vec<_>>().join("\n")
    };
    let db = Db::new(Kind::Postgres, &read("pagila/pagila-schema.sql")).await;
    let Session::Postgres(pool) = &db.app else { panic!() };
    for block in read("pagila/pagila-data.sql").split("\nCOPY ").skip(1) {
        let (statement, rest) = block.split_once('\n').unwrap();
        let mut copy = pool.copy_in_raw(&format!("COPY {statement}")).await.unwrap();
        copy.send(rest.split("\\.\n").next().unwrap().as_bytes()).await.unwrap();
        copy.finish().await.unwrap();
    }
    db.app.execute("SET search_path = public; ANALYZE").await;
    db
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(postgres, samples)), ignore = "needs PostgreSQL and the samples")]
async fn pagilas_rentals_go_with_their_payments_in_every_partition() {
    let policy = "datasets.rentals = { table = 'rental', subject = 'customer_id' }
                  datasets.payments = { table = 'payment', parent = { dataset = 'rentals', via = 'rental_id' } }
                  rules = [{ id = 'rentals', dataset = 'rentals', from = 'return_date', after = '1 year' }]";
    for (as_of, stays) in [("2023-07-15", "return_date > '2022-07-15 00:00+00'"), ("2025-01-01", "false")] {
        let db = pagila().await;
        let stays = format!("return_date IS NULL OR r.customer_id IN (1, 148) OR {stays}");
        let rentals = db.app.list(&format!("SELECT rental_id FROM rental r WHERE {stays} ORDER BY 1")).await;
        let payments = db
            .app
            .list(&format!(
                "SELECT payment_id FROM payment JOIN rental r USING (rental_id) WHERE {stays} ORDER BY 1"
            ))
            .await;

        db.hold(policy, Scope::subjects(["1", "148"])).await;
        let retention = db.bind(policy).await;
        let options = RunOptions::new().as_of(retention.policy().first_instant(as_of).unwrap());
        let plan = retention.plan_with(&options).await.unwrap();
        let report = run(&retention, options).await;
        assert!(
            report.is_clean()
                && report.datasets["rentals"].not_started == 183
                && report.datasets["payments"].held > 0,
            "{report}"
        );
        assert!(
            report.datasets["payments"].disposed > 4_000
                && plan.datasets["payments"].due == report.datasets["payments"].disposed
        );
        assert_eq!(db.app.list("SELECT rental_id FROM rental ORDER BY 1").await, rentals);
        assert_eq!(db.app.list("SELECT payment_id FROM payment ORDER BY 1").await, payments);
        assert_eq!(
            db.app
                .list("SELECT count(*) FROM payment WHERE rental_id NOT IN (SELECT rental_id FROM rental)")
                .await,
            "0"
        );
    }
}

on_servers!(a_chinook_customer_gets_exactly_their_rows and sqlite, if samples);
async fn a_chinook_customer_gets_exactly_their_rows(kind: Kind) {
    let db = chinook(kind).await;
    let spell = |text: &str| snake_on_postgres(kind, text);
    let policy = spell(
        "[datasets]
         customers = { table = 'Customer', subject = 'CustomerId' }
         invoices = { table = 'Invoice', subject = 'CustomerId' }
         lines = { table = 'InvoiceLine', parent = { dataset = 'invoices', via = 'InvoiceId' } }",
    );
    let out = tempfile::tempdir().unwrap();
    answer(&db.bind(&policy).await, access("2"), &retention_objectstore::Directory::new(out.path()))
        .await
        .unwrap();
    for (dataset, key, from, count) in [
        ("customers", "CustomerId", "Customer", 1),
        ("invoices", "InvoiceId", "Invoice", 7),
        ("lines", "InvoiceLineId", "InvoiceLine JOIN Invoice USING (InvoiceId)", 38),
    ] {
        let rows: Vec<serde_json::Value> = serde_json::from_slice(
            &std::fs::read(out.path().join(format!("records/{dataset}.json"))).unwrap(),
        )
        .unwrap();
        let mut ids: Vec<i64> = rows.iter().map(|row| row[spell(key)].as_i64().unwrap()).collect();
        ids.sort_unstable();
        let expected =
            db.app.list(&spell(&format!("SELECT {key} FROM {from} WHERE CustomerId = 2 ORDER BY 1"))).await;
        assert_eq!(
            (ids.len(), ids.iter().map(i64::to_string).collect::<Vec<_>>().join(" ")),
            (count, expected)
        );
    }
}

on_servers!(a_chinook_customer_is_erased_as_far_as_the_floor_allows and sqlite, if samples);
async fn a_chinook_customer_is_erased_as_far_as_the_floor_allows(kind: Kind) {
    let db = chinook(kind).await;
    let clock = ManualClock::new("2026-01-01T00:00:00Z".parse().unwrap());
    let spell = |text: &str| snake_on_postgres(kind, text);
    let policy = spell(
        "version = 1
         [datasets]
         customers = { table = 'Customer', subject = 'CustomerId', on_erasure = 'anonymize', anonymize = { LastName = 'redact', Email = 'pseudonym', Phone = 'null' } }
         invoices = { table = 'Invoice', subject = 'CustomerId', on_erasure = 'delete' }
         lines = { table = 'InvoiceLine', parent = { dataset = 'invoices', via = 'InvoiceId' } }
         [[rules]]\nid = 'tax'\ndataset = 'invoices'\nfrom = 'InvoiceDate'\nkeep_for = '3 years'",
    );
    let rows = async |condition: &str| {
        db.app.raw_rows(&spell(&format!("SELECT * FROM Invoice JOIN InvoiceLine USING (InvoiceId) WHERE {condition} ORDER BY InvoiceLineId"))).await
    };
    let customers = async |condition: &str| {
        db.app
            .list(&spell(&format!(
                "SELECT LastName, Email, Phone FROM Customer WHERE {condition} ORDER BY CustomerId"
            )))
            .await
    };
    let floored = rows("CustomerId <> 2 OR InvoiceDate > '2023-01-01'").await;
    let others = rows("CustomerId <> 2").await;
    let other_customers = customers("CustomerId <> 2").await;
    let own = customers("CustomerId = 2").await;
    let day = if kind.is_postgres() { "to_char(InvoiceDate, 'yyyy-mm-dd')" } else { "date(InvoiceDate)" };
    let dates = db.app.list(&spell(&format!("SELECT InvoiceId, {day} FROM Invoice WHERE CustomerId = 2 AND InvoiceDate > '2023-01-01' ORDER BY 1"))).await;

    let retention = Retention::builder(Policy::from_toml(&policy).unwrap(), db.open_store().await)
        .clock(clock.clone())
        .build()
        .await
        .unwrap();
    let outcome = erase(&retention, "2").await.erasure.unwrap();
    assert_eq!(
        (
            outcome.erased["customers"].anonymized,
            outcome.erased["invoices"].deleted,
            outcome.erased["lines"].deleted
        ),
        (1, 3, 25)
    );
    assert_eq!((rows("1 = 1").await, customers("CustomerId <> 2").await), (floored, other_customers));
    let now = customers("CustomerId = 2").await;
    assert!(own.contains("surfeu") && !now.contains("surfeu") && now.contains("[redacted]"), "{now}");
    let mut kept = outcome.remaining[0].records.clone();
    kept.sort_by_key(|record| record.until);
    let kept = kept.iter().flat_map(|record| {
        [record.key[0].clone(), (record.until.unwrap() - chrono::Months::new(36)).date_naive().to_string()]
    });
    assert_eq!(kept.collect::<Vec<_>>(), dates.split([' ', ',', '|']).collect::<Vec<_>>());

    clock.set("2030-01-01T00:00:00Z".parse().unwrap());
    let report = run(&retention, RunOptions::new()).await;
    assert_eq!((report.erasures[0].state, rows("1 = 1").await), (SubjectState::Fulfilled, others));
}

fn snake_on_postgres(kind: Kind, text: &str) -> String {
    let snake = |text: String, word: &str| text.replace(word, &format!("_{word}"));
    if kind.is_postgres() {
        ["Line", "Id", "Date", "Name"].into_iter().fold(text.to_owned(), snake).to_lowercase()
    } else {
        text.to_owned()
    }
}
