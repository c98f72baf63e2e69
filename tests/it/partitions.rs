//! PostgreSQL's partitioned and inherited tables.

use retention_core::{Error, Key, NewHold, RunOptions, Scope};

use crate::db::{Db, Kind, POLICY, Session, actor, run, until};

/// Four months of 2024 and the present year, each with rows 1 and 2 in the same physical places.
async fn months(more: &str) -> Db {
    let month = |n: u32| {
        format!(
            "CREATE TABLE m{n} PARTITION OF t FOR VALUES FROM ('2024-0{n}-01') TO ('2024-0{}-01');",
            n + 1
        )
    };
    let rows = "INSERT INTO t SELECT m * 10 + i, make_timestamptz(2024, m, 9, 0, 0, 0), m FROM generate_series(1, 4) m, generate_series(1, 2) i;
                INSERT INTO t VALUES (51, $NEW, 5), (52, $OLD, 5)";
    let tables = format!(
        "CREATE TABLE t (id int, at timestamptz, who int, kind text, PRIMARY KEY (id, at)) PARTITION BY RANGE (at); {}
         CREATE TABLE rest PARTITION OF t FOR VALUES FROM ('2024-05-01') TO (MAXVALUE);",
        (1..=4).map(month).collect::<String>()
    );
    Db::new(Kind::Postgres, &format!("{tables} {rows}; {more}")).await
}

async fn partitions(db: &Db) -> String {
    db.app.list("SELECT relname FROM pg_class WHERE relispartition AND relkind = 'r' ORDER BY 1").await
}

on_postgres!(a_partition_is_dropped_only_if_nothing_in_it_must_stay);
async fn a_partition_is_dropped_only_if_nothing_in_it_must_stay() {
    let db = months(
        "UPDATE t SET kind = 'tax' WHERE id = 31;
         CREATE TABLE notes (id int, at timestamptz, FOREIGN KEY (id, at) REFERENCES t ON DELETE CASCADE);
         INSERT INTO notes SELECT id, at FROM t WHERE id = 41",
    )
    .await;
    let policy = POLICY
        .replace("}]", "}, { id = 'tax', dataset = 't', when.kind = 'tax', keep_for = 'forever' }]")
        + "subject = 'id'";
    db.hold(&policy, Scope::subjects(["21"])).await;
    let retention = db.bind(&policy).await;
    let plan = retention.plan().await.unwrap();
    let report = run(&retention, RunOptions::new()).await;
    assert_eq!((plan.datasets["t"].due, report.datasets["t"].disposed), (6, 6), "{report}");
    assert_eq!(
        (db.ids("t").await, partitions(&db).await),
        ("21 31 41 51".to_owned(), "m2 m3 m4 rest".to_owned())
    );
    let gone = retention.explain("t", Key::new(["12", "2024-01-09T00:00:00+09:00"])).await.unwrap();
    assert!(gone.to_string().contains("with the whole partition `public.m1`"), "{gone}");
}

on_postgres!(rows_go_in_batches_where_a_drop_is_unwanted_or_would_be_missed);
async fn rows_go_in_batches_where_a_drop_is_unwanted_or_would_be_missed() {
    let trigger = "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
                   CREATE TRIGGER g BEFORE DELETE ON m2 FOR EACH ROW EXECUTE FUNCTION f()";
    let child = "[datasets.c]\nparent = { dataset = 't', via = ['id', 'at'] }";
    let cases = [
        ("", "", "rest"),
        ("", "drop_partitions = false", "m1 m2 m3 m4 rest"),
        (trigger, "", "m1 m2 m3 m4 rest"),
        ("CREATE PUBLICATION p FOR TABLE t", "", "m1 m2 m3 m4 rest"),
        ("CREATE VIEW v AS SELECT * FROM m3", "", "m3 rest"),
        (
            "CREATE TABLE c (id int PRIMARY KEY, at timestamptz); INSERT INTO c SELECT id, at FROM t WHERE id = 22",
            child,
            "m2 rest",
        ),
    ];
    for (sql, dataset, left) in cases {
        let db = months(sql).await;
        assert_eq!(db.run(&format!("{POLICY}{dataset}")).await.datasets["t"].disposed, 9);
        assert_eq!(
            (db.ids("t").await, partitions(&db).await),
            ("51".to_owned(), left.to_owned()),
            "{sql} {dataset}"
        );
    }
}

on_postgres!(a_change_or_a_hold_that_comes_after_the_rows_were_judged_stops_the_drop);
async fn a_change_or_a_hold_that_comes_after_the_rows_were_judged_stops_the_drop() {
    let policy = format!("{POLICY}hold_flag = 'kind'\nsubject = 'id'");
    for flag in [true, false] {
        let db = months("").await;
        let retention = db.bind(&policy).await;
        retention.store().migrate().await.unwrap();
        // The run judges the rows unhindered, and then waits for the partition.
        db.app.execute("BEGIN; LOCK TABLE m1 IN ROW EXCLUSIVE MODE").await;
        let purge = tokio::spawn(async move { retention.run(&actor()).await.unwrap() });
        let watcher = Session::new(&db.url);
        let waiting = crate::pitfalls::waiting(&db);
        until(&watcher, &waiting, "1").await;
        if flag {
            db.app.execute("UPDATE t SET kind = 'yes' WHERE id = 11; COMMIT").await;
        } else {
            // The hold queues behind the drop of m1, and comes before that of m2.
            let counsel = db.bind(&policy).await;
            let place = tokio::spawn(async move {
                counsel.holds().place(&actor(), NewHold::subject("21", "case", "why")).await.unwrap()
            });
            until(&watcher, &waiting, "2").await;
            db.app.execute("COMMIT").await;
            assert_eq!(place.await.unwrap().covered, Some(1));
        }
        purge.await.unwrap();
        assert_eq!(db.ids("t").await, if flag { "11 51" } else { "21 51" });
    }
}

on_postgres!(partitions_that_the_application_may_still_write_to_are_never_dropped);
async fn partitions_that_the_application_may_still_write_to_are_never_dropped() {
    let layouts = [
        ("LIST (id)", "IN (1)"),
        ("RANGE (id)", "FROM (0) TO (100)"),
        ("RANGE (at)", "FROM ('2024-01-01') TO ('2025-02-01')"),
    ];
    for (by, values) in layouts {
        let tables = format!(
            "CREATE TABLE t (id int, at date, PRIMARY KEY (id, at)) PARTITION BY {by}; CREATE TABLE p PARTITION OF t FOR VALUES {values}"
        );
        let db = Db::new(Kind::Postgres, &format!("{tables}; CREATE TABLE d PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, $OLD), (500, '2020-01-01')")).await;
        assert_eq!(
            (db.run(POLICY).await.datasets["t"].disposed, partitions(&db).await),
            (2, "d p".to_owned()),
            "{by}"
        );
    }
}

on_postgres!(an_inherited_table_stands_for_all_of_its_rows);
async fn an_inherited_table_stands_for_all_of_its_rows() {
    let db = Db::new(
        Kind::Postgres,
        "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE heir (PRIMARY KEY (id)) INHERITS (t);
         CREATE TABLE notes (id int REFERENCES heir ON DELETE CASCADE);
         INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO heir VALUES (2, $NEW), (3, $OLD), (4, $OLD); INSERT INTO notes VALUES (4)",
    )
    .await;
    // Row 2 is due in one table and new in the other, and a delete by key would take both.
    let report = db.run(POLICY).await;
    assert_eq!(
        (report.datasets["t"].failed, report.datasets["t"].blocked, db.ids("t").await),
        (1, 1, "2 2 4".to_owned()),
        "{report}"
    );
    db.app.execute("CREATE TABLE other (id int PRIMARY KEY); ALTER TABLE heir INHERIT other").await;
    for overlapping in ["heir", "other"] {
        assert!(matches!(
            db.bind(&format!("{POLICY}[datasets.{overlapping}]")).await.check().await,
            Err(Error::Policy(_))
        ));
    }
}

on_postgres!(a_partition_is_not_dropped_past_an_approval);
async fn a_partition_is_not_dropped_past_an_approval() {
    let db = months("").await;
    let policy = POLICY.replace("}]", ", approval = 'a' }]") + "[approvals.a]\nstages = [{ role = 'r' }]";
    let report = db.bind(&policy).await.run(&actor()).await.unwrap();
    assert_eq!((report.datasets["t"].awaiting_approval, report.evidence), (9, None));
    assert_eq!(partitions(&db).await, "m1 m2 m3 m4 rest");
}
