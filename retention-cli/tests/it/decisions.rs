use std::process::Stdio;

use crate::support::{POLICY, Project};

const DUAL: &str = "approval = 'dual'
[roles]
legal = ['counsel']
admin = ['admin-1', 'admin-2']
compliance = ['officer']
[approvals.dual]
stages = [{ role = 'legal' }, { role = 'admin', count = 2 }]
";

fn project() -> Project {
    let project = Project::new();
    project.write("retention.toml", format!("{POLICY}{DUAL}"));
    assert_eq!(project.json("run")["datasets"]["orders"]["awaiting_approval"], 3);
    project
}

#[test]
fn a_refused_step_names_its_cause_and_changes_nothing() {
    let project = project();
    project.json("hold place --subject 10 --until 2020-06-01 --case c --reason r --actor counsel");
    project.json(
        "exception request --dataset orders --key 2 --for 9_days --justification j --risk r --controls c",
    );
    project.json("exception grant X1 --actor officer");
    let before = project.bytes();
    for (command, kind) in [
        ("delete orders 1 --reason r", "held"),
        ("delete orders 2 --reason r", "floored"),
        ("delete orders 3 --reason r", "awaiting_approval"),
        ("approval request orders 3 --reason r", "awaiting_approval"),
        ("approval approve A1 --actor admin-1", "not_authorized"),
        ("approval approve A1", "same_person"),
        ("approval reject A1 --reason r", "not_authorized"),
        ("approval reopen A1 --reason r --actor counsel", "approval_state"),
        ("approval exclude A1 orders 4 --reason r --actor counsel", "not_found"),
        ("approval approve A2 --actor counsel", "not_found"),
        ("exception revoke X1 --reason r", "not_authorized"),
        ("exception grant X1 --actor officer", "exception_state"),
        ("hold release H1 --reason r", "not_authorized"),
        ("policy disable --reason r", "not_authorized"),
        ("policy activate 1", "not_found"),
        ("event record closed --subject 10", "not_authorized"),
        ("event record closed --subject 10 --actor officer", "input"),
        ("certificate run 1", "input"),
    ] {
        let outcome = project.run(&format!("{command} --json"));
        assert_eq!(
            (outcome.status, &outcome.json()["error"]["kind"]),
            (2, &kind.into()),
            "{command}: {}",
            outcome.err
        );
        assert!(project.bytes() == before, "{command} changed the database");
    }
}

#[test]
fn decisions_from_several_processes_give_one_result() {
    let project = project();
    project.json("approval approve A1 --actor counsel");
    let start = |_| {
        project
            .command("approval approve A1 --actor admin-1")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    let children: Vec<_> = (0..6).map(start).collect();
    let mut statuses: Vec<_> =
        children.into_iter().map(|mut child| child.wait().unwrap().code().unwrap()).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [0, 2, 2, 2, 2, 2]);
    project.json("run");
    assert_eq!(project.orders(), "1,2,3,4");
    assert_eq!(project.json("approval approve A1 --actor admin-2")["state"], "approved");
    project.json("run");
    assert_eq!(
        (project.orders(), &project.json("approval list")[0]["state"]),
        ("4".to_owned(), &"executed".into())
    );
}

#[test]
fn a_stored_policy_needs_no_file() {
    let project = Project::new();
    assert_eq!(project.json("policy store --reason first")["id"], 1);
    project.json("policy activate 1");
    project.write("retention.toml", POLICY.replace("1 year", "900 years"));
    assert_eq!(
        project.json("plan --against stored")["comparison"]["datasets"]["lines"]["delete"]["later"],
        8
    );
    assert_eq!(project.run("run --json").json()["error"]["kind"], "not_active");
    std::fs::remove_file(project.path("retention.toml")).unwrap();
    project.json("run --stored");
    assert_eq!(
        (project.orders(), &project.json("policy status")["last_run"]["clean"]),
        ("4".to_owned(), &true.into())
    );
}

#[test]
#[cfg(unix)]
fn a_program_gets_each_notification_as_json() {
    let project = project();
    assert_eq!(project.run("notify --exec /bin/sh -c exit_3").status, 1);
    assert_eq!(project.run("notify --exec /bin/sh -c /bin/cat>>got").status, 0);
    let got: serde_json::Value =
        serde_json::from_slice(&std::fs::read(project.path("got")).unwrap()).unwrap();
    assert_eq!((&got["topic"]["kind"], &got["to"][0]), (&"approval_wanted".into(), &"counsel".into()));
    assert_eq!(project.json("notify"), serde_json::json!([]));
}

#[test]
fn a_named_file_is_never_passed_over_for_the_stored_policy() {
    let project = Project::new();
    let hash = project.json("policy store --reason first")["hash"].clone();
    project.json("policy activate 1");
    project.write("shown.toml", project.run("policy show").out);
    assert_eq!(project.json("plan --policy shown.toml")["policy"], hash);

    project.write("retention.toml", "garbage");
    let with_variable = |arguments| {
        crate::support::Outcome::of(project.command(arguments).env("RETENTION_STORED", "1")).status
    };
    assert_eq!(
        ["check", "check --policy retention.toml", "policy store --reason r"].map(with_variable),
        [0, 2, 2]
    );
    assert_eq!(project.run("--policy shown.toml check --stored").status, 2);
    assert_eq!(project.json("policy disable --reason urgent")["enabled"], false);
}
