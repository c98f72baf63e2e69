//! Copies of records that a database keeps outside their tables.

use serde_json::json;

use super::{answer, erase, succeed};
use crate::db::{Db, Kind};

const POLICY: &str = "rules = [{ id = 'r', dataset = 't', keep_for = '1 day', from = 'at' }]
    [datasets.t]\nsubject = 'id'\non_erasure = 'delete'\n";
const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, at date, name varchar(40));
    INSERT INTO t VALUES (1, $OLD, 'zebedee'), (2, $OLD, 'ann');";

/// Whether the word is anywhere in the database's files, once they have been compacted.
fn is_in_file(db: &Db, word: &str) -> bool {
    succeed(db, POLICY, "run --compact");
    let files = [db.url.clone(), format!("{}-wal", db.url)];
    let mut contents = files.iter().filter_map(|path| std::fs::read(path).ok());
    contents.any(|bytes| bytes.windows(word.len()).any(|some| some == word.as_bytes()))
}

#[tokio::test]
async fn a_search_index_that_triggers_keep_in_step_is_cleared() {
    let plain = "DELETE FROM search WHERE rowid = old.id";
    let command = "INSERT INTO search (search, rowid, name) VALUES ('delete', old.id, old.name)";
    for (module, removal) in [
        ("fts5(name)", plain),
        ("fts5(name, content = 't', content_rowid = 'id')", command),
        ("fts5(name, content = '')", command),
        ("fts5(name, content = '', contentless_delete = 1)", plain),
        ("fts4(name)", plain),
        ("fts4(name, content=\"t\")", plain),
        ("fts3(name)", plain),
    ] {
        let sql = format!(
            "{TABLE} CREATE VIRTUAL TABLE search USING {module}; INSERT INTO search (rowid, name) SELECT id, name FROM t;
             CREATE TRIGGER g BEFORE DELETE ON t BEGIN {removal}; END"
        );
        let db = Db::new(Kind::Rusqlite, &sql).await;
        assert!(succeed(&db, POLICY, "check").contains("`search` (a search index)"), "{module}");
        let erasure = &erase(&db, POLICY, "1")["erasure"];
        assert_eq!(erasure["copies_cleared"], json!({ "search": "search_index" }), "{module}: {erasure}");
        assert!(!is_in_file(&db, "zebedee"), "{module}");
        assert_eq!(db.app.list("SELECT rowid FROM search WHERE search MATCH 'ann'").await, "2");
        assert!(!succeed(&db, POLICY, "subject confirmation S1").contains("Copies"));
    }
}

#[tokio::test]
async fn a_search_index_that_nothing_keeps_in_step_is_named() {
    let anonymize = POLICY.replace("'delete'", "'anonymize'\nanonymize.name = 'null'");
    let on_delete = "CREATE TRIGGER g AFTER DELETE ON t BEGIN DELETE FROM search WHERE rowid = old.id; END";
    let on_insert = "CREATE TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO search VALUES (new.name); END";
    for (module, trigger, policy) in [
        ("fts5(name)", "", POLICY),
        ("fts5(name)", on_insert, POLICY),
        ("fts5(name)", on_delete, &anonymize),
        ("fts5(name)", &on_delete.replace("BEGIN", "WHEN old.id > 5 BEGIN"), POLICY),
        ("fts5(name)", &on_delete.replace("AFTER DELETE", "AFTER UPDATE OF at"), &anonymize),
        ("fts4(name, content=t)", on_delete, POLICY),
        ("fts5(name, content = t)", "", POLICY),
        ("fts4(name)", "", POLICY),
    ] {
        let sql = format!(
            "{TABLE} CREATE VIRTUAL TABLE search USING {module}; INSERT INTO search (rowid, name) SELECT id, name FROM t; {trigger}"
        );
        let db = Db::new(Kind::Rusqlite, &sql).await;
        assert!(succeed(&db, policy, "check").contains("give their table triggers"), "{module}");
        let request = erase(&db, policy, "1");
        assert_eq!(request["erasure"]["copies_remaining"], json!({ "search": "search_index" }), "{request}");
        assert!(request["report"]["warnings"].to_string().contains("`search`"), "{request}");
        assert!(succeed(&db, policy, "subject confirmation S1").contains("search (a search index)"));
        assert!(succeed(&db, policy, "subject show S1").contains("may remain in search"));
    }
}

#[tokio::test]
async fn the_search_index_of_another_table_is_not_named() {
    let sql = format!(
        "{TABLE} CREATE TABLE help (id integer PRIMARY KEY, body); CREATE VIRTUAL TABLE search USING fts5(body, content = help);
         CREATE VIRTUAL TABLE words USING fts5vocab(search, row)"
    );
    let db = Db::new(Kind::Rusqlite, &sql).await;
    assert!(!succeed(&db, POLICY, "check").contains("can keep copies"));
    assert_eq!(erase(&db, POLICY, "1")["erasure"].get("copies_remaining"), None);
}

#[tokio::test]
async fn compacting_does_not_renumber_the_rows_under_a_search_index() {
    let sql = format!(
        "{TABLE} CREATE TABLE help (body); INSERT INTO help (rowid, body) VALUES (5, 'five');
         CREATE VIRTUAL TABLE search USING fts5(body, content = help); INSERT INTO search (search) VALUES ('rebuild')"
    );
    let db = Db::new(Kind::Rusqlite, &sql).await;
    assert!(
        answer(&db, POLICY, "run --compact")["space_error"]
            .to_string()
            .contains("renumber the rows of `help`")
    );
    assert_eq!(db.app.list("SELECT body FROM search('five')").await, "five");
}

#[tokio::test]
async fn an_erasure_clears_the_samples_of_sqlite() {
    let db = Db::new(Kind::Rusqlite, &format!("{TABLE} CREATE INDEX i ON t (name); ANALYZE")).await;
    assert_eq!(db.app.list("SELECT count(*) FROM sqlite_stat4 WHERE instr(sample, 'zebedee')").await, "1");
    assert!(succeed(&db, POLICY, "check").contains("`sqlite_stat4`"));
    assert_eq!(erase(&db, POLICY, "1")["erasure"]["copies_cleared"], json!({ "sqlite_stat4": "statistics" }));
    assert!(!is_in_file(&db, "zebedee"));
}

on_postgres!(a_materialised_view_and_a_partial_publication_are_named);
async fn a_materialised_view_and_a_partial_publication_are_named() {
    let sql = format!(
        "{TABLE} CREATE VIEW v AS SELECT name FROM t; CREATE MATERIALIZED VIEW names AS SELECT * FROM v;
         CREATE MATERIALIZED VIEW unfilled AS SELECT * FROM t WITH NO DATA; CREATE MATERIALIZED VIEW unrelated AS SELECT 1;
         CREATE PUBLICATION warehouse FOR TABLE t WITH (publish = 'insert'); CREATE PUBLICATION whole FOR TABLE t"
    );
    let db = Db::new(Kind::Postgres, &sql).await;
    assert!(succeed(&db, POLICY, "check").contains("REFRESH MATERIALIZED VIEW names"));
    assert_eq!(
        erase(&db, POLICY, "1")["erasure"]["copies_remaining"],
        json!({ "names": "materialized_view", "warehouse": "publication" })
    );
    assert!(succeed(&db, POLICY, "subject confirmation S1").contains("names (a materialised view)"));
}

on_postgres!(an_erasure_renews_the_samples_of_postgres_if_it_can);
async fn an_erasure_renews_the_samples_of_postgres_if_it_can() {
    const SAMPLED: &str =
        "SELECT count(*) FROM pg_stats WHERE tablename = 't' AND histogram_bounds::text LIKE '%zebedee%'";
    for (is_owner, others_stay) in [(true, true), (false, true), (true, false)] {
        let mut db = Db::new(Kind::Postgres, &format!("{TABLE} ANALYZE t")).await;
        assert_eq!(db.app.list(SAMPLED).await, "1");
        if !is_owner {
            let role = &db.name;
            let grants =
                format!("GRANT ALL ON SCHEMA public TO {role}; GRANT SELECT, UPDATE, DELETE ON t TO {role}");
            db.app.execute(&format!("CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; {grants}")).await;
            db.url = crate::db::relocated(&db.url, role, Some((role, "hunter2")));
        }
        if !others_stay {
            db.app.execute("DELETE FROM t WHERE id = 2").await;
        }
        assert!(!succeed(&db, POLICY, "check").contains("can keep copies"));
        let (field, left) =
            if is_owner && others_stay { ("copies_cleared", "0") } else { ("copies_remaining", "1") };
        let erasure = &erase(&db, POLICY, "1")["erasure"];
        assert_eq!(erasure[field], json!({ "pg_statistic": "statistics" }), "{erasure}");
        assert_eq!(db.app.list(SAMPLED).await, left);
    }
}

on_mysql!(an_erasure_renews_histograms_and_names_a_full_text_index);
async fn an_erasure_renews_histograms_and_names_a_full_text_index() {
    let db = Db::new(Kind::MySql, &format!("{TABLE} CREATE FULLTEXT INDEX words ON t (name)")).await;
    let name = &db.name;
    let (place, analyze, sampled) = if db.is_mariadb().await {
        db.admin().execute(&format!("GRANT SELECT ON mysql.column_stats TO {name}")).await;
        let sampled = format!(
            "SELECT count(*) FROM mysql.column_stats WHERE db_name = '{name}' AND max_value = 'zebedee'"
        );
        ("mysql.column_stats", "PERSISTENT FOR ALL", sampled)
    } else {
        let sampled = format!(
            "SELECT count(*) FROM information_schema.column_statistics
             WHERE schema_name = '{name}' AND instr(CAST(histogram AS CHAR), to_base64('zebedee'))"
        );
        ("information_schema.column_statistics", "UPDATE HISTOGRAM ON name", sampled)
    };
    db.app.execute(&format!("ANALYZE TABLE t {analyze}")).await;
    assert_eq!(db.admin().list(&sampled).await, "1");
    let checked = succeed(&db, POLICY, "check");
    assert!(checked.contains(place) && checked.contains("OPTIMIZE TABLE t"), "{checked}");
    let erasure = &erase(&db, POLICY, "1")["erasure"];
    assert_eq!(erasure["copies_cleared"], json!({ place: "statistics" }), "{erasure}");
    assert_eq!(erasure["copies_remaining"], json!({ "t.words": "search_index" }));
    assert_eq!(db.admin().list(&sampled).await, "0");
}

on_all_servers!(a_table_that_a_trigger_copies_to_is_named_unless_it_is_a_dataset and sqlite);
async fn a_table_that_a_trigger_copies_to_is_named_unless_it_is_a_dataset(kind: Kind) {
    let copy = "INSERT INTO history VALUES (NEW.id, NEW.name)";
    let trigger = match kind {
        Kind::MySql => format!("CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW {copy}"),
        Kind::Postgres | Kind::PgBouncer => format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {copy}; RETURN NULL; END';
             CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()"
        ),
        Kind::Rusqlite | Kind::SqlxSqlite => format!("CREATE TRIGGER g AFTER INSERT ON t BEGIN {copy}; END"),
    };
    let db = Db::new(kind, &format!("{TABLE} CREATE TABLE history (id int PRIMARY KEY, name text)")).await;
    if kind == Kind::MySql { db.admin() } else { db.app.clone() }.execute(&trigger).await;
    let covered = format!("{POLICY}[datasets.history]\nsubject = 'id'\non_erasure = 'delete'");
    assert!(!succeed(&db, &covered, "check").contains("can keep copies"));
    assert!(succeed(&db, POLICY, "check").contains("history` (a table that a trigger fills)"));
    let erasure = &erase(&db, POLICY, "1")["erasure"];
    assert_eq!(erasure["copies_remaining"], json!({ kind.pick("public.history", "history"): "table" }));
}

on_postgres!(a_copy_that_a_trigger_or_a_rule_makes_indirectly_is_named);
async fn a_copy_that_a_trigger_or_a_rule_makes_indirectly_is_named() {
    let trigger = |body: &str| {
        format!(
            "CREATE FUNCTION note(name text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN INSERT INTO h VALUES (name); END $$;
             CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NULL; END $$;
             CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()"
        )
    };
    for (sql, place) in [
        (trigger("PERFORM note(new.name)"), "h"),
        (
            trigger("EXECUTE format('insert into %I values ($1)', 'h') USING new.name"),
            "whatever the triggers of t write to",
        ),
        ("CREATE RULE r AS ON INSERT TO t DO ALSO INSERT INTO h VALUES (new.name)".to_owned(), "h"),
        ("ANALYZE t; ALTER TABLE t ALTER name SET STATISTICS 0".to_owned(), "pg_statistic"),
    ] {
        let db = Db::new(Kind::Postgres, &format!("{TABLE} CREATE TABLE h (name text); {sql}")).await;
        let remaining = &erase(&db, POLICY, "1")["erasure"]["copies_remaining"];
        assert!(
            remaining.get(place).or(remaining.get(format!("public.{place}"))).is_some(),
            "{sql}: {remaining}"
        );
    }
}
