//! Ids that are spelled in more than one way.

use super::app::App;
use crate::db::{Kind, POLICY};

/// What makes `who` a column that ignores case, and the type of one that does not.
fn types(kind: Kind) -> (&'static str, &'static str, &'static str) {
    match kind {
        Kind::Postgres => ("CREATE EXTENSION citext;", "citext", "text"),
        Kind::MySql => ("", "varchar(50)", "varchar(50) COLLATE utf8mb4_bin"),
        _ => ("", "text COLLATE NOCASE", "text"),
    }
}

fn table(name: &str, who: &str, values: &[&str]) -> String {
    let rows: Vec<String> =
        values.iter().zip(1..).map(|(value, id)| format!("({id}, {value}, $OLD)")).collect();
    format!(
        "CREATE TABLE {name} (id integer PRIMARY KEY, who {who}, at timestamp NULL); INSERT INTO {name} VALUES {};",
        rows.join(", ")
    )
}

const TWO: &str = "rules = [{ id = 'r', dataset = ['t', 'u'], from = 'at', after = '30 days' }]
    datasets.t = { subject = 'who', on_erasure = 'delete' }
    datasets.u = { subject = 'who', on_erasure = 'delete' }";

async fn a_hold_covers_an_id_in_any_spelling(kind: Kind) {
    let (setup, loose, exact) = types(kind);
    let values = ["'Lee@Example.org'", "' lee@example.org'", "'LÉE@example.org'", "'leo@example.org'"];
    let app = App::new(
        kind,
        &format!("{setup} {} {}", table("t", loose, &values), table("u", exact, &values)),
        TWO,
    )
    .await;
    app.hold("--subject lee@example.org").says("covered now: 6").omits("warning");
    app.ok("run").omits("warning");
    assert_eq!((app.db.ids("t").await, app.db.ids("u").await), ("1 2 3".into(), "1 2 3".into()));
}
on_all_servers!(a_hold_covers_an_id_in_any_spelling and sqlite);

/// No folding of text would join these. Only the database knows that they are equal.
async fn a_hold_covers_what_only_the_collation_calls_equal(kind: Kind) {
    let (setup, who, stored, typed) = match kind {
        Kind::Postgres => (
            "CREATE COLLATION loose (provider = icu, locale = 'de-u-co-phonebk-ks-level1', deterministic = false);",
            "text COLLATE loose",
            "'Müller'",
            "mueller",
        ),
        _ => ("", "varchar(50) CHARACTER SET latin1 COLLATE latin1_swedish_ci", "'Müller'", "myller"),
    };
    let sql = format!("{setup} {}", table("t", who, &[stored, "'Miller'", "'?'"]));
    for scope in [format!("--subject {typed} --subject 李"), format!("--dataset t --when who={typed}")] {
        let app = App::new(kind, &sql, &format!("{POLICY}subject = 'who'")).await;
        app.hold(&scope).says("covered now: 1");
        app.ok("run");
        assert_eq!(app.db.ids("t").await, "1", "{scope}");
    }
}
on_all_servers!(a_hold_covers_what_only_the_collation_calls_equal);

async fn a_hold_covers_a_number_as_text_and_as_an_integer(kind: Kind) {
    let sql =
        table("t", "integer", &["7", "70"]) + &table("u", "varchar(9)", &["'7'", "'07'", "'7.0'", "'70'"]);
    let app = App::new(kind, &sql, TWO).await;
    app.hold("--subject 007");
    app.ok("run");
    assert_eq!((app.db.ids("t").await, app.db.ids("u").await), ("1".into(), "1 2 3".into()));
}
on_servers!(a_hold_covers_a_number_as_text_and_as_an_integer and sqlite);

async fn tenants_keys_and_tested_values_match_in_any_case(kind: Kind) {
    let sql =
        "CREATE TABLE t (id varchar(9) PRIMARY KEY, org varchar(9), status varchar(9), at timestamp NULL);
        INSERT INTO t VALUES ('a', 'Acme', 'x', $OLD), ('B', 'o', 'x', $OLD), ('c', 'o', 'Disputed', $OLD),
            ('d', 'o', 'LEGAL', $OLD), ('e', 'o', 'Open', $OLD), ('f', 'o', 'x', $OLD)";
    let policy = "rules = [
        { id = 'r', dataset = 't', from = 'at', after = '30 days', when = { status = { not = 'open' } } },
        { id = 'floor', dataset = 't', from = 'at', keep_for = '50 years', when = { status = 'legal' } }]
        datasets.t = { tenant = 'org' }";
    let app = App::new(kind, sql, policy).await;
    app.hold("--tenant acme");
    app.hold("--dataset t --key b");
    app.hold("--dataset t --when status=disputed");
    let counts = &app.ask("run --json").ends(1).json["datasets"]["t"];
    assert_eq!(["held", "floored", "unreadable", "disposed"].map(|count| &counts[count]), [3, 1, 1, 1]);
    assert_eq!(app.db.app.list("SELECT lower(id) FROM t ORDER BY 1").await, "a b c d e");
}
on_servers!(tenants_keys_and_tested_values_match_in_any_case and sqlite);

async fn an_erasure_takes_what_the_database_calls_equal_and_reports_near_matches(kind: Kind) {
    let (setup, loose, exact) = types(kind);
    let values = ["'lee@example.org'", "'Lee@Example.org'", "'leo@example.org'"];
    let app = App::new(
        kind,
        &format!("{setup} {} {}", table("t", loose, &values), table("u", exact, &values)),
        TWO,
    )
    .await;

    let access = app.request("access", "lee@example.org");
    let export =
        app.ask(&format!("subject fulfil {access} --out export --json")).ends(1).json["export"].clone();
    assert_eq!(export["records"], serde_json::json!({ "t": 2, "u": 1 }));
    assert!(
        export["omissions"][0]
            .as_str()
            .unwrap()
            .starts_with("1 record of `u` with the id in another spelling")
    );

    let first = app.request("erasure", "lee@example.org");
    app.ask(&format!("subject fulfil {first}"))
        .ends(1)
        .says("partly fulfilled")
        .says("1 of u")
        .says("another spelling");
    assert_eq!((app.db.ids("t").await, app.db.ids("u").await), ("3".into(), "2 3".into()));

    let typo = app.request("erasure", "LEE@example.org");
    app.ask(&format!("subject fulfil {typo}")).ends(2).says("it is in `u` in another spelling");
    let second = app.request("erasure", "Lee@Example.org");
    app.ok(&format!("subject fulfil {second}"));
    assert_eq!(app.db.ids("u").await, "3");
    assert_eq!(app.ok(&format!("subject fulfil {first} --json")).json["state"], "fulfilled");
}
on_all_servers!(an_erasure_takes_what_the_database_calls_equal_and_reports_near_matches and sqlite);

async fn archived_records_match_as_their_column_does(kind: Kind) {
    let (setup, loose, _) = types(kind);
    let policy = "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]
        datasets.t = { subject = 'who', on_erasure = 'delete' }
        stores.cold.url = 'cold'";
    let app = App::new(kind, &format!("{setup} {}", table("t", loose, &["'Lee'", "'leo'"])), policy).await;
    app.ok("run");
    let access = app.request("access", "lee");
    assert_eq!(
        app.ok(&format!("subject fulfil {access} --out export --json")).json["export"]["archived"]["t"],
        1
    );
    let erasure = app.request("erasure", "lee");
    app.ok(&format!("subject fulfil {erasure}")).says("1 archived record deleted");
    app.ok("archive restore R2");
    assert_eq!(app.db.ids("t").await, "2");
}
on_servers!(archived_records_match_as_their_column_does and sqlite);

on_postgres!(a_hold_matches_an_address_however_it_is_written);
async fn a_hold_matches_an_address_however_it_is_written() {
    for (declared, id, other) in
        [("inet", "2001:0DB8:0:0:0:0:0:1", "::1"), ("macaddr", "08-00-2B-01-02-03", "08-00-2B-01-02-04")]
    {
        let sql = format!(
            "CREATE TABLE t (id int PRIMARY KEY, who {declared}, at date); INSERT INTO t VALUES (1, '{id}', $OLD), (2, '{other}', $OLD)"
        );
        let app = App::new(Kind::Postgres, &sql, &format!("{POLICY}subject = 'who'")).await;
        app.hold(&format!("--subject {id}")).says("covered now: 1");
        app.ok("run");
        assert_eq!(app.db.ids("t").await, "1");
    }
}
