//! What an erasure takes, and what it leaves to floors, approvals and other people.

use retention_core::{
    Action, Actor, Keyring, NewSubjectRequest, Obstacle, Retention, Scope, Status, SubjectKind,
    SubjectRequest, Value,
};

use crate::app::{App, NEW, NOW, NULL, OLD, actor, hold, rows, rule, status};
use crate::support::at;

const USERS: &str = "[approvals.single]\nstages = [{ role = 'legal' }]
    [datasets.users]\nsubject = 'id'\non_erasure = 'delete'\nsoft_delete = 'hidden'\nanonymize.name = 'null'\n";
const PURGE: &str = "\n[[rules]]\nid = 'purge'\ndataset = 'users'\nfrom = 'hidden'\nafter = '1 day'\n";

async fn users() -> App {
    let app = App::new(&["users name hidden at kind", "posts user author at"]);
    app.insert("users", rows![[1, "Ann", NULL, NEW, "vip"], [2, "Bob", NULL, NEW, "plain"]]).await;
    app
}

async fn erase(retention: &Retention, subject: &str) -> SubjectRequest {
    let requests = retention.subject_requests();
    let officer = Actor::new("officer");
    let id = requests.open(&officer, NewSubjectRequest::new(SubjectKind::Erasure, subject)).await.unwrap().id;
    requests.verify(&officer, id, "signed in").await.unwrap();
    requests.erase(&officer, id).await.unwrap().0
}

fn remaining(request: &SubjectRequest) -> Vec<(&str, Obstacle)> {
    let all = request.erasure.iter().flat_map(|outcome| &outcome.remaining);
    let mut all: Vec<_> = all.map(|own| (own.dataset.as_str(), own.obstacle)).collect();
    all.sort_by_key(|(dataset, _)| *dataset);
    all
}

#[tokio::test]
async fn an_erasure_needs_the_approval_of_any_matching_rule_but_hides_the_record_meanwhile() {
    let app = users().await;
    let keys = "action = 'anonymize'\napproval = 'single'\nwhen.kind = 'vip'";
    let retention = app.under(&format!("{USERS}{}{keys}", rule("users"))).await;
    assert_eq!(remaining(&erase(&retention, "2").await), []);
    assert_eq!(remaining(&erase(&retention, "1").await), [("users", Obstacle::AwaitingApproval)]);
    assert_eq!(app.column("users", 1).await, [Value::from("Ann")]);
    assert_ne!(app.column("users", 2).await, [NULL]);
}

#[tokio::test]
async fn a_record_is_not_anonymised_while_a_descendants_approval_of_its_deletion_is_awaited() {
    let app = users().await;
    app.insert("posts", rows![[1, 1, 1, NEW]]).await;
    let posts = "[datasets.posts]\nparent = { dataset = 'users', via = 'user' }";
    let retention = app.under(&format!("{USERS}{posts}{}approval = 'single'", rule("posts"))).await;
    erase(&retention, "1").await;
    assert_eq!(app.column("users", 1).await, ["Ann", "Bob"].map(Value::from));
}

#[tokio::test]
async fn being_hidden_by_an_erasure_does_not_excuse_a_record_from_an_approval() {
    let app = users().await;
    app.insert("users", rows![[3, "Cy", OLD, OLD, "vip"]]).await;
    let review = "[[rules]]\nid = 'review'\ndataset = 'users'\nfrom = 'at'\nafter = '9 years'\npriority = 0
        approval = 'single'\nwhen = { hidden = { is_null = true }, kind = 'vip' }";
    let retention = app.under(&format!("{USERS}erase_after = '1 day'{PURGE}{review}")).await;
    erase(&retention, "1").await;
    erase(&retention, "2").await;
    app.clock.set(at("2026-01-03"));
    retention.run(&actor()).await.unwrap();
    assert_eq!(app.ids("users").await, [1]);
}

#[tokio::test]
async fn a_rule_that_reads_the_soft_delete_leaves_a_hidden_record_to_its_erasure() {
    let app = users().await;
    app.insert("posts", rows![[1, 1, 2, NEW]]).await;
    let posts = "[datasets.posts]\nparent = { dataset = 'users', via = 'user' }
        subject = 'author'\non_erasure = 'delete'";
    let retention = app.under(&format!("{USERS}{posts}{PURGE}")).await;
    assert_eq!(remaining(&erase(&retention, "1").await), [("users", Obstacle::Blocked)]);
    assert_eq!(app.column("users", 1).await, [NULL, "Bob".into()]);
    app.set("users", 2, "hidden", OLD).await;
    app.clock.set(at("2026-02-01"));
    retention.run(&actor()).await.unwrap();
    assert_eq!((app.ids("users").await, app.ids("posts").await), (vec![1], vec![1]));
}

#[tokio::test]
async fn fulfilling_one_erasure_leaves_the_others_to_runs() {
    let app = users().await;
    let retention = app.under(USERS).await;
    let held = hold(&retention, Scope::subjects(["1"])).await.hold.id;
    erase(&retention, "1").await;
    retention.holds().release(&actor(), held, "settled").await.unwrap();
    erase(&retention, "2").await;
    assert_eq!(app.ids("users").await, [1]);
    retention.run(&actor()).await.unwrap();
    assert!(app.ids("users").await.is_empty());
}

const POSTS: &str = "[datasets.posts]\nparent = { dataset = 'users', via = 'user' }\non_erasure = 'delete'\n";

fn floor(dataset: &str) -> String {
    format!("[[rules]]\nid = 'floor'\ndataset = '{dataset}'\nfrom = 'at'\nkeep_for = '1 year'")
}

#[tokio::test]
async fn a_parents_floor_keeps_its_children_from_an_erasure() {
    let app = users().await;
    app.insert("posts", rows![[1, 1, 1, OLD]]).await;
    let retention = app.under(&format!("{USERS}{POSTS}{}", floor("users"))).await;
    let request = erase(&retention, "1").await;
    assert_eq!(status(&retention, "posts", 1, Action::Delete).await, Status::Floored);
    assert_eq!(remaining(&request), [("posts", Obstacle::Floor), ("users", Obstacle::Floor)]);
    assert_eq!(app.ids("posts").await, [1]);
}

#[tokio::test]
async fn a_parent_is_anonymised_while_its_child_waits_if_that_leaves_the_subject() {
    let app = users().await;
    app.insert("posts", rows![[1, 1, 1, NEW]]).await;
    erase(&app.under(&format!("{USERS}{POSTS}{}", floor("posts"))).await, "1").await;
    assert_eq!(app.column("users", 1).await, [NULL, "Bob".into()]);
}

#[tokio::test]
async fn erase_by_takes_a_record_with_its_children_but_not_its_owners_key() {
    let app = App::new(&["grants owner grantee flag", "notes grant_id"]);
    app.insert("grants", rows![[1, 1, NULL, 0], [2, 2, 1, 0], [3, 3, 1, 1], [4, 4, 5, 0]]).await;
    app.insert("notes", rows![[20, 2], [30, 3], [40, 4]]).await;
    for name in ["1", "2", "3", "4"] {
        app.keys.create(name).await.unwrap();
    }
    let policy = "[datasets.grants]\nsubject = 'owner'\nerase_by = ['grantee']\non_erasure = 'delete'
        shred = 'owner'\nhold_flag = 'flag'
        [datasets.notes]\nparent = { dataset = 'grants', via = 'grant_id' }";
    let request = erase(&app.under(policy).await, "1").await;
    assert_eq!((app.ids("grants").await, app.ids("notes").await), (vec![3, 4], vec![30, 40]));
    assert_eq!(app.keys.live(), ["2", "3", "4"]);
    assert_eq!(remaining(&request), [("grants", Obstacle::Hold), ("notes", Obstacle::Hold)]);
}

#[tokio::test]
async fn an_object_that_could_be_anyones_stays_and_is_reported() {
    let app = App::new(&[]);
    for path in ["up/1/a", "up/2/a", "up/3/a"] {
        app.hot.put(path, NOW);
    }
    let policy =
        "datasets.up = { store = 'hot', prefix = 'up', pattern = '{subject}/*', on_erasure = 'delete' }";
    let retention = app.under(policy).await;
    assert_eq!(remaining(&erase(&retention, "1").await), []);
    app.hot.put("up/stray", NOW);
    assert_eq!(remaining(&erase(&retention, "2").await), [("up", Obstacle::Unreadable)]);
    assert_eq!(app.hot.paths(), ["up/3/a", "up/stray"]);
}

#[tokio::test]
async fn an_erasure_makes_a_copy_only_if_the_rule_says_so() {
    for (keys, copies) in [("", 0), ("archive_on_erasure = true", 1)] {
        let app = users().await;
        let retention = app.under(&format!("{USERS}{}archive = 'cold'\n{keys}", rule("users"))).await;
        erase(&retention, "1").await;
        assert_eq!(
            (app.ids("users").await, retention.archives().list().await.unwrap().len()),
            (vec![2], copies)
        );
    }
}

#[tokio::test]
async fn a_count_does_not_keep_an_archived_copy_from_an_erasure() {
    let app = users().await;
    app.set("users", 1, "at", OLD).await;
    let retention = app.under(&format!("{USERS}{}archive = 'cold'\nkeep.last = 1", rule("users"))).await;
    assert_eq!(retention.run(&actor()).await.unwrap().archives.created, 1);
    let outcome = erase(&retention, "1").await.erasure.unwrap();
    assert_eq!((outcome.erased["users"].deleted_from_archives, outcome.remaining.len()), (1, 0));
}

#[tokio::test]
async fn erase_by_takes_an_archived_record_with_its_children_and_no_strangers() {
    let app = App::new(&["grants owner grantee at", "notes grant_id"]);
    app.insert("grants", rows![[1, 2, 1, OLD], [2, 3, 4, OLD]]).await;
    app.insert("notes", rows![[10, 1], [20, 2]]).await;
    let datasets = "[datasets]
        grants = { subject = 'owner', erase_by = ['grantee'], on_erasure = 'delete' }
        notes = { parent = { dataset = 'grants', via = 'grant_id' } }";
    let retention = app.under(&format!("{datasets}{}archive = 'cold'", rule("grants"))).await;
    retention.run(&actor()).await.unwrap();
    assert_eq!(remaining(&erase(&retention, "1").await), []);
    let rewritten = retention.archives().list().await.unwrap().pop().unwrap();
    assert_eq!((rewritten.records["grants"], rewritten.records["notes"]), (1, 1));
}

#[tokio::test]
async fn an_archived_record_that_could_be_anyones_stays_and_is_reported() {
    let app = App::new(&["orders user at"]);
    app.insert("orders", rows![[1, 2, OLD], [2, 1, NEW]]).await;
    let rules = format!("{}archive = 'cold'", rule("orders"));
    app.lacking("orders.user", &format!("[datasets.orders]{rules}")).await.run(&actor()).await.unwrap();
    let retention =
        app.under(&format!("[datasets.orders]\nsubject = 'user'\non_erasure = 'delete'{rules}")).await;
    assert_eq!(remaining(&erase(&retention, "1").await), [("orders", Obstacle::Unreadable)]);
    assert!(retention.archives().list().await.unwrap()[0].is_extant());
}

#[tokio::test]
async fn erase_by_counts_below_a_dataset_that_is_only_erased_with_its_parent() {
    let app = App::new(&["users name hidden", "posts user", "comments post author"]);
    app.insert("users", rows![[1, "Ann", NULL], [2, "Bob", NULL]]).await;
    app.insert("posts", rows![[20, 2]]).await;
    app.insert("comments", rows![[200, 20, 1], [201, 20, 3]]).await;
    let below = "[datasets.posts]\nparent = { dataset = 'users', via = 'user' }
        [datasets.comments]\nparent = { dataset = 'posts', via = 'post' }
        erase_by = ['author']\non_erasure = 'delete'";
    let request = erase(&app.under(&format!("{USERS}{below}")).await, "1").await;
    assert_eq!(remaining(&request), []);
    assert_eq!((app.ids("posts").await, app.ids("comments").await), (vec![20], vec![201]));
}

#[tokio::test]
async fn a_parents_erase_by_takes_a_child_that_was_archived_without_it() {
    let app = App::new(&["grants owner grantee", "notes grant_id at"]);
    app.insert("grants", rows![[1, 2, 1], [2, 3, 4]]).await;
    app.insert("notes", rows![[10, 1, OLD], [20, 2, OLD]]).await;
    let datasets = "[datasets]
        grants = { subject = 'owner', erase_by = ['grantee'], on_erasure = 'delete' }
        notes = { parent = { dataset = 'grants', via = 'grant_id' } }";
    let retention = app.under(&format!("{datasets}{}archive = 'cold'", rule("notes"))).await;
    retention.run(&actor()).await.unwrap();
    let outcome = erase(&retention, "1").await.erasure.unwrap();
    assert_eq!((outcome.erased["notes"].deleted_from_archives, outcome.remaining.len()), (1, 0));
}

#[tokio::test]
async fn a_record_under_a_floor_is_anonymised_although_its_dataset_has_approvals() {
    let app = users().await;
    let review = format!("{}approval = 'single'\nwhen.kind = 'vip'\n", rule("users"));
    let retention = app.under(&format!("{USERS}{review}{}\nallow = ['anonymize']", floor("users"))).await;
    assert_eq!(remaining(&erase(&retention, "2").await), [("users", Obstacle::Floor)]);
    assert_eq!(app.column("users", 1).await, ["Ann".into(), NULL]);
}
