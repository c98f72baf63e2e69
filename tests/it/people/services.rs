//! Passing an erasure on to outside services.

use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex, OnceLock};

use retention_core::policy::ServiceBuilder;
use retention_core::{
    DatasetBuilder, Eraser, ErrorCode, NewHold, NewSubjectRequest, OnErasure, Policy, Retention,
    ServiceRequest, SubjectKind, SubjectState,
};
use serde_json::{Value as Json, json};

use super::{erase, remembers, state};
use crate::db::{Kind, actor};
use crate::untidy::app::App;

/// Notes its input, prints it, and fails while the file `down` exists.
const MAILER: &str = "/usr/bin/tee -a calls; test ! -e down";

async fn app(kind: Kind) -> App {
    let schema = "CREATE TABLE users (id ID, email VARCHAR(99)); CREATE TABLE invoices (id ID, user_id BIGINT, frozen INT);
        INSERT INTO users VALUES (7, 'lee@example.org'), (8, 'kim@example.org'); INSERT INTO invoices VALUES (1, 7, 0)";
    let app = super::app(kind, "Call a program", schema).await;
    program(&app, "erase-at-mailer", MAILER);
    app
}

/// Another thread may fork while the file is open for writing, so a shell writes it.
fn program(app: &App, name: &str, script: &str) {
    let mut shell = std::process::Command::new("/bin/sh");
    assert!(
        shell
            .args(["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$0\""])
            .arg(app.path(name))
            .arg(script)
            .status()
            .unwrap()
            .success()
    );
    std::fs::set_permissions(app.path(name), PermissionsExt::from_mode(0o700)).unwrap();
}

fn calls(app: &App) -> Vec<Json> {
    std::fs::read_to_string(app.path("calls"))
        .unwrap_or_default()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}

on_servers!(an_erasure_is_fulfilled_only_once_the_service_has_confirmed and sqlite);
async fn an_erasure_is_fulfilled_only_once_the_service_has_confirmed(kind: Kind) {
    let app = app(kind).await;
    app.put("down");
    let id = app.request("erasure", "7");
    app.ok(&format!("subject fulfil {id} --dry-run")).says("mailer");
    assert!(calls(&app).is_empty());
    app.ask(&format!("subject fulfil {id}")).ends(1).says("`mailer` did not confirm").omits("lee@");
    app.ask("run").ends(1).omits("lee@");
    assert_eq!((app.db.ids("users").await, state(&app, &id)), ("8".into(), "partly_fulfilled".into()));
    app.ok("notify").omits("erasure_completed");

    std::fs::remove_file(app.path("down")).unwrap();
    app.ok("run");
    app.ok("run");
    assert_eq!(
        calls(&app),
        vec![json!({ "request": "S1", "subject": "7", "values": { "users.email": "lee@example.org" } }); 3]
    );
    assert_eq!(state(&app, &id), "fulfilled");
    app.ok("notify").says(r#"{"kind":"erasure_completed","request":"S1"}"#);
    app.ok("subject confirmation S1").says("erased your data:\n  - Our mailing service");
    let trail = app.db.app.list("SELECT entry FROM retention_audit").await;
    assert!(
        trail.contains("service_confirmed") && trail.contains("\"attempts\":3") && !trail.contains("lee@")
    );
    assert!(!remembers(&app, "lee@").await);
}

on_servers!(nothing_is_sent_while_any_kind_of_hold_covers_the_person and sqlite);
async fn nothing_is_sent_while_any_kind_of_hold_covers_the_person(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += "[datasets.invoices]\nsubject = 'user_id'\non_erasure = 'keep'\nhold_flag = 'frozen'";
    app.hold("--subject 8");
    app.hold("--dataset invoices --key 1");
    assert_eq!(erase(&app, "7", 0)["erasure"]["remaining"][0]["obstacle"], "hold");
    // The person's own record has gone by now.
    for (earlier, scope) in [(2, "--subject 07"), (3, "--all")] {
        app.hold(scope);
        app.ok(&format!("hold release H{earlier} --reason r"));
        app.ok("run");
    }
    app.execute("UPDATE invoices SET frozen = 1").await;
    app.ok("hold release H4 --reason r");
    app.ok("run");
    assert!(calls(&app).is_empty());
    app.ok("subject confirmation S1").says("Our mailing service: some records, kept for now").omits("hold");
    app.execute("UPDATE invoices SET frozen = 0").await;
    app.ok("run");
    assert_eq!((calls(&app).len(), state(&app, "S1")), (1, "fulfilled".into()));
}

#[tokio::test]
async fn a_service_that_hangs_costs_a_run_one_timeout_and_delays_no_other() {
    let mut app = app(Kind::Rusqlite).await;
    program(&app, "stuck", "echo >> hung; exec /bin/sleep 600");
    app.policy += "[erasure.services.billing]\nexec = ['./stuck']\ntimeout = '1 second'";
    for subject in ["7", "8"] {
        let id = app.request("erasure", subject);
        app.ask(&format!("subject fulfil {id}"))
            .ends(1)
            .says("did not return within 1 seconds")
            .says("mailer has confirmed");
    }
    app.ask("run").ends(1);
    assert_eq!((calls(&app).len(), std::fs::read(app.path("hung")).unwrap().len()), (2, 3));
    app.hold("--subject 7")
        .says("`billing` may be carrying out erasure S1")
        .says("`mailer` has already carried out");
    app.policy.truncate(app.policy.find("[erasure.services.billing]").unwrap());
    app.ok("run");
    app.ok("subject show S2").says("partly fulfilled").says("no longer has the service");
}

#[tokio::test]
async fn a_process_that_dies_during_a_call_makes_it_again() {
    let app = app(Kind::Rusqlite).await;
    program(&app, "erase-at-mailer", "kill -9 $PPID");
    let id = app.request("erasure", "7");
    let mut command = crate::command::retention(&app.db, &app.policy, &format!("subject fulfil {id}"));
    assert_eq!(command.output().unwrap().status.code(), None);
    program(&app, "erase-at-mailer", MAILER);
    app.ok("run");
    assert_eq!(
        (&calls(&app)[0]["values"]["users.email"], state(&app, &id)),
        (&"lee@example.org".into(), "fulfilled".into())
    );
}

#[tokio::test]
async fn a_retry_is_not_sent_once_the_address_or_the_id_is_someone_elses() {
    for (newcomer, why) in
        [("9, 'Lee@example.org'", "someone else's too"), ("7, 'new@example.org'", "may have passed")]
    {
        let app = app(Kind::Rusqlite).await;
        app.put("down");
        let id = app.request("erasure", "7");
        app.ask(&format!("subject fulfil {id}")).ends(1);
        app.execute(&format!("INSERT INTO users VALUES ({newcomer})")).await;
        app.ok("run");
        app.ok("subject show S1").says(why).says("needs attention");
        assert_eq!(calls(&app).len(), 1);
    }
}

#[tokio::test]
async fn a_replay_does_not_call_a_service_that_has_confirmed() {
    let app = app(Kind::Rusqlite).await;
    app.ok("audit keygen key.pem");
    app.execute(&format!("VACUUM INTO '{}'", app.path("backup.db").display())).await;
    erase(&app, "7", 0);
    app.ok("audit export --out trail --signing-key key.pem");
    app.ok("subject replay trail --signing-key key.pem --database backup.db").says("S1 is fulfilled");
    assert_eq!(calls(&app).len(), 1);
}

#[tokio::test]
async fn a_service_adds_its_part_to_an_export_or_is_named_as_missing() {
    let app = app(Kind::Rusqlite).await;
    let id = app.request("access", "7");
    program(&app, "export-from-mailer", "echo not json");
    app.ask(&format!("subject fulfil {id} --out first"))
        .ends(1)
        .says("Our mailing service")
        .says("not one JSON value");
    program(&app, "export-from-mailer", "/bin/cat");
    app.ok(&format!("subject fulfil {id} --out second")).says("is fulfilled");
    assert!(
        std::fs::read_to_string(app.path("second/services/mailer.json")).unwrap().contains("lee@example.org")
    );
    assert!(std::fs::read_to_string(app.path("second/index.html")).unwrap().contains("services/mailer.json"));
    assert!(calls(&app).is_empty());
}

/// Places a hold on someone else, which needs the fence. It then fails twice: by a panic, and with the address in its error.
#[derive(Clone, Default)]
struct Meddler(Arc<OnceLock<Retention>>, Arc<Mutex<u32>>);

#[async_trait::async_trait]
impl Eraser for Meddler {
    async fn erase(&self, request: &ServiceRequest) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0.get().unwrap().holds().place(&actor(), NewHold::subject("8", "case", "why")).await?;
        let call = *self
            .1
            .lock()
            .map(|mut calls| {
                *calls += 1;
                calls
            })
            .unwrap();
        match call {
            1 => panic!("on purpose"),
            2 => Err(format!("cannot find {}", request.values["users.email"]).into()),
            _ => Ok(()),
        }
    }
}

on_servers!(an_attached_eraser_is_called_outside_the_fence and sqlite);
async fn an_attached_eraser_is_called_outside_the_fence(kind: Kind) {
    let app = app(kind).await;
    let policy = Policy::builder()
        .dataset("users", DatasetBuilder::new().subject("id").on_erasure(OnErasure::Delete))
        .service("billing", ServiceBuilder::new().send(["users.email"]))
        .build()
        .unwrap();
    let meddler = Meddler::default();
    let store = app.db.open_store().await;
    let attached =
        |name| Retention::builder(policy.clone(), Arc::clone(&store)).eraser(name, meddler.clone()).build();
    assert_eq!(attached("biling").await.unwrap_err().code(), ErrorCode::MissingSetting);
    let retention = attached("billing").await.unwrap();
    meddler.0.set(retention.clone()).unwrap();

    let requests = retention.subject_requests();
    let id = requests.open(&actor(), NewSubjectRequest::new(SubjectKind::Erasure, "7")).await.unwrap().id;
    requests.verify(&actor(), id, "signed in").await.unwrap();
    assert_eq!(requests.erase(&actor(), id).await.unwrap().1.failures()[0].code, ErrorCode::ServiceFailed);
    assert!(retention.run(&actor()).await.unwrap().failures()[0].message.contains("cannot find \"[value]\""));
    let without = Retention::builder(policy.clone(), Arc::clone(&store)).build().await.unwrap();
    assert!(without.run(&actor()).await.unwrap().to_string().contains("has attached no eraser"));
    assert!(retention.run(&actor()).await.unwrap().is_clean());
    assert_eq!(requests.get(id).await.unwrap().state, SubjectState::Fulfilled);
}

#[tokio::test]
async fn a_service_is_not_asked_about_a_person_whose_values_are_unknown() {
    let mut app = app(Kind::Rusqlite).await;
    program(&app, "export-from-mailer", "echo null");
    let unknown = app.request("erasure", "999");
    app.ask(&format!("subject fulfil {unknown} --allow-unknown")).ends(1).says("was not known");

    app.policy =
        app.policy.replace("on_erasure = \"delete\"", "on_erasure = 'anonymize'\nanonymize.email = 'null'");
    app.put("down");
    let [first, second] = [(); 2].map(|()| app.request("erasure", "7"));
    app.ask(&format!("subject fulfil {first}")).ends(1);
    app.ask(&format!("subject fulfil {second} --allow-unknown")).ends(1).says("was not known");
    let access = app.request("access", "7");
    app.ask(&format!("subject fulfil {access} --out out")).ends(1).says("no longer known");
    assert_eq!(calls(&app).len(), 1);
}

#[tokio::test]
async fn a_hold_on_an_earlier_holder_of_the_address_or_on_an_archived_record_delays_the_call() {
    let mut by_address = app(Kind::Rusqlite).await;
    by_address.execute("ALTER TABLE invoices ADD email TEXT").await;
    by_address.policy +=
        "[datasets.invoices]\nsubject = { column = 'email', matches = 'users.email' }\non_erasure = 'delete'";
    by_address.hold("--subject 8");
    by_address.execute("UPDATE users SET email = iif(id = 7, 'kim@example.org', 'new@example.org')").await;

    let mut archived = app(Kind::Rusqlite).await;
    archived.policy +=
        "[datasets.invoices]\nsubject = 'user_id'\non_erasure = 'delete'\n[stores.cold]\nurl = 'cold'
        [[rules]]\nid = 'old'\ndataset = 'invoices'\nwhen.id = 1\nafter = 'immediately'\narchive = 'cold'";
    archived.ok("run");
    archived.hold("--dataset invoices");
    for app in [by_address, archived] {
        assert_eq!(erase(&app, "7", 0)["state"], "partly_fulfilled");
        assert!(calls(&app).is_empty());
    }
}

#[tokio::test]
async fn an_erasure_without_a_kind_is_not_sent_to_a_service_of_one_kind() {
    let mut app = app(Kind::Rusqlite).await;
    app.hold("--subject 7");
    erase(&app, "7", 0);
    app.ok("hold release H1 --reason r");
    app.policy = app.policy.replace("subject = \"id\"", "subject = { column = 'id', kind = 'customer' }")
        + "[erasure.services.payroll]\nexec = ['./pay']\nkind = 'staff'
        [datasets.invoices]\nsubject = { column = 'frozen', kind = 'staff' }\non_erasure = 'keep'";
    app.ok("run").says("pay` does not exist");
    app.ok("subject show S1").says("the request has no subject kind");
}
