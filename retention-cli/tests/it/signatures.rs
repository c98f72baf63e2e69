use crate::support::Project;

fn signed() -> Project {
    let project = Project::new();
    project.json("audit keygen key");
    project.json("audit keygen other");
    assert_eq!(project.json("run --signing-key key")["certificate"], "C1");
    project
}

#[test]
fn an_auditor_needs_only_the_public_key() {
    let project = signed();
    project.json("certificate show C1 --out c.json");
    project.json("audit export --signing-key key --out trail");
    for gone in ["app.db", "retention.toml", "key"] {
        std::fs::remove_file(project.path(gone)).unwrap();
    }
    let read = |name| std::fs::read_to_string(project.path(name)).unwrap();
    project.write("changed.json", read("c.json").replace("\"count\": 3", "\"count\": 30"));
    let utf16 = |text: String| {
        std::iter::once(0xfeff)
            .chain(text.replace('\n', "\r\n").encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>()
    };
    project.write("mailed.json", utf16(read("c.json")));
    project.write("mailed.pub", utf16(read("key.pub")));
    for (command, status) in [
        ("certificate verify c.json --public-key key.pub", 0),
        ("certificate verify mailed.json --public-key mailed.pub", 0),
        ("certificate verify changed.json --public-key key.pub", 1),
        ("certificate verify c.json --public-key other.pub", 1),
        ("certificate verify c.json --public-key other", 2),
        ("audit verify trail --public-key key.pub", 0),
        ("audit verify trail --public-key other.pub", 1),
    ] {
        assert_eq!(project.run(command).status, status, "{command}");
    }
}

#[test]
fn a_trail_cut_short_behind_a_checkpoint_does_not_verify() {
    let project = signed();
    project.json("audit checkpoint --signing-key key --out point");
    let verify = "audit verify --public-key key.pub --checkpoint point";
    assert_eq!(project.json(verify)["checkpoints"], 1);
    project.sql(
        "DELETE FROM retention_audit WHERE seq > 1;
         UPDATE retention_meta SET head_seq = 1, head_hash = (SELECT hash FROM retention_audit)",
    );
    assert_eq!(project.run("audit verify --json").json()["fault"]["kind"], "tables_disagree");
    project.sql("DELETE FROM retention_state WHERE kind = 'head'; DELETE FROM retention_marks");
    assert_eq!(project.json("audit verify")["valid"], true);
    let outcome = project.run(&format!("{verify} --json"));
    assert_eq!((outcome.status, &outcome.json()["fault"]["kind"]), (1, &"cut_short".into()));
    assert_eq!(project.run("audit export --signing-key key --checkpoint point --out trail").status, 2);
    assert!(!project.path("trail").exists());
}

#[test]
fn no_key_is_ever_replaced() {
    let project = signed();
    let key = std::fs::read(project.path("key")).unwrap();
    for command in
        ["audit keygen key", "audit export --signing-key key --out key", "certificate show C1 --out key"]
    {
        assert_eq!(project.run(command).status, 2);
        assert_eq!(std::fs::read(project.path("key")).unwrap(), key);
    }
}
