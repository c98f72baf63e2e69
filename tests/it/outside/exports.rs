//! Exports for subjects, and productions for authorities.

use retention_core::store::ObjectStore;
use retention_core::{
    Error, Export, LegalKind, NewLegalRequest, NewSubjectRequest, Production, Refusal, Retention,
    SubjectKind, SubjectRequest, SubjectState,
};
use retention_objectstore::Directory;
use serde_json::{Value, json};

use super::meddler::{Fault, Meddler};
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

const CHAT: &str = "
    CREATE TABLE users (id INT PRIMARY KEY, org VARCHAR(9), name VARCHAR(20), hash VARCHAR(20), agent VARCHAR(20));
    CREATE TABLE posts (id INT PRIMARY KEY, author INT, recipient INT, at TIMESTAMP NULL, body VARCHAR(30), token VARCHAR(20));
    CREATE TABLE parts (id INT PRIMARY KEY, post INT, path VARCHAR(30));
    CREATE TABLE replies (id INT PRIMARY KEY, post INT, author INT);
    INSERT INTO users VALUES (1, 'a', 'one \"1\"', 'SECRET', 'STAFF'), (2, 'a', 'OTHER', 'SECRET', NULL);
    INSERT INTO posts VALUES (1, 1, 2, $OLD, 'old', 'SECRET'), (2, 1, 2, $NEW, 'new', 'SECRET'), (3, 2, 1, $OLD, 'OTHER', NULL), (4, 2, 1, $NEW, 'OTHER', NULL), (5, 1, 2, NULL, 'draft', NULL);
    INSERT INTO parts VALUES (1, 1, 'p1'), (2, 2, 'd/p2'), (3, 3, 'OTHER3'), (4, 4, 'OTHER4'), (5, 2, 'd/p2'), (6, 2, 'lost');
    INSERT INTO replies VALUES (1, 2, 2), (2, 4, 1), (3, 2, NULL), (4, 3, 1), (5, 1, 2);";

const POLICY: &str =
    "rules = [{ id = 'r', dataset = 'posts', from = 'at', after = '30 days', archive = 'cold' }]
    [datasets]
    users = { subject = 'id', tenant = 'org', secret = ['HASH'], redact = ['agent'] }
    posts = { subject = 'author', also_about = ['recipient'], secret = ['token'], dated_by = 'at' }
    parts = { parent = { dataset = 'posts', via = 'post' }, files = [{ store = 'up', column = 'path' }] }
    replies = { parent = { dataset = 'posts', via = 'post' }, subject = 'author' }
    avatars = { store = 'up', prefix = 'avatars', pattern = '{subject}.png' }\n";

/// The old posts are in an encrypted archive.
async fn chat(kind: Kind) -> Site {
    let mut site = Site::on(kind, Medium::Directory, CHAT, false).await;
    site.settings[1] = "encrypt = true";
    site.put_all(["p1", "d/p2", "OTHER3", "OTHER4", "avatars/1.png", "avatars/11.png"]).await;
    site.run(POLICY).await;
    site
}

fn folder(site: &Site, name: &str) -> Directory {
    std::fs::create_dir(site.path(name)).unwrap();
    Directory::new(site.path(name))
}

fn read(site: &Site, path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(site.path(path)).unwrap()).unwrap()
}

fn ids(site: &Site, path: &str) -> Vec<i64> {
    let mut ids: Vec<i64> =
        read(site, path).as_array().unwrap().iter().map(|row| row["id"].as_i64().unwrap()).collect();
    ids.sort_unstable();
    ids
}

pub async fn answer(
    retention: &Retention,
    new: NewSubjectRequest,
    out: &dyn ObjectStore,
) -> Result<SubjectRequest, Error> {
    let id = retention.subject_requests().open(&actor(), new).await?.id;
    retention.subject_requests().verify(&actor(), id, "signed in").await?;
    retention.subject_requests().export(&actor(), id, out).await
}

pub fn access(subject: &str) -> NewSubjectRequest {
    NewSubjectRequest::new(SubjectKind::Access, subject)
}

async fn assert_sound(site: &Site, out: &str) {
    for path in site.paths(out).await {
        let text = path.clone() + &String::from_utf8(site.get(&format!("{out}/{path}")).await).unwrap();
        assert!(!text.contains("SECRET") && !text.contains("OTHER"), "{text}");
    }

    let check = std::process::Command::new("sha256sum")
        .args(["--strict", "-c", "SHA256SUMS"])
        .current_dir(site.path(out))
        .output()
        .unwrap();
    assert!(check.status.success(), "{check:?}");
    assert_eq!(String::from_utf8(check.stdout).unwrap().lines().count() + 3, site.paths(out).await.len());
}

async fn an_export_has_all_that_is_the_subjects_and_nothing_else(kind: Kind) {
    let site = chat(kind).await;
    let request = answer(&site.bind(POLICY).await, access("1"), &folder(&site, "out")).await.unwrap();
    assert_eq!(request.state, SubjectState::Fulfilled, "{request:?}");
    assert_eq!(
        read(&site, "out/records/users.json"),
        json!([{ "id": 1, "org": "a", "name": "one \"1\"", "agent": "[redacted]" }])
    );
    let each = |folder: &str| {
        ["posts", "parts", "replies"].map(|name| ids(&site, &format!("out/{folder}/{name}.json")))
    };
    assert_eq!(each("records"), [vec![2, 5], vec![2, 5, 6], vec![2]]);
    assert_eq!(each("archived/R1"), [vec![1], vec![1], vec![4]]);
    let mut files = site.paths("out").await;
    files.retain(|path| path.contains("files/"));
    assert_eq!(files, ["archived/R1/files/up/p1", "files/up/avatars/1.png", "files/up/d/p2"]);
    assert_eq!(site.get("out/archived/R1/files/up/p1").await, b"p1");
    let export = request.export.unwrap();
    assert_eq!((export.files, export.caveats.len()), (3, 1));
    assert_eq!(read(&site, "out/manifest.json")["content"]["checksums"], export.checksums);
    assert_sound(&site, "out").await;
}
on_servers!(an_export_has_all_that_is_the_subjects_and_nothing_else and sqlite);

async fn a_production_has_only_what_counsel_named(kind: Kind) {
    let site = chat(kind).await;
    let retention = site.bind(POLICY).await;
    let log = retention.legal_requests();
    let counsel = &actor();
    let out = folder(&site, "out");
    let id = log
        .open(counsel, NewLegalRequest::new(LegalKind::Subpoena, "a court", "7", ["1", "2", "9"]))
        .await
        .unwrap()
        .0
        .id;
    log.validate(counsel, id, "statute").await.unwrap();
    assert!(matches!(log.collect(counsel, id, &out).await, Err(Error::Refused(Refusal::LegalState { .. }))));
    let scope = Production::of(["1", "9"]);
    let since = "2025-01-15T00:00:00Z".parse().unwrap();
    for wrong in [
        scope.clone(),
        scope.clone().columns("users", ["Hash"]),
        scope.clone().columns("users", ["nope"]),
        scope.clone().dataset("users").since(since),
    ] {
        assert!(matches!(log.review(counsel, id, wrong).await, Err(Error::Input(_))));
    }
    log.review(counsel, id, scope.columns("posts", ["body"]).columns("parts", ["id"]).since(since))
        .await
        .unwrap();
    let Export { omissions, caveats, .. } = log.collect(counsel, id, &out).await.unwrap().export.unwrap();
    assert_eq!(
        site.paths("out").await,
        ["README.txt", "SHA256SUMS", "manifest.json", "records/parts.json", "records/posts.json"]
    );
    assert_eq!(
        (read(&site, "out/records/posts.json"), ids(&site, "out/records/parts.json")),
        (json!([{ "body": "new" }]), vec![2, 5, 6])
    );
    assert_eq!(omissions, ["1 record of `posts` whose tenant or date is not known to be in scope"]);
    assert_eq!(caveats, ["no record of subject `9` was found"]);
    let report =
        log.transfer(counsel, id, "the clerk", "courier").await.unwrap().report().unwrap().to_string();
    for expected in
        ["a court", "statute", "posts: 1 record as JSON", "the clerk", "courier", "Omitted", "Signature:"]
    {
        assert!(report.contains(expected), "{report}");
    }
}
on_servers!(a_production_has_only_what_counsel_named and sqlite);

#[tokio::test]
async fn an_export_that_fails_leaves_nothing_and_can_be_made_again() {
    let site = chat(Kind::Rusqlite).await;
    let retention = site.bind(POLICY).await;
    let out = folder(&site, "out");
    let register = retention.subject_requests();
    for unknown in [access("1e0"), access("1").in_tenant("A")] {
        assert!(matches!(answer(&retention, unknown, &out).await, Err(Error::NotFound(_))));
    }
    let id = register.open(&actor(), access("1")).await.unwrap().id;
    assert!(matches!(
        register.export(&actor(), id, &out).await,
        Err(Error::Refused(Refusal::SubjectState { .. }))
    ));
    register.verify(&actor(), id, "signed in").await.unwrap();
    for taken in [Directory::new(site.path("cold")), folder(&site, "up/served")] {
        assert!(matches!(register.export(&actor(), id, &taken).await, Err(Error::Input(_))));
    }
    let meddled =
        Meddler(Box::new(Directory::new(site.path("out"))) as Box<dyn ObjectStore>, site.meddling.clone());
    for (fault, to) in [(Fault::Full, &meddled as &dyn ObjectStore), (Fault::Unreachable, &out)] {
        site.meddling.set(Some(fault));
        assert!(matches!(register.export(&actor(), id, to).await, Err(Error::Store(_))), "{fault:?}");
    }
    site.meddling.set(None);
    assert_eq!(
        (site.paths("out").await.len(), register.get(id).await.unwrap().state),
        (0, SubjectState::InProgress)
    );
    assert_eq!(register.export(&actor(), id, &out).await.unwrap().state, SubjectState::Fulfilled);
}

#[tokio::test]
async fn what_cannot_be_given_safely_leaves_the_request_open() {
    let site = chat(Kind::Rusqlite).await;
    site.db
        .app
        .execute("ALTER TABLE posts RENAME token TO code; ALTER TABLE posts ADD token; ALTER TABLE posts DROP body; UPDATE parts SET path = '../app.db' WHERE id = 6")
        .await;
    let retention = site.bind(&POLICY.replace("'token'", "'code'")).await;
    let request = answer(&retention, access("1"), &folder(&site, "out")).await.unwrap();
    assert_eq!((request.state, request.export.unwrap().omissions.len()), (SubjectState::PartlyFulfilled, 2));
    assert_sound(&site, "out").await;
    let archived = site.paths("cold").await.into_iter().find(|path| path.contains("posts.parquet")).unwrap();
    site.delete(&format!("cold/{archived}")).await;
    let again =
        retention.subject_requests().export(&actor(), request.id, &folder(&site, "again")).await.unwrap();
    assert_eq!(again.export.unwrap().omissions[0], "archive R1 could not be read");
}

#[tokio::test]
async fn an_archived_record_whose_owner_is_in_doubt_is_an_omission() {
    let policy = super::archives::policy("")
        .replace("dataset = 'orders'\nfrom = 'at'", "dataset = 'items'\nfrom = 'parent.at'");
    for (sql, changed, subject, omission) in [
        (
            "UPDATE orders SET owner = 4 WHERE id = 1",
            policy.clone(),
            "1",
            "2 records of `items` whose subject cannot be told",
        ),
        (
            "UPDATE orders SET owner = 4 WHERE id = 1",
            policy.clone(),
            "4",
            "2 records of `items` whose subject cannot be told",
        ),
        (
            "SELECT 1",
            policy.replace("via = 'order_id'", "via = 'id'"),
            "1",
            "6 records of `items` whose subject cannot be told",
        ),
        ("SELECT 1", policy.replace("files = [", "#"), "1", "no longer links"),
        (
            "SELECT 1",
            format!("{policy}[datasets.o]\nstore = 'up'\nprefix = ''\npattern = '{{subject}}.png'"),
            "4",
            "1 record of `o` whose subject",
        ),
    ] {
        let site = super::archives::shop(Kind::Rusqlite, Medium::Directory).await;
        site.run(&policy).await;
        site.db.app.execute(sql).await;
        let export = answer(&site.bind(&changed).await, access(subject), &folder(&site, "out"))
            .await
            .unwrap()
            .export
            .unwrap();
        assert!(export.omissions.concat().contains(omission), "{omission}: {export:?}");
        assert_eq!(export.archived.is_empty(), omission != "no longer links");
    }
}

#[tokio::test]
async fn a_child_does_not_repeat_its_parents_secret_key() {
    let sql =
        "CREATE TABLE s (token TEXT PRIMARY KEY, who INT); CREATE TABLE hits (id INT PRIMARY KEY, s TEXT);
               INSERT INTO s VALUES ('SECRET', 1); INSERT INTO hits VALUES (1, 'SECRET')";
    let site = Site::new(Medium::Directory, sql).await;
    let policy =
        "[datasets]\ns = { subject = 'who', secret = ['token'] }\nhits.parent = { dataset = 's', via = 's' }";
    answer(&site.bind(policy).await, access("1"), &folder(&site, "out")).await.unwrap();
    assert_eq!(read(&site, "out/records/hits.json"), json!([{ "id": 1 }]));
}

/// Ids that a database, or a hold, might take for one another.
async fn lookalikes_are_other_people_unless_the_database_calls_them_equal(kind: Kind) {
    let people = ["ann", "Ann", "ann ", " ann", "änn", "7", "07", "7.0", "a%"];
    let mut random = 1u64;
    let mut pick = |among: usize| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (random >> 33) as usize % among
    };
    let tops: Vec<(&str, &str)> =
        (0..120).map(|_| (people[pick(people.len())], ["x", "X"][pick(2)])).collect();
    let parents: Vec<usize> = (0..700).map(|_| pick(tops.len() + 5)).collect();
    let values = |rows: Vec<String>| rows.join(", ");
    let sql = format!(
        "CREATE TABLE t (id INT PRIMARY KEY, who VARCHAR(9), org VARCHAR(9)); CREATE TABLE c (id INT PRIMARY KEY, t INT, pin VARCHAR(9));
         INSERT INTO t VALUES {}; INSERT INTO c VALUES {}",
        values(tops.iter().enumerate().map(|(id, (who, org))| format!("({id}, '{who}', '{org}')")).collect()),
        values(parents.iter().enumerate().map(|(id, parent)| format!("({id}, {parent}, 'SECRET')")).collect()),
    );
    let site = Site::on(kind, Medium::Directory, &sql, false).await;
    let retention = site.bind("[datasets]\nt = { subject = 'who', tenant = 'org' }\nc = { parent = { dataset = 't', via = 't' }, secret = ['pin'] }").await;
    for (number, who) in people.into_iter().enumerate() {
        let out = format!("out{number}");
        answer(&retention, access(who).in_tenant("x"), &folder(&site, &out)).await.unwrap();
        let equal = site.db.app.list(&format!("SELECT id FROM t WHERE who = '{who}' AND org = 'x'")).await;
        let is_theirs = |top: usize| equal.split(' ').any(|id| id == top.to_string());
        assert_eq!(
            ids(&site, &format!("{out}/records/t.json")),
            (0..120).filter(|&id| is_theirs(id as usize)).collect::<Vec<_>>(),
            "{who:?}"
        );
        assert_eq!(
            ids(&site, &format!("{out}/records/c.json")),
            (0..700).filter(|&id| is_theirs(parents[id as usize])).collect::<Vec<_>>(),
            "{who:?}"
        );
        assert_sound(&site, &out).await;
    }
}
on_servers!(lookalikes_are_other_people_unless_the_database_calls_them_equal and sqlite);
