//! Keeping a policy complete: `[ignore]`, `not_erased`, `check --strict` and `init --update`.

use retention_core::{DatasetBuilder, OnErasure, Policy};
use serde_json::json;

use super::drafts::{database, sql};
use crate::command::{printed, retention};
use crate::db::Kind;
use crate::untidy::app::{Answer, App};

fn gaps(answer: &Answer) -> Vec<String> {
    let gaps = answer.json["gaps"].as_array().unwrap().iter();
    gaps.map(|gap| format!("{}.{}", gap["table"].as_str().unwrap(), gap["column"].as_str().unwrap_or("*")))
        .collect()
}

on_servers!(a_migration_fails_the_strict_check_until_the_policy_covers_it and sqlite);
async fn a_migration_fails_the_strict_check_until_the_policy_covers_it(kind: Kind) {
    let schema = "CREATE TABLE users (ID, email STR); CREATE TABLE cache_a (ID, ip STR); CREATE TABLE \"CACHE_B\" (ID)";
    let policy = "[ignore]\n'cache_*' = 'expires by itself'
        [datasets.people]\ntable = 'users'\nsubject = 'id'\non_erasure = 'anonymize'\nanonymize = { email = 'null' }\n";
    let mut app = App::new(kind, &sql(kind, schema), policy).await;
    app.ok("check --strict").says("no gaps").omits("cache_");
    app.ok("init --update").says("lacks nothing");
    app.ok("report --format md").says("ignored: expires by itself").omits("no rule: cache");

    app.execute(&sql(kind, "
        ALTER TABLE users ADD phone STR; ALTER TABLE users ADD api_token STR;
        CREATE TABLE logins (ID, user_id INTEGER NOT NULL -> users CASCADE, ip STR);
        CREATE TABLE pages (ID, editor_id INTEGER -> users SET NULL);
        CREATE TABLE alembic_version (version_num STR PRIMARY KEY);
        INSERT INTO users VALUES (1, 'a@example.org', '555', NULL); INSERT INTO logins VALUES (1, 1, '192.0.2.1')")).await;
    app.ok("check").says("`alembic_version` is in no dataset").says("2 more: `logins`, `pages`");
    let failed =
        app.ask("check --strict --json").ends(1).says("error: line 4: datasets.people: the column `phone`");
    assert_eq!(gaps(&failed), ["alembic_version.*", "logins.*", "pages.*", "users.phone"]);
    assert_eq!(
        failed.text.matches("`logins` is in no dataset").count(),
        2,
        "once in the JSON, and once as an error"
    );

    let update = app.ok("init --update --json").json;
    assert_eq!(update["datasets"], json!(["logins", "pages"]));
    assert_eq!(
        update["additions"],
        json!([
            { "dataset": "people", "key": "detach", "values": ["pages.editor_id"] },
            { "dataset": "people", "key": "secret", "values": ["api_token"] },
        ])
    );
    let printed = app
        .ok("init --update")
        .says("parent = { dataset = \"people\", via = \"user_id\" }")
        .says("[\"phone\"]")
        .says("# \"alembic_version\" =");
    app.policy += &printed.text;
    assert_eq!(
        gaps(&app.ask("check --strict --json").ends(1)),
        ["alembic_version.*", "logins.ip", "logins.user_id", "users.phone"]
    );

    app.policy = app
        .policy
        .replace("[ignore]\n", "[ignore]\nalembic_version = 'migrations'\n")
        .replace("# on_erasure", "on_erasure")
        .replace("{ email = 'null' }", "{ email = 'null' }\nnot_erased = { phone = 'blocks repeated sign-ups' }\ndetach = 'PAGES.editor_id'\nsecret = 'api_token'");
    app.ok("check --strict");
    app.ok("init --update").says("lacks nothing");
    app.ok("schedule --format md")
        .says("An erasure leaves phone: blocks repeated sign-ups.")
        .says("is outside this policy: migrations.");

    // What is left is exactly what has a reason.
    app.ok(&format!("subject fulfil {}", app.request("erasure", "1")));
    assert_eq!(
        app.db.app.list("SELECT email, phone, (SELECT count(*) FROM logins) FROM users").await,
        "NULL 555 0"
    );
}

#[tokio::test]
async fn a_column_is_a_gap_unless_an_erasure_removes_it_or_the_policy_says_why_not() {
    let db = database(
        Kind::Rusqlite,
        "
        CREATE TABLE users (ID); CREATE TABLE orders (ID, user_id INTEGER, email STR, at TIME);
        CREATE TABLE parcels (ID, order_id INTEGER, street STR)",
    )
    .await;
    const OWNED: &str = "subject = 'user_id'\n";
    const RULE: &str = "[[rules]]\nid = 'r'\ndataset = 'orders'\nkeep_for = 'forever'\n";
    for (orders, parcels, expected) in [
        (String::new(), "", "email user_id street"),
        (OWNED.to_owned(), "", "email user_id street"),
        (format!("{OWNED}on_erasure = 'delete'"), "", ""),
        (format!("{OWNED}on_erasure = 'delete'"), "on_erasure = 'keep'", "street"),
        (format!("{OWNED}on_erasure = 'anonymize'\nanonymize = {{ EMAIL = 'null' }}"), "", "street"),
        (
            format!("{OWNED}on_erasure = 'anonymize'\nanonymize = {{ at = 'null' }}"),
            "on_erasure = 'delete'",
            "email",
        ),
        (format!("{OWNED}on_erasure = 'keep'\nanonymize = {{ email = 'null' }}"), "", "email street"),
        (format!("{OWNED}on_erasure = 'keep'\nnot_erased = {{ email = 'why' }}"), "", "street"),
        (format!("{OWNED}on_erasure = 'keep'\nnot_erased = 'why'"), "", ""),
        (format!("{OWNED}on_erasure = 'keep'\n{RULE}"), "", "email street"),
        (format!("{OWNED}on_erasure = 'keep'\n{RULE}basis = 'tax law'"), "", ""),
        (
            format!("{OWNED}on_erasure = 'keep'\n{RULE}basis = 'tax law'\nwhen = {{ id = 1 }}"),
            "",
            "email street",
        ),
        (format!("{OWNED}{RULE}basis = 'tax law'"), "not_erased = 'why'", "email user_id"),
    ] {
        let policy = format!(
            "[datasets.users]\nsubject = 'id'\non_erasure = 'delete'
            [datasets.parcels]\nparent = {{ dataset = 'orders', via = 'order_id' }}\n{parcels}\n[datasets.orders]\n{orders}"
        );
        let gaps = db.bind(&policy).await.gaps().await.unwrap();
        assert_eq!(
            gaps.into_iter().map(|gap| gap.column.unwrap()).collect::<Vec<_>>().join(" "),
            expected,
            "{policy}"
        );
    }
}

#[tokio::test]
async fn a_reason_that_is_missing_or_untrue_is_refused() {
    let mut app =
        App::new(Kind::Rusqlite, "CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT)", "").await;
    for (rest, words) in [
        ("[ignore]\nx = ' '", "the reason is empty"),
        ("[ignore]\nx = true", "text in quotes"),
        ("[ignore]\naudit.x = 'why'", "a name that has a dot"),
        ("[ignore]\n'main.Users' = 'why'", "also in the dataset `users`"),
        ("not_erased = ['email']", "a reason in quotes"),
        ("not_erased = { emial = 'why' }", "did you mean `email`"),
        ("on_erasure = 'delete'\nnot_erased = 'why'", "keeps nothing"),
        (
            "on_erasure = 'anonymize'\nanonymize = { email = 'null' }\nnot_erased = { email = 'why' }",
            "does remove `email`",
        ),
    ] {
        app.policy = format!("[datasets.users]\nsubject = 'id'\n{rest}");
        app.ask("check").ends(2).says(words);
    }
    app.policy = "[datasets.users]\n[ignore]\n'u*' = 'why'".to_owned();
    assert_eq!(
        gaps(&app.ask("check --strict --json").ends(1).says("`u*` matches no table")),
        ["users.email"]
    );
    // A CI job that forgot the database must not pass.
    let output =
        retention(&app.db, &app.policy, "check --strict").env_remove("RETENTION_DATABASE").output().unwrap();
    assert!(output.status.code() == Some(2) && printed(&output).contains("no database"));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
async fn only_a_glob_with_a_dot_matches_the_schema() {
    let db = database(
        Kind::Postgres,
        "CREATE TABLE t (ID); CREATE TABLE u (ID); CREATE SCHEMA audit; CREATE TABLE audit.u (ID)",
    )
    .await;
    for (name, expected) in
        [("pub*", "audit.u u"), ("public.*", "audit.u"), ("audit.*", "u"), ("u", "audit.u"), ("audit.u", "u")]
    {
        let gaps = db.bind(&format!("[datasets.t]\n[ignore]\n'{name}' = 'why'")).await.gaps().await.unwrap();
        assert_eq!(gaps.into_iter().map(|gap| gap.table).collect::<Vec<_>>().join(" "), expected, "{name}");
    }
}

#[test]
fn the_builder_writes_the_same_reasons_as_the_file() {
    let built = Policy::builder()
        .ignore("cache_*", "a")
        .dataset("t", DatasetBuilder::new().on_erasure(OnErasure::Keep).not_erased("b"))
        .dataset("u", DatasetBuilder::new().column_not_erased("ip", "c"));
    let written = "version = 1\nignore = { 'cache_*' = 'a' }
        datasets = { t = { on_erasure = 'keep', not_erased = 'b' }, u = { not_erased = { ip = 'c' } } }";
    assert_eq!(built.build().unwrap().hash(), Policy::from_toml(written).unwrap().hash());
}
