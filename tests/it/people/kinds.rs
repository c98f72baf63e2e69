//! Customers and employees who have the same ids.

use serde_json::json;

use super::{erase, exported, left, state};
use crate::db::Kind;
use crate::untidy::app::App;

const TABLES: [&str; 4] = ["customers", "employees", "orders", "logins"];
const PURGE: &str = "[[rules]]\nid = 'all'\ndataset = 'logins'\nwhen.id.gt = 0\nafter = 'immediately'\n";

async fn app(kind: Kind) -> App {
    let schema = "CREATE TABLE employees (id ID);
        CREATE TABLE customers (id ID, advisor_id BIGINT, FOREIGN KEY (advisor_id) REFERENCES employees (id));
        CREATE TABLE orders (id ID, customer_id BIGINT, FOREIGN KEY (customer_id) REFERENCES customers (id));
        CREATE TABLE logins (id ID, actor_type VARCHAR(9), actor_id BIGINT);
        INSERT INTO employees VALUES (3), (4); INSERT INTO customers VALUES (3, NULL), (5, 3);
        INSERT INTO orders VALUES (1, 3), (2, 5);
        INSERT INTO logins VALUES (1, 'Customer', 3), (2, 'Employee', 3), (3, 'Robot', 3), (4, 'Employee', 4)";
    super::app(kind, "Customers and staff with the same ids", schema).await
}

/// The same policy as the first release would have written it.
const WITHOUT_KINDS: &str = "[datasets]\ncustomers = { subject = 'id', on_erasure = 'delete' }
    employees = { subject = 'id', on_erasure = 'delete', detach = 'customers.advisor_id' }
    orders = { subject = 'customer_id', on_erasure = 'delete' }\nlogins = {}\n";

on_servers!(a_request_reaches_only_its_own_kind and sqlite);
async fn a_request_reaches_only_its_own_kind(kind: Kind) {
    let app = app(kind).await;
    assert_eq!(exported(&app, "3 --subject-kind customer", TABLES), ["3", "", "1", "1"]);
    assert_eq!(exported(&app, "3 --subject-kind employee", TABLES), ["", "3", "", "2"]);
    assert_eq!(
        app.ok("subject find 3 --json").json,
        json!([{ "kind": "customer", "subject": "3" }, { "kind": "employee", "subject": "3" }])
    );
    assert_eq!(erase(&app, "3 --subject-kind customer", 0)["state"], "fulfilled");
    assert_eq!(left(&app, TABLES).await, ["5", "3 4", "2", "2 3 4"]);
    assert_eq!(
        app.ok("subject show S2 --json").json["subject"],
        "3",
        "the employee's request is not forgotten"
    );
    assert_eq!(erase(&app, "3 --subject-kind employee", 0)["state"], "fulfilled");
    assert_eq!(left(&app, TABLES).await, ["5", "4", "2", "3 4"]);
}

on_servers!(a_hold_covers_its_own_kind_or_else_all and sqlite);
async fn a_hold_covers_its_own_kind_or_else_all(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += PURGE;
    app.hold("--subject 3");
    app.hold("--subject 3 --subject-kind employee").says("employee 3");
    app.ok("run");
    assert_eq!(app.db.ids("logins").await, "1 2");
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(app.db.ids("logins").await, "2");

    let right = app.policy.clone();
    app.policy = right.replace("\"Employee\"", "\"Staff\"");
    app.ask("run").ends(2).says("another `kind`, `matches` or `when`");
    app.policy = right.replace("\"employee\"", "\"staff\"");
    app.ask("run").ends(2).says("no subject kind `employee`");
    app.ok("hold rebind H2 --reason r --subject-kind staff");
    app.ok("run");
    assert_eq!(app.db.ids("logins").await, "2");
}

#[tokio::test]
async fn everything_but_a_hold_needs_the_kind() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "[[rules]]\nid = 'left'\ndataset = 'logins'\nfrom = { event = 'left' }\nafter = '1 day'\n";
    for command in [
        "subject open --kind erasure",
        "event record left --at 2020-03-04",
        "legal open --kind subpoena --authority a --reference r",
        "exception request --for P1D --justification j --risk r --controls c",
    ] {
        app.ask(&format!("{command} --subject 3")).ends(2).says("give the subject kind");
        app.ask(&format!("{command} --subject 3 --subject-kind custmer")).ends(2).says("`customer`");
        app.ok(&format!("{command} --subject 3 --subject-kind customer"));
    }
    app.ask("hold place --subject 3 --subject-kind custmer --case c --reason r").ends(2);
    app.ok("run");
    assert_eq!(app.db.ids("logins").await, "2 3 4");
    app.ok("legal validate L1 --basis b");
    app.ask("legal review L1 --dataset logins --subject-kind employee").ends(2).says("another kind");
    app.ok("legal review L1 --dataset customers --dataset employees");
    let produced = app.ok("legal collect L1 --out L1 --json").json;
    assert_eq!(produced["export"]["records"], json!({ "customers": 1, "employees": 0 }));
}

#[tokio::test]
async fn a_type_in_another_spelling_is_kept_and_reported() {
    let app = app(Kind::Rusqlite).await;
    app.execute("INSERT INTO logins VALUES (5, 'customer', 3)").await;
    assert_eq!(erase(&app, "3 --subject-kind customer", 1)["erasure"]["remaining"][0]["dataset"], "logins");
    assert_eq!(app.db.ids("logins").await, "2 3 4 5");
}

#[tokio::test]
async fn a_column_whose_kind_is_unknown_or_contradicted_is_refused() {
    let mut app = app(Kind::Rusqlite).await;
    let right = app.policy.clone();
    app.policy = right.replace("kind = \"customer\", when", "when");
    app.ask("check").ends(2).says("nothing says which kind `actor_id` has");
    app.policy = right.replace("\"customer_id\"", "{ column = 'customer_id', kind = 'employee' }");
    app.ask("check").ends(2).says("refers to people of the kind `customer`");
}

#[tokio::test]
async fn what_was_entered_before_the_policy_had_kinds_keeps_its_meaning() {
    let mut app = app(Kind::Rusqlite).await;
    let with_kinds = std::mem::replace(&mut app.policy, WITHOUT_KINDS.to_owned());
    app.hold("--subject 5");
    let waiting = app.request("erasure", "5");
    app.ok(&format!("subject fulfil {waiting}"));
    let [ambiguous, clear] = ["3", "4"].map(|subject| app.request("erasure", subject));

    app.policy = with_kinds;
    app.ask(&format!("subject fulfil {ambiguous}")).ends(2).says("`customer`, `employee`");
    app.ok(&format!("subject fulfil {clear}"));
    app.ok("run");
    assert_eq!(left(&app, TABLES).await, ["3 5", "3", "1 2", "1 2 3"]);
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(left(&app, TABLES).await, ["3", "3", "1", "1 2 3"]);
    assert_eq!(state(&app, &waiting), "fulfilled");
}

#[tokio::test]
async fn a_replay_erases_the_same_kind_again() {
    let app = app(Kind::Rusqlite).await;
    app.ok("audit keygen key.pem");
    app.execute(&format!("VACUUM INTO '{}'", app.path("backup.db").display())).await;
    erase(&app, "3 --subject-kind employee", 0);
    app.ok("audit export --out trail --signing-key key.pem");
    app.ok("subject replay trail --signing-key key.pem --database backup.db");
    assert_eq!(
        app.ok("subject find 3 --json --database backup.db").json,
        json!([{ "kind": "customer", "subject": "3" }])
    );
}

on_servers!(init_drafts_kinds_and_identifiers and sqlite);
async fn init_drafts_kinds_and_identifiers(kind: Kind) {
    let mut app = app(kind).await;
    app.execute("ALTER TABLE customers ADD email VARCHAR(99); CREATE TABLE invitations (id BIGINT PRIMARY KEY, email VARCHAR(99))").await;
    let draft = app.ok("init --out - --json").json["policy"].as_str().unwrap().to_owned();
    for line in [
        "subject = { column = \"id\", kind = \"employee\" }",
        "subject = { column = \"customer_id\", kind = \"customer\" }",
        "also_about = [{ column = \"advisor_id\", kind = \"employee\" }]",
        "\nsubject = { column = \"email\", matches = \"customers.email\" }",
    ] {
        assert!(draft.contains(line), "no {line} in {draft}");
    }
    app.policy = draft.replace("version = 1", "");
    assert_eq!(app.hold("--subject 3 --subject-kind customer --json").json["covered"], 2);
}

#[tokio::test]
async fn a_customer_who_waits_for_an_erasure_does_not_block_their_advisors() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "[[rules]]\nid = 'tax'\ndataset = 'orders'\nkeep_for = 'forever'";
    assert_eq!(erase(&app, "5 --subject-kind customer", 0)["state"], "partly_fulfilled");
    assert_eq!(erase(&app, "3 --subject-kind employee", 0)["state"], "fulfilled");
    app.ok("subject list").says("customer 5");
}
