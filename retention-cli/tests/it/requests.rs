use serde_json::json;

use crate::support::Project;

#[test]
fn a_subject_gets_an_export_once_verified() {
    let project = Project::new();
    project.json("subject open --kind access --subject 20 --received 2020-01-01");
    assert_eq!(project.run("subject list --overdue").status, 1);
    let early = project.run("subject fulfil S1 --out out --json");
    assert_eq!(
        (early.status, &early.json()["error"]["kind"], project.path("out").exists()),
        (2, &json!("subject_state"), false)
    );
    project.json("subject verify S1 --method passport");
    std::fs::create_dir(project.path("taken")).unwrap();
    assert_eq!(
        (project.run("subject fulfil S1 --out taken").status, project.path("taken").exists()),
        (2, true)
    );
    assert_eq!(
        project.json("subject fulfil S1 --out out")["export"]["records"],
        json!({ "lines": 4, "orders": 2 })
    );
    assert!(project.run("subject show S1").out.contains("verified by tester: passport"));
    assert_eq!(project.run("subject list --overdue").status, 0);
}

#[test]
fn a_legal_request_goes_from_intake_to_a_report() {
    let project = Project::new();
    assert_eq!(
        project.run("legal open --kind court-order --authority court --reference 7 --subject 20").status,
        2
    );
    project.json("legal open --kind warrant --authority a\u{1b}[2Jcourt --reference 7 --subject 20");
    project.json("legal validate L1 --basis statute");
    for wrong in ["--subject 10", "--dataset orders=id"] {
        assert_eq!(project.run(&format!("legal review L1 --dataset orders {wrong}")).status, 2);
    }
    project.json("legal review L1 --dataset orders=id,status --until 2021-06-30");
    project.json("legal collect L1 --out out");
    assert_eq!(
        std::fs::read_to_string(project.path("out/records/orders.json")).unwrap(),
        "[\n{\"id\": 2, \"status\": \"a=b\"}\n]\n"
    );
    assert_eq!(project.run("legal list --overdue").status, 1);
    project.json("legal transfer L1 --to clerk --method courier");
    assert_eq!(project.json("legal close L1")["steps"].as_array().unwrap().len(), 6);
    for command in ["legal report L1", "legal show L1"] {
        let shown = project.run(command).out;
        assert!(shown.contains("clerk") && !shown.contains('\u{1b}'), "{shown}");
    }

    assert_eq!(
        project.json("legal open --kind preservation --authority police --reference 8 --subject 20")["hold"],
        "H1"
    );
    project.json("legal renew L2");
    assert_eq!(project.json("run")["datasets"]["orders"]["held"], 2);
}

fn erasing(project: &Project, more: &str) {
    let policy = std::fs::read_to_string(project.path("retention.toml")).unwrap();
    project
        .write("retention.toml", policy.replace("[datasets.orders]", &format!("[datasets.orders]\n{more}")));
}

#[test]
fn a_subject_is_erased_confirmed_and_erased_again_after_a_restore() {
    let project = Project::new();
    let backup = project.bytes();
    let before = project.orders();
    project.json("subject open --kind erasure --subject 20");
    project.json("subject verify S1 --method passport");
    assert!(project.run("subject fulfil S1").err.contains("on_erasure"));
    erasing(&project, "on_erasure = 'delete'");
    std::fs::create_dir(project.path("taken")).unwrap();
    assert_eq!((project.run("subject fulfil S1 --out taken").status, project.orders()), (2, before.clone()));
    let done = project.json("subject fulfil S1 --out out --compact");
    assert_eq!(
        (&done["state"], &done["subject"], &done["report"]["datasets"]["lines"]["disposed"]),
        (&json!("fulfilled"), &json!(null), &json!(4))
    );
    let letter = project.run("subject confirmation S1").out;
    assert!(
        letter.contains("orders: 2 records deleted")
            && letter == std::fs::read_to_string(project.path("out/confirmation.txt")).unwrap()
    );

    let after = project.orders();
    project.json("audit keygen key");
    project.json("audit export --signing-key key --out trail");
    project.write("app.db", backup);
    assert_eq!(
        project.json("subject replay trail --signing-key key --dry-run")["replayed"][0]["subject"],
        "20"
    );
    assert_eq!(project.orders(), before);
    project.json("subject replay trail --signing-key key");
    assert_eq!(project.orders(), after);
}

#[test]
fn a_correction_is_entered_reviewed_and_ended() {
    let project = Project::new();
    erasing(&project, "sensitive = ['status']");
    project.json("subject open --kind correction --subject 20");
    assert_eq!(project.run("subject correct S1 orders 2 --set status=x --evidence letter").status, 2);
    project.json("subject verify S1 --method passport");
    project.json("subject correct S1 orders 2 --set status=x=y --evidence letter");
    assert!(project.run("subject show S1").out.contains("1, waiting for review: orders 2: status = \"x=y\""));
    assert_eq!((project.run("subject approve S1 1").status, project.run("subject fulfil S1").status), (2, 2));
    project.json("subject approve S1 1 --actor other");
    assert_eq!(project.json("subject fulfil S1")["state"], "fulfilled");
    assert!(project.run("explain orders 2").out.contains("`status` corrected at"));
}
