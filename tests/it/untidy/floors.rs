//! Floors and longer rules that a record misses only through untidiness.

use super::app::App;
use crate::db::Kind;

const SQL: &str = "CREATE TABLE p (id integer PRIMARY KEY, kind varchar(9));
    CREATE TABLE t (id integer PRIMARY KEY, p integer, kind varchar(9), at timestamp NULL);
    INSERT INTO p VALUES (1, 'tax'), (2, 'junk');
    INSERT INTO t VALUES (1, 1, 'tax', $OLD), (2, 2, 'Tax', $OLD), (3, 99, 'junk', $OLD), (4, NULL, 'junk', $OLD), (5, 2, 'junk', $OLD)";

fn policy(rule: &str) -> String {
    format!(
        "rules = [{{ id = 'r', dataset = 't', from = 'at', after = '30 days' }}, {{ id = 'long', dataset = 't', from = 'at', {rule} }}]
         datasets = {{ p = {{}}, t = {{ parent = {{ dataset = 'p', via = 'p' }} }} }}"
    )
}

async fn a_record_that_may_be_under_a_longer_rule_stays(kind: Kind) {
    for (rule, status, left) in [
        ("when.'parent.kind' = 'tax', keep_for = '50 years'", 1, "1 3"),
        ("when.'parent.kind' = 'tax', after = '50 years'", 0, "1 3"),
        ("when.kind = 'tax', after = '50 years'", 0, "1 2"),
        ("when.kind = 'tax', after = '1 day'", 0, ""),
        ("when.'parent.kind' = 'tax', keep_for = '1 day'", 0, ""),
    ] {
        let app = App::new(kind, SQL, &policy(rule)).await;
        let run = app.ask("run").ends(status);
        assert_eq!(run.text.contains("the parent that had it has been deleted"), status == 1, "{}", run.text);
        assert_eq!(app.db.ids("t").await, left, "{rule}");
    }
}
on_servers!(a_record_that_may_be_under_a_longer_rule_stays and sqlite);

#[tokio::test]
async fn what_is_no_time_does_not_show_that_a_time_is_set() {
    let unset =
        ["0", "''", "'NaT'", "'\\N'", "'1/1/0001 12:00:00 AM'", "'2038-01-19 03:14:07'", "'2099-12-31'"];
    for column in ["deleted_at bigint", "gone datetime"] {
        let name = column.split(' ').next().unwrap();
        let rows: String = unset.iter().map(|value| format!(", (NULL, $OLD, {value})")).collect();
        let sql = format!(
            "CREATE TABLE t (id integer PRIMARY KEY, at text, {column}); INSERT INTO t VALUES (NULL, $OLD, $OLD){rows}"
        );
        let policy = format!(
            "rules = [{{ id = 'r', dataset = 't', when.{name}.is_null = false, from = 'at', after = '1 day' }}]\n[datasets.t]"
        );
        let app = App::new(Kind::Rusqlite, &sql, &policy).await;
        assert_eq!(app.ask("run --json").ends(1).json["datasets"]["t"]["unreadable"], unset.len());
        assert_eq!(app.db.ids("t").await, "2 3 4 5 6 7 8");
    }
}

#[tokio::test]
async fn a_bound_that_is_no_time_of_the_column_deletes_nothing() {
    for (times, stored, bound) in [
        ("times.ends = 'unix_s'", "4070908800", "1767225600000"),
        ("", "'Dec 31, 2099'", "'Jan 1, 2026'"),
        ("", "'1/5/99'", "'12/24/26'"),
        ("", "'2099-1-5'", "'present'"),
        ("", "'4070908800'", "'expiry'"),
    ] {
        let sql = format!(
            "CREATE TABLE t (id integer PRIMARY KEY, at text, ends); INSERT INTO t VALUES (1, $OLD, {stored})"
        );
        let policy = format!(
            "rules = [{{ id = 'r', dataset = 't', when.ends.lt = {bound}, from = 'at', after = '1 day' }}]\n[datasets.t]\n{times}"
        );
        let app = App::new(Kind::Rusqlite, &sql, &policy).await;
        assert_ne!(app.ask("run").status, 0, "{stored}");
        assert_eq!(app.db.ids("t").await, "1", "{stored}");
    }
}
