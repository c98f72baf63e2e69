use serde_json::json;

use crate::support::{Outcome, POLICY, Project};

#[test]
fn reading_commands_write_nothing() {
    let project = Project::new();
    project.sql("CREATE INDEX by_time ON orders (at)");
    let before = project.bytes();
    for command in [
        "check",
        "plan",
        "explain orders 1",
        "explain lines 1 2 --as-of 2020-06-01",
        "hold list",
        "audit verify",
    ] {
        let outcome = project.run(command);
        assert!(
            outcome.status == 0 && !outcome.out.is_empty() && outcome.err.is_empty(),
            "{command}: {}",
            outcome.err
        );
    }
    assert!(project.bytes() == before);
}

#[test]
fn a_plan_is_a_table() {
    assert_eq!(
        Project::new().run("plan --as-of 2022-07-01").out,
        "Plan as of 2022-07-01T00:00:00Z

dataset  due  held  blocked  unreadable  actions
lines      4     0        0           0  delete 4
orders     2     0        0           0  delete 2
"
    );
}

#[test]
fn plan_and_run_print_the_promised_fields() {
    let project = Project::new();
    project.json("hold place --subject 20 --case c --reason r");
    for (command, disposed) in [("plan", 0), ("run --batch-size 1", 2)] {
        let lines = &project.json(command)["datasets"]["lines"];
        let fields = ["due", "disposed", "held", "blocked", "awaiting_approval", "unreadable", "failed"];
        assert_eq!(fields.map(|field| lines[field].as_u64().unwrap()), [2, disposed, 4, 0, 0, 0, 0]);
    }
    assert_eq!(project.orders(), "2,3,4");
    let gone = project.json("explain lines 1 2");
    let kept = project.json("explain orders 2");
    assert_eq!((&gone["verdict"], &gone["evidence"][0]["event"]["rule"]), (&json!(null), &json!("orders")));
    assert_eq!(
        kept["verdict"]["decisions"][0]["reasons"][0],
        json!({ "kind": "held", "hold": "H1", "case": "c", "until": null })
    );
    assert_eq!(project.json("audit verify")["records"], 3);
}

#[test]
fn options_work_before_and_after_the_command() {
    let project = Project::new();
    std::fs::rename(project.path("retention.toml"), project.path("other.toml")).unwrap();
    let absolute = format!("sqlite://{}", project.path("app.db").display());
    for database in ["app.db", "sqlite:app.db", "sqlite://app.db?mode=rwc", &absolute] {
        let outcome = Outcome::of(
            project
                .command("--policy other.toml --json plan --database")
                .arg(database)
                .env_remove("RETENTION_DATABASE"),
        );
        assert_eq!(outcome.json()["datasets"]["orders"]["due"], 3, "{database}");
    }
    assert_eq!(
        Outcome::of(
            project
                .command("delete orders 4 --reason r --actor someone")
                .env("RETENTION_POLICY", "other.toml")
        )
        .status,
        0
    );
    assert_eq!(project.json("explain orders 4 --policy other.toml")["evidence"][0]["actor"], "someone");
    assert_eq!(project.json("audit verify")["valid"], true);
    let alone =
        Outcome::of(project.command("check --policy other.toml --json").env_remove("RETENTION_DATABASE"));
    assert_eq!((alone.status, &alone.json()["schema_checked"]), (0, &json!(false)));
}

#[test]
fn an_unreadable_record_gives_status_1_and_the_rest_go() {
    let project = Project::new();
    project.sql("UPDATE orders SET at = 'private-junk' WHERE id = 2");
    for command in ["plan", "run --verbose", "explain orders 2"] {
        let outcome = project.run(command);
        assert!(
            outcome.status == 1 && outcome.out.contains("`at` is unreadable"),
            "{command}: {}",
            outcome.out
        );
        assert!(!(outcome.out + &outcome.err).contains("private-junk"));
    }
    assert_eq!(project.orders(), "2,4");
}

#[test]
fn a_broken_trail_gives_status_1_and_names_the_entry() {
    let project = Project::new();
    project.json("run --batch-size 1");
    project.sql("DELETE FROM retention_audit WHERE seq = 4");
    let outcome = project.run("audit verify --json");
    assert_eq!((outcome.status, &outcome.json()["fault"]), (1, &json!({ "seq": 4, "kind": "missing" })));
    assert!(outcome.err.contains("audit entry 4 is missing"));
}

#[test]
fn a_key_file_once_used_is_needed_for_runs_but_not_for_holds() {
    let project = Project::new();
    project.write("retention.toml", POLICY.replace("dated_by", "personal_key = true\ndated_by"));
    project.json("delete orders 1 --reason r");
    project.write("key", "0123456789abcdef0123456789abcdef\n");
    project.json("run --key-file key");
    project.write("key", "0123456789abcdef0123456789abcdef");
    for order in ["1", "2"] {
        assert_eq!(
            project.json(&format!("explain orders {order} --key-file key"))["evidence"]
                .as_array()
                .unwrap()
                .len(),
            1
        );
    }
    for command in ["run --json", "explain orders 2 --json"] {
        assert_eq!(project.run(command).json()["error"]["kind"], "wrong_key");
    }
    project.json("hold place --all --case c --reason r");
}
