use crate::support::{Outcome, POLICY, Project};

#[test]
fn each_scope_keeps_its_orders() {
    let cases = [
        ("--all", "1,2,3,4"),
        ("--subject 10 --subject 99", "1,4"),
        ("--dataset orders --key 1 --key 03", "1,3,4"),
        ("--dataset lines --key 2 1", "2,4"),
        ("--dataset lines --key 2 --key 1", "2,4"),
        ("--dataset orders --when status=a=b", "2,4"),
        ("--dataset orders --when status=paid --when status=a=b", "1,2,4"),
        ("--dataset orders --when status_!=_paid", "2,3,4"),
        ("--subject 20 --until 2021-06-30", "2,4"),
        ("--all --since 2021-07-01", "3,4"),
    ];
    for (scope, kept) in cases {
        let project = Project::new();
        assert_eq!(project.json(&format!("hold place {scope} --case c --reason r"))["id"], "H1");
        project.json("run");
        assert_eq!(project.orders(), kept, "{scope}");
    }
}

#[test]
fn a_hold_is_placed_extended_and_released() {
    let project = Project::new();
    let placed = project.json("hold place --subject 20 --case c --reason r --for 90_days");
    assert_eq!((placed["covered"].as_u64(), placed["state"].as_str()), (Some(6), Some("active")));
    let extended = project.json("hold extend H1 --for 1_day");
    assert!(extended["expires_at"].as_str() > placed["expires_at"].as_str());
    let refused = project.run("delete orders 2 --reason r");
    assert!(refused.status == 2 && refused.err.contains("hold H1"), "{}", refused.err);

    project.json("hold release H1 --reason r");
    assert_eq!(project.json("hold list")[0]["state"], "released");
    assert_eq!(project.run("hold release H1 --reason r").status, 2);
    project.json("run");
    assert_eq!(project.orders(), "4");
}

#[test]
fn a_hold_that_covers_nothing_is_placed_with_a_warning() {
    let outcome = Project::new().run("hold place --subject 99 --case c --reason r");
    assert!(outcome.status == 0 && outcome.out.contains("H1") && outcome.err.contains("covers no record"));
}

#[test]
fn roles_decide_who_may_hold() {
    let project = Project::new();
    project.write("retention.toml", format!("{POLICY}[roles]\nlegal = ['counsel-1']"));
    assert_eq!(
        project.run("hold place --all --case c --reason r --json").json()["error"]["kind"],
        "not_authorized"
    );
    project.json("hold place --all --case c --reason r --actor counsel-1");
    assert_eq!(project.run("hold release H1 --reason r").status, 2);
}

#[test]
fn a_renamed_column_stops_runs_until_the_hold_is_rebound() {
    let project = Project::new();
    project.json("hold place --dataset orders --when status=paid --case c --reason r");
    project.sql("ALTER TABLE orders RENAME status TO state");
    let refused = project.run("run");
    assert!(
        refused.status == 2 && refused.err.contains("H1") && refused.err.contains("`status`"),
        "{}",
        refused.err
    );
    assert_eq!(project.json("hold rebind H1 --column status=state --reason r")["covered"], 6);
    project.json("run");
    assert_eq!(project.orders(), "1,4");
}

#[test]
fn text_in_a_hold_cannot_drive_the_terminal() {
    let project = Project::new();
    Outcome::of(project.command("hold place --all --reason r --case").arg("a\u{1b}[2J\nb"));
    for command in ["hold list", "explain orders 1"] {
        assert!(project.run(command).out.contains("a\\u{1b}[2J\\nb"), "{command}");
    }
}
