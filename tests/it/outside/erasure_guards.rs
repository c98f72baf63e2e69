//! Ways in which an erasure could take too much, or claim too much.

use retention_core::{
    Actor, Error, Ground, NewCorrection, NewException, NewSubjectRequest, Obstacle, Refusal, RunOptions,
    Scope, SubjectKind, SubjectState, Term,
};

use super::erasures::{S1, after_run, erase, obstacles, verified};
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

const USERS: &str = "[datasets.users]\nsubject = 'id'\non_erasure = 'delete'\n";

async fn site(sql: &str) -> Site {
    Site::new(Medium::Directory, sql).await
}

async fn refusal(site: &Site, policy: &str, new: NewSubjectRequest) -> Option<String> {
    let retention = site.bind(policy).await;
    let id = retention.subject_requests().open(&actor(), new).await.unwrap().id;
    retention.subject_requests().verify(&actor(), id, "a call").await.unwrap();
    retention.subject_requests().erase(&actor(), id).await.err().map(|error| error.to_string())
}

#[tokio::test]
async fn hiding_a_record_lifts_no_approval_and_starts_no_rule() {
    let site = site("CREATE TABLE users (id INT PRIMARY KEY, at TIMESTAMP, gone TIMESTAMP); INSERT INTO users VALUES (1, $NEW, NULL)").await;
    let policy = format!(
        "{USERS}soft_delete = 'gone'\n[approvals.one]\nstages = [{{ role = 'boss' }}]
         [[rules]]\nid = 'live'\ndataset = 'users'\nwhen.gone.is_null = true\nfrom = 'at'\nafter = '5 years'\napproval = 'one'
         [[rules]]\nid = 'trash'\ndataset = 'users'\nfrom = 'gone'\nafter = '1 day'"
    );
    assert_eq!(obstacles(&erase(&site.bind(&policy).await, "1").await), [Obstacle::AwaitingApproval]);
    site.advance(2);
    assert_eq!(
        (obstacles(&after_run(&site, &policy).await), site.db.ids("users").await),
        (vec![Obstacle::AwaitingApproval], "1".into())
    );
}

#[tokio::test]
async fn a_row_that_the_application_replaces_is_not_taken_for_the_covered_one() {
    for telling in ["soft_delete = 'gone'", "dated_by = 'at'"] {
        let site = site("CREATE TABLE users (id INT PRIMARY KEY, at TIMESTAMP, gone TIMESTAMP); INSERT INTO users VALUES (1, $OLD, NULL)").await;
        let policy = format!("{USERS}erase_after = '1 day'\n{telling}");
        erase(&site.bind(&policy).await, "1").await;
        site.db.app.execute("DELETE FROM users; INSERT INTO users VALUES (1, $NEW, NULL)").await;
        site.advance(2);
        assert_eq!(
            (obstacles(&after_run(&site, &policy).await), site.db.ids("users").await),
            (vec![Obstacle::Unreadable], "1".into())
        );
    }
}

#[tokio::test]
async fn a_rule_does_not_anonymise_a_record_out_of_its_grace_period_and_newer_ones_are_told() {
    let site = site("CREATE TABLE orders (id INT PRIMARY KEY, who INT, at TIMESTAMP); INSERT INTO orders VALUES (1, 1, $OLD); CREATE TABLE users (id INT PRIMARY KEY)").await;
    let policy = format!(
        "{USERS}[datasets.orders]\nsubject = 'who'\non_erasure = 'delete'\nerase_after = '1 day'\nanonymize.who = 'null'
         [[rules]]\nid = 'r'\ndataset = 'orders'\nfrom = 'at'\nafter = '30 days'\naction = 'anonymize'"
    );
    erase(&site.bind(&policy).await, "1").await;
    assert_eq!(obstacles(&after_run(&site, &policy).await), [Obstacle::Grace]);
    site.db.app.execute("INSERT INTO users VALUES (1)").await;
    site.advance(1);
    let request = after_run(&site, &policy).await;
    assert_eq!(
        (request.state, request.erasure.unwrap().later["users"], site.db.ids("orders").await),
        (SubjectState::Fulfilled, 1, String::new())
    );
}

#[tokio::test]
async fn another_persons_key_is_not_destroyed() {
    for keys in ["subject = 'owner'\nerase_by = ['id']", "subject = 'id'\nalso_about = ['owner']"] {
        let site = super::shredding::vault(Kind::Rusqlite).await;
        let policy = format!(
            "[datasets.cards]\n{keys}\non_erasure = 'delete'\nshred = {{ column = 'owner', prefix = 'user-' }}"
        );
        assert_eq!(erase(&site.bind(&policy).await, "7").await.state, SubjectState::Fulfilled);
        assert_eq!(super::shredding::live(&site).await, [1, 2, 3, 4, 5]);
    }
}

#[tokio::test]
async fn a_policy_that_could_lose_records_or_keys_is_refused() {
    let sql = "CREATE TABLE users (id INT PRIMARY KEY); CREATE TABLE orders (id INT PRIMARY KEY, who INT); CREATE TABLE places (id INT PRIMARY KEY, up INT); INSERT INTO users VALUES (1)";
    let site = site(sql).await;
    let detaching = "detach = ['orders.who']\n[datasets.orders]\nsubject = 'who'\non_erasure = 'keep'
        [datasets.places]\nparent = { dataset = 'orders', via = 'up' }\non_erasure = 'delete'";
    for (more, message) in [
        (detaching, "`detach` can clear"),
        ("[datasets.orders]\nparent = { dataset = 'users', via = 'who' }\nshred = 'id'", "leave their keys"),
    ] {
        let error =
            refusal(&site, &format!("{USERS}{more}"), NewSubjectRequest::new(SubjectKind::Erasure, "1"))
                .await;
        assert!(error.unwrap().contains(message));
    }
}

#[tokio::test]
async fn a_dataset_with_no_tenant_is_erased_only_if_the_id_is_one_persons() {
    let site = site("CREATE TABLE users (id INT PRIMARY KEY, who INT, org TEXT); CREATE TABLE notes (id INT PRIMARY KEY, who INT);
        INSERT INTO users VALUES (1, 1, 'a'), (2, 1, 'b'); INSERT INTO notes VALUES (1, 1)").await;
    let policy = "[datasets.users]\nsubject = 'who'\ntenant = 'org'\non_erasure = 'delete'\n[datasets.notes]\nsubject = 'who'\non_erasure = 'delete'";
    let new = NewSubjectRequest::new(SubjectKind::Erasure, "1");
    assert!(refusal(&site, policy, new.clone().in_tenant("a")).await.unwrap().contains("several people's"));
    assert_eq!(site.db.ids("notes").await, "1");
    assert_eq!(
        (refusal(&site, policy, new.in_every_tenant()).await, site.db.ids("users").await),
        (None, String::new())
    );
}

#[tokio::test]
async fn an_archived_child_shares_its_live_parents_lot() {
    let sql = "CREATE TABLE docs (id INT PRIMARY KEY, who INT, other INT, at TIMESTAMP); CREATE TABLE pages (id INT PRIMARY KEY, doc INT, at TIMESTAMP);
        INSERT INTO docs VALUES (1, 1, 2, $OLD); INSERT INTO pages VALUES (1, 1, $OLD)";
    let policy = "[datasets.docs]\nsubject = 'who'\nerase_by = ['other']\non_erasure = 'delete'\n[datasets.pages]\nparent = { dataset = 'docs', via = 'doc' }
        [[rules]]\nid = 'r'\ndataset = 'pages'\nfrom = 'at'\nafter = '30 days'\narchive = 'cold'\n";
    let counted = format!("{policy}[[rules]]\nid = 'k'\ndataset = 'docs'\nfrom = 'at'\nkeep.last = 1");
    for (policy, subject, archived) in [(policy, "2", 1), (&counted, "1", 0)] {
        let site = site(sql).await;
        site.run(policy).await;
        let outcome = erase(&site.bind(policy).await, subject).await.erasure.unwrap();
        assert_eq!(outcome.erased.get("pages").map_or(0, |counts| counts.deleted_from_archives), archived);
    }
}

#[tokio::test]
async fn a_hold_does_not_change_what_is_told_of_floored_archives() {
    let site = super::archives::shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = super::archives::policy("keep_for = '9 years'\nallow = ['archive']")
        .replace("\nfiles =", "\non_erasure = 'delete'\nfiles =")
        .replace("hold_flag = 'flag'", "on_erasure = 'delete'");
    site.run(&policy).await;
    erase(&site.bind(&policy).await, "1").await;
    let told = async || site.bind(&policy).await.subject_requests().confirmation(S1).await.unwrap();
    let before = told().await;
    site.hold(&policy, Scope::subjects(["1"])).await;
    site.try_run(&policy, RunOptions::new()).await;
    assert!(before.retained.len() == 2 && before.retained.iter().all(|own| own.ground == Ground::Floor));
    assert_eq!(told().await, before);
}

#[tokio::test]
async fn a_correction_ends_no_floor_or_exception_unreviewed() {
    let site = site("CREATE TABLE users (id INT PRIMARY KEY, state TEXT, doc TEXT, seen TEXT, at TEXT AS (json_extract(doc, '$.at')));
        INSERT INTO users (id, state, doc) VALUES (1, 'disputed', '{}')").await;
    let floor = |from| {
        format!("{USERS}[[rules]]\nid = 'r'\ndataset = 'users'\nfrom = '{from}'\nkeep_for = '7 years'")
    };
    let id = verified(&site.bind(USERS).await, SubjectKind::Correction, "1").await;
    let correct = async |policy: &str, new| {
        site.bind(policy).await.subject_requests().correct(&actor(), id, new).await.unwrap_err()
    };
    let own = || NewCorrection::new("users", 1);
    assert!(
        correct(&floor("at"), own().set("doc", "{\"at\":\"2000-01-01\"}"))
            .await
            .to_string()
            .contains("needs evidence")
    );
    assert!(
        correct(&floor("seen"), own().set("seen", "banana").evidence("e"))
            .await
            .to_string()
            .contains("unreadable")
    );

    let retention = site.bind(USERS).await;
    let new = NewException::new(
        Scope::dataset("users").when("state", retention_core::Test::is("disputed")),
        Term::Permanent("a contract".into()),
        "why",
    );
    let exception = retention.exceptions().request(&actor(), new.assessed("low", "none")).await.unwrap();
    retention.exceptions().grant(&Actor::new("other"), exception.id, None).await.unwrap();
    assert!(matches!(correct(USERS, own().set("state", "fine")).await, Error::Refused(Refusal::Floored(_))));
}
