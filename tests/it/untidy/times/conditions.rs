//! Tests in a `when` on columns of times.

use retention_core::{NewException, Scope, Term, Test};

use super::{datetime, policy, run, said};
use crate::db::{Db, Kind, actor};

const BY_AGE: &str = "from = 'at', after = '30 days'";

async fn with_ends(kind: Kind, declared: &str, rows: &str) -> Db {
    let table = format!("CREATE TABLE t (id integer PRIMARY KEY, at {}, ends {declared})", datetime(kind));
    Db::new(kind, &format!("{table}; INSERT INTO t VALUES {rows}")).await
}

on_servers!(a_word_against_a_time_is_refused and sqlite);
async fn a_word_against_a_time_is_refused(kind: Kind) {
    for declared in [datetime(kind), "varchar(40)"] {
        let db = with_ends(kind, declared, "(1, $OLD, '2099-01-01 00:00:00')").await;
        for test in ["lt = 'today'", "le = 'soon'", "gt = '01/02/2025'", "lt = '2100-13-01'", "not = 'today'"]
        {
            let wrong = policy("", &[&format!("when.ends.{test}, {BY_AGE}")]);
            for command in ["check", "run"] {
                let (status, text) = said(&db, &wrong, command);
                assert!(
                    status == 2 && text.contains("is not a time, so `ends`"),
                    "{declared} {test}: {text}"
                );
            }
        }
        assert_eq!(db.ids("t").await, "1");
    }
}

on_servers!(a_time_among_words_is_not_compared_as_text and sqlite);
async fn a_time_among_words_is_not_compared_as_text(kind: Kind) {
    let db =
        with_ends(kind, "varchar(40)", "(1, $OLD, '2099-01-01'), (2, $OLD, 'apple'), (3, $OLD, 'zebra')")
            .await;
    assert_eq!(run(&db, &policy("", &[&format!("when.ends.lt = 'm', {BY_AGE}")]))["unreadable"], 1);
    assert_eq!(db.ids("t").await, "1 3");
}

#[tokio::test]
async fn a_word_that_a_column_of_times_has_can_be_named() {
    let db =
        with_ends(Kind::Rusqlite, "datetime", "(1, $OLD, 'never'), (2, $OLD, $OLD), (3, $OLD, '')").await;
    run(&db, &policy("", &[&format!("when.ends.not = ['never', ''], {BY_AGE}")]));
    assert_eq!(db.ids("t").await, "1 3");
}

on_servers!(a_rule_can_name_the_value_that_stands_for_no_date and sqlite);
async fn a_rule_can_name_the_value_that_stands_for_no_date(kind: Kind) {
    let zero = kind.pick("-infinity", "0000-00-00 00:00:00");
    for unset in [zero, "1900-01-01", "9999-12-31"] {
        let db = with_ends(kind, datetime(kind), &format!("(1, $OLD, '{unset}'), (2, $OLD, $OLD)")).await;
        let excluding = policy("", &[&format!("when.ends.not = '{unset}', {BY_AGE}")]);
        let counts = run(&db, &format!("time_zone = 'Asia/Tokyo'\n{excluding}"));
        assert_eq!((&counts["disposed"], &counts["unreadable"]), (&1.into(), &0.into()), "{unset}");
        let counts =
            run(&db, &policy("", &[&format!("when.ends = '{unset}', keep_for = 'forever'"), BY_AGE]));
        assert_eq!((&counts["floored"], db.ids("t").await.as_str()), (&1.into(), "1"), "{unset}");
    }
}

on_servers!(an_exception_that_compares_a_time_with_a_word_is_refused and sqlite);
async fn an_exception_that_compares_a_time_with_a_word_is_refused(kind: Kind) {
    let db = with_ends(kind, datetime(kind), "(1, $OLD, '2099-01-01 00:00:00')").await;
    let scope = Scope::dataset("t").when("ends", Test::Gt("now".into()));
    let new =
        NewException::new(scope, Term::Permanent("a contract".to_owned()), "why").assessed("low", "none");
    let refusal =
        db.bind(&policy("", &[BY_AGE])).await.exceptions().request(&actor(), new).await.unwrap_err();
    assert!(refusal.to_string().contains("`now` is not a time"), "{refusal}");
}
