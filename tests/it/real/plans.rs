//! A plan of a schema with many tables is short enough to review.

use serde_json::json;

use crate::db::Kind;
use crate::untidy::app::App;

on_servers!(a_plan_lists_what_will_go_and_hides_personal_keys and sqlite);
async fn a_plan_lists_what_will_go_and_hides_personal_keys(kind: Kind) {
    let sql = "CREATE TABLE orders (id integer PRIMARY KEY, at varchar(20));
         INSERT INTO orders VALUES (1, '2020-01-01 00:00'), (2, '2020-02-01 00:00'), (3, '2020-03-01 00:00'),
             (4, '2020-04-01 00:00');
         CREATE TABLE items (id integer PRIMARY KEY, order_id integer); INSERT INTO items VALUES (7, 2);
         CREATE TABLE people (email varchar(20) PRIMARY KEY, at varchar(20));
         INSERT INTO people VALUES ('ann@example.org', '2020-01-01 00:00');
         CREATE TABLE tokens (token varchar(20) PRIMARY KEY, at varchar(20));
         INSERT INTO tokens VALUES ('s3cret', '2020-01-01 00:00');
         CREATE TABLE tags (id integer PRIMARY KEY); CREATE TABLE teams (id integer PRIMARY KEY)";
    let policy =
        "[[rules]]\nid = 'old'\ndataset = ['orders', 'people', 'tokens']\nfrom = 'at'\nafter = '1 year'
         [datasets]
         orders = {}
         items.parent = { dataset = 'orders', via = 'order_id' }
         people.personal_key = true
         tokens.secret = 'token'
         tags = {}
         teams = {}";
    let app = App::new(kind, sql, policy).await;
    app.hold("--dataset orders --key 1");
    assert_eq!(
        app.ok("plan --list 2 --as-of 2025-01-01").text,
        "Plan as of 2025-01-01T00:00:00Z

dataset  due  held  blocked  unreadable  actions
items      1     0        0           0  delete 1
orders     3     1        0           0  delete 3
people     1     0        0           0  delete 1
tokens     1     0        0           0  delete 1
Nothing to report for 2 other datasets: `tags`, `teams`

The first records that are due:
  items 7: delete, by rule `old`, due at 2021-02-01T00:00:00Z
  orders 2: delete, by rule `old`, due at 2021-02-01T00:00:00Z
  orders 3: delete, by rule `old`, due at 2021-03-01T00:00:00Z
  people [personal]: delete, by rule `old`, due at 2021-01-01T00:00:00Z
  tokens [secret]: delete, by rule `old`, due at 2021-01-01T00:00:00Z
"
    );
    let datasets = app.ok("plan --list 1 --json").omits("ann@").omits("s3cret").json["datasets"].take();
    assert_eq!(
        datasets["orders"]["going"],
        json!([{ "key": ["2"], "action": "delete", "rule": "old", "request": null, "due_at": "2021-02-01T00:00:00Z" }])
    );
    assert_eq!(datasets["tags"]["due"], 0);
    app.ok("plan --list 1 --show-keys").says("people ann@example.org: delete").omits("s3cret");
    app.ok("plan").omits("The first records");
    app.ok("plan --as-of 2019-01-01").says("Z\n\nNothing to report for 6 datasets: `items`, `orders`,");
}

#[tokio::test]
async fn repeated_warnings_are_grouped_in_text_but_not_in_json() {
    let table = |name: &str| {
        format!(
            "CREATE TABLE {name} (id integer PRIMARY KEY, at integer);
             CREATE TRIGGER on_{name} AFTER INSERT ON {name} BEGIN SELECT 1; END;"
        )
    };
    let names = ["a", "b", "c"];
    let policy = "[[rules]]\nid = 'old'\ndataset = '*'\nfrom = 'at'\nafter = '1 year'\n".to_owned()
        + &names.map(|name| format!("[datasets.{name}]\ntimes.at = 'unix_s'\n")).concat();
    let app = App::new(Kind::Rusqlite, &names.map(table).concat(), &policy).await;
    for command in ["check", "plan"] {
        let answer = app
            .ok(command)
            .says("warning: line 7: datasets.a: the table has triggers (`on_a`); make sure")
            .says("\n  The same goes for 2 more: datasets.b (`on_b`), datasets.c (`on_c`)\n");
        assert_eq!(answer.text.matches("has triggers").count(), 1);
        let warnings = app.ok(&format!("{command} --json")).json["warnings"].to_string();
        assert_eq!(warnings.matches("has triggers").count(), 3);
    }
    // A remedy that differs is never left out.
    app.ok("check").says("\n  datasets.c (`c`): CREATE INDEX \"c_at_idx\" ON \"c\" (\"at\");\n");
}
