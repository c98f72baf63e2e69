//! Rules that read other rows, and periods and counts that come from the data.

use retention_core::RunOptions;

use super::{cook, recipe, run, sql};
use crate::db::{Db, Kind};
use crate::untidy::app::App;

const TAGS: &str =
    "CREATE TABLE tags (id ID, created_at TIME); CREATE TABLE post_tags (post_id INT, tag_id BIGINT);
    INSERT INTO tags VALUES (1, ago(9)), (2, ago(9)), (3, ago(2)), (4, ago(9));
    INSERT INTO post_tags VALUES (1, 2), (2, 2), (3, NULL)";

on_servers!(a_row_that_nothing_refers_to_goes and sqlite);
async fn a_row_that_nothing_refers_to_goes(kind: Kind) {
    let app = cook(kind, "Rows that nothing refers to", TAGS).await;
    app.ask("check").says("CREATE INDEX").says("post_tags");
    app.hold("--dataset tags --key 4");
    run(&app, 0);
    assert_eq!(app.db.ids("tags").await, "2 3 4");
    app.ok("explain tags 3").says("rule `unused-tags` makes it due");
}

on_servers!(a_date_in_a_child_starts_the_period_of_its_parent and sqlite);
async fn a_date_in_a_child_starts_the_period_of_its_parent(kind: Kind) {
    let schema = "CREATE TABLE accounts (id ID);
        CREATE TABLE users (id ID, account_id BIGINT UNIQUE, invited_at TIME, confirmed_at TIME, FOREIGN KEY (account_id) REFERENCES accounts (id));
        INSERT INTO accounts VALUES (1), (2), (3), (4);
        INSERT INTO users VALUES (11, 1, ago(9), NULL), (12, 2, ago(9), ago(8)), (13, 3, ago(2), NULL)";
    let app = cook(kind, "A date in another table", schema).await;
    run(&app, 0);
    assert_eq!(app.db.ids("accounts").await, "2 3 4");
    assert_eq!(app.db.ids("users").await, "12 13");

    let app = cook(kind, "A date in another table", &schema.replace(" UNIQUE", "")).await;
    app.ask("run").ends(2).says("unique");
}

const LOGINS: &str = "CREATE TABLE users (id ID, created_at TIME); CREATE TABLE logins (user_id BIGINT, at TIME, outcome VARCHAR(9));
    CREATE INDEX by_user ON logins (user_id);
    INSERT INTO users VALUES (1, ago(900)), (2, ago(900)), (3, ago(900)), (4, ago(9)), (5, ago(900)), (6, NULL);
    INSERT INTO logins VALUES (2, ago(800), 'ok'), (2, ago(5), 'ok'), (2, NULL, 'ok'), (3, ago(800), 'ok'), (3, ago(5), 'failed')";

on_servers!(the_last_activity_is_the_latest_of_every_linked_row and sqlite);
async fn the_last_activity_is_the_latest_of_every_linked_row(kind: Kind) {
    let app = cook(kind, "Inactive users", LOGINS).await;
    // A login in another spelling may be one that counts, so its user stays.
    app.execute(&sql(kind, "INSERT INTO logins VALUES (5, ago(5), 'OK')")).await;
    run(&app, 0);
    assert_eq!(app.db.ids("users").await, "2 4 5 6");
}

#[tokio::test]
async fn one_unreadable_time_among_the_linked_rows_keeps_the_record() {
    for time in ["'last week'", "'1970-01-01'", "17"] {
        let app = cook(Kind::Rusqlite, "Inactive users", LOGINS).await;
        app.execute(&format!("INSERT INTO logins VALUES (3, {time}, 'ok')")).await;
        run(&app, 1);
        assert_eq!(app.db.ids("users").await, "2 3 4 6", "{time}");
    }
}

on_servers!(each_person_sets_the_age_of_their_own_posts and sqlite);
async fn each_person_sets_the_age_of_their_own_posts(kind: Kind) {
    let schema = "CREATE TABLE posts (id ID, author_id INT, created_at TIME);
        CREATE TABLE cleanup_settings (user_id INT NOT NULL PRIMARY KEY, keep_days INT);
        CREATE TABLE pins (post_id BIGINT); CREATE TABLE likes (post_id BIGINT, user_id INT);
        INSERT INTO cleanup_settings VALUES (1, 10), (2, 100), (3, 0), (4, NULL), (6, -5);
        INSERT INTO posts VALUES (1, 1, ago(50)), (2, 1, ago(5)), (3, 1, ago(50)), (4, 1, ago(50)), (5, 1, ago(50)),
            (6, 2, ago(50)), (7, 2, ago(150)), (8, 3, ago(900)), (9, 4, ago(900)), (10, 5, ago(900)), (11, 6, ago(900)), (12, NULL, ago(900));
        INSERT INTO pins VALUES (3); INSERT INTO likes VALUES (4, 1), (5, 2)";
    let app = cook(kind, "A period that each person chooses", schema).await;
    run(&app, 1);
    assert_eq!(app.db.ids("posts").await, "2 3 4 6 8 9 10 11 12");
    assert_eq!(app.ask("plan --json").json["datasets"]["posts"]["unreadable"], 1);
}

const ROOMS: &str = "CREATE TABLE messages (id ID, room_id VARCHAR(9), sent_at TIME);
    CREATE TABLE room_settings (room_id VARCHAR(9) NOT NULL PRIMARY KEY, lifetime_ms BIGINT);
    INSERT INTO room_settings VALUES ('short', 5), ('week', 604800000), ('long', 9000000000000000000);
    INSERT INTO messages VALUES (1, 'short', ago(0)), (2, 'short', ago(2)), (3, 'week', ago(6)), (4, 'week', ago(8)),
        (5, 'long', ago(360)), (6, 'long', ago(370)), (7, 'other', ago(89)), (8, 'other', ago(91))";

on_servers!(a_period_from_the_data_stays_within_its_limits and sqlite);
async fn a_period_from_the_data_stays_within_its_limits(kind: Kind) {
    let app = cook(kind, "A period within limits", ROOMS).await;
    run(&app, 0);
    assert_eq!(app.db.ids("messages").await, "1 3 5 7");
}

#[tokio::test]
async fn a_locked_minimum_cannot_be_weakened_through_data() {
    let policy = |period: &str| {
        format!(
            "[datasets.messages.links]\nroom = {{ table = 'room_settings', on = {{ room_id = 'room_id' }} }}
            [[rules]]\nid = 'r'\ndataset = 'messages'\nfrom = 'sent_at'\nafter = 'immediately'\nlocked = true
            keep_for = {{ column = 'room.lifetime_ms', unit = 'milliseconds'{period} }}"
        )
    };
    let mut app = App::new(Kind::Rusqlite, &sql(Kind::Rusqlite, ROOMS), &policy("")).await;
    app.ask("run").ends(2).says("`min`");
    app.policy = policy(", min = '30 days'");
    run(&app, 0);
    assert_eq!(app.db.ids("messages").await, "1 2 3 4 5 6 7 8");
    app.execute("UPDATE room_settings SET lifetime_ms = 1").await;
    run(&app, 0);
    assert_eq!(app.db.ids("messages").await, "1 2 3 4 7 8");
    for weaker in [policy(", min = '3 days'"), policy(", min = '30 days', default = '1 day'")] {
        app.policy = weaker;
        app.ask("run").ends(2).says("locked");
    }
}

on_servers!(each_group_says_how_many_of_its_records_are_kept and sqlite);
async fn each_group_says_how_many_of_its_records_are_kept(kind: Kind) {
    let schema = "CREATE TABLE projects (id ID, keep_builds INT); CREATE TABLE builds (id ID, project_id BIGINT, finished_at TIME);
        INSERT INTO projects VALUES (1, 1), (2, 3), (3, NULL);
        INSERT INTO builds VALUES (11, 1, ago(3)), (12, 1, ago(2)), (21, 2, ago(4)), (22, 2, ago(3)), (23, 2, ago(2)), (24, 2, ago(1)),
            (31, 3, ago(3)), (32, 3, ago(2)), (33, 3, ago(1))";
    let app = cook(kind, "A count that each project chooses", schema).await;
    run(&app, 0);
    assert_eq!(app.db.ids("builds").await, "12 22 23 24 32 33");
}

on_servers!(any_one_of_several_conditions_is_enough and sqlite);
async fn any_one_of_several_conditions_is_enough(kind: Kind) {
    let schema = "CREATE TABLE invitations (id ID, state VARCHAR(9), expires_at TIME, uses INT, most_uses INT);
        INSERT INTO invitations VALUES (1, 'revoked', NULL, 0, 1), (2, 'open', ago(1), 0, 1), (3, 'open', ago(-1), 10, 9),
            (4, 'open', ago(-1), 9, 10), (5, NULL, NULL, 3, NULL), (6, 'open', ago(-1), 2, 2)";
    let app = cook(kind, "Any of several conditions", schema).await;
    run(&app, 0);
    assert_eq!(app.db.ids("invitations").await, "4 5");
}

on_servers!(a_linked_row_that_is_added_during_a_run_keeps_the_record and sqlite);
async fn a_linked_row_that_is_added_during_a_run_keeps_the_record(kind: Kind) {
    let mut app = cook(kind, "Inactive users", LOGINS).await;
    // The first batch's deletion logs user 5 in, after the scan has found that user due.
    let login = sql(kind, "INSERT INTO logins VALUES (5, ago(0), 'ok')");
    let trigger = "CREATE TRIGGER login AFTER DELETE ON users FOR EACH ROW";
    let function = format!(
        "CREATE FUNCTION login() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {login}; RETURN NULL; END $$"
    );
    match kind {
        Kind::Postgres => app.execute(&format!("{function}; {trigger} EXECUTE FUNCTION login()")).await,
        Kind::MySql => app.db.admin().execute(&format!("{trigger} {login}")).await,
        _ => app.execute(&format!("{trigger} BEGIN {login}; END")).await,
    }
    app.policy = format!("[datasets.users]\nside_effects = ['logins']\n{}", app.policy);
    app.ok("run --batch-size 1");
    assert_eq!(app.db.ids("users").await, "2 4 5 6");
}

#[tokio::test]
async fn the_schedule_and_a_comparison_of_policies_follow_links() {
    let mut app = cook(Kind::Rusqlite, "A period within limits", ROOMS).await;
    app.ok("schedule --out -").says("room.lifetime_ms").says("1 year");
    std::fs::write(app.path("old.toml"), format!("version = 1\n{}", app.policy)).unwrap();
    app.policy = app.policy.replace("max = \"1 year\"", "max = \"100 days\"");
    let compared = app.ask("plan --against old.toml --json");
    assert_eq!(
        compared.json["comparison"]["datasets"]["messages"]["delete"]["due_at_once"], 1,
        "{}",
        compared.text
    );
}

on_servers!(no_linked_row_is_missed_among_very_many and sqlite);
async fn no_linked_row_is_missed_among_very_many(kind: Kind) {
    for key in ["n INT", "n INT UNIQUE", "n INT NOT NULL PRIMARY KEY"] {
        let (tables, _) = LOGINS.split_once("INSERT INTO logins").unwrap();
        let tables = tables.trim_end().replacen("logins (", &format!("logins ({key}, "), 1);
        let app = cook(kind, "Inactive users", &tables).await;
        let last = if key.contains("NOT NULL") { "30000" } else { "NULL" };
        let logins = format!(
            "INSERT INTO logins SELECT i, 2, ago(800), 'ok' FROM {}; INSERT INTO logins VALUES ({last}, 2, ago(1), 'ok'), (0, 5, ago(1), 'ok')",
            app.db.numbers(21_000)
        );
        app.execute(&sql(kind, &logins)).await;
        app.ok("run");
        assert_eq!(app.db.ids("users").await, "2 4 5 6", "{key}");
    }
}

on_servers!(a_run_waits_for_a_linked_row_that_is_being_added_or_changed);
async fn a_run_waits_for_a_linked_row_that_is_being_added_or_changed(kind: Kind) {
    let schema = "CREATE TABLE users (id ID, created_at TIME);
        CREATE TABLE logins (id ID, user_id BIGINT, at TIME, outcome VARCHAR(9), FOREIGN KEY (user_id) REFERENCES users (id));
        INSERT INTO users VALUES (1, ago(9000)), (2, ago(9000)); INSERT INTO logins VALUES (1, 2, ago(8000), 'ok')";
    let policy = format!(
        "[datasets.logins]\nparent = {{ dataset = 'users', via = 'user_id' }}\n{}",
        recipe("Inactive users")
    );
    for change in ["INSERT INTO logins VALUES (2, 2, $NEW, 'ok')", "UPDATE logins SET at = $NEW"] {
        let db = Db::new(kind, &sql(kind, schema)).await;
        let retention = db.bind(&policy).await;
        db.app.execute(&format!("BEGIN; {change}")).await;
        let commit = async {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            db.app.execute("COMMIT").await;
        };
        tokio::join!(crate::db::run(&retention, RunOptions::new()), commit);
        assert_eq!(db.ids("users").await, "2", "{change}");
    }
}

on_servers!(a_plan_foresees_that_the_linked_rows_of_a_table_with_no_key_will_go and sqlite);
async fn a_plan_foresees_that_the_linked_rows_of_a_table_with_no_key_will_go(kind: Kind) {
    let mut app = cook(kind, "Rows that nothing refers to", TAGS).await;
    app.execute("INSERT INTO post_tags VALUES (1, 2), (9, 4)").await;
    app.policy += "[[rules]]\nid = 'old'\ndataset = 'post_tags'\nwhen.post_id.lt = 5\nafter = 'immediately'\n[datasets.post_tags]";
    run(&app, 0);
    assert_eq!(app.db.ids("tags").await, "3 4");
}

#[tokio::test]
async fn explain_says_when_time_will_take_a_row_out_of_a_link() {
    let mut app = cook(Kind::Rusqlite, "Rows that nothing refers to", TAGS).await;
    app.execute("ALTER TABLE post_tags ADD until TEXT DEFAULT '2130-01-01 10:00:00'").await;
    app.policy = app.policy.replace("\"tag_id\" }", "\"tag_id\" }, when.until.gt = 'now'");
    app.ok("explain tags 2").says("next changes at 2130-01-01T10:00:00Z");
}

on_servers!(a_link_finds_a_value_that_the_other_table_stores_in_another_form and sqlite);
async fn a_link_finds_a_value_that_the_other_table_stores_in_another_form(kind: Kind) {
    const UUID: &str = "'0f8fad5b-d9cb-469f-a165-70867728950e'";
    const DIGITS: &str = "'0F8FAD5BD9CB469FA16570867728950E'";
    let bytes = format!("x{DIGITS}");
    let cases = match kind {
        Kind::Postgres => vec![
            ("UUID", UUID, "TEXT", DIGITS),
            ("TEXT", DIGITS, "UUID", UUID),
            ("BYTEA", "'ab'", "TEXT", "'ab'"),
        ],
        Kind::MySql => vec![
            ("UUID", UUID, "CHAR(32)", DIGITS),
            ("BINARY(16)", &bytes, "CHAR(36)", UUID),
            ("CHAR(36)", UUID, "BINARY(16)", &bytes),
            ("VARBINARY(9)", "'ab'", "VARCHAR(9)", "'ab'"),
            ("VARCHAR(9)", "'Lee'", "VARCHAR(9) COLLATE utf8mb4_bin", "'lee'"),
        ],
        _ => vec![
            ("TEXT COLLATE NOCASE", "'Lee'", "TEXT", "'lee'"),
            ("BLOB", "x'6162'", "TEXT", "'ab'"),
            ("INT", "7", "TEXT", "'7'"),
        ],
    };
    for (our_type, ours, their_type, theirs) in cases {
        let other = if our_type.contains("UUID") { "'00000000-0000-4000-8000-000000000000'" } else { "'9'" };
        let schema = format!(
            "CREATE TABLE tags (id ID, name {our_type}, created_at TIME); CREATE TABLE post_tags (tag_id {their_type});
            INSERT INTO tags VALUES (1, {ours}, ago(9)), (2, {other}, ago(9)); INSERT INTO post_tags VALUES ({theirs}), (NULL)"
        );
        let mut app = cook(kind, "Rows that nothing refers to", &schema).await;
        app.policy = app.policy.replace("{ id = \"tag_id\" }", "{ name = \"tag_id\" }");
        run(&app, 0);
        assert_eq!(app.db.ids("tags").await, "1", "{our_type} to {their_type}");
    }
}
