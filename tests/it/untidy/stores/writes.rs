//! Writes that meet a conflict, or whose answer is lost, and deletes that meet a write.

use reqwest::Method;
use retention_core::audit;
use retention_core::conformance::ObjectFixture;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has, outcome};
use super::proxy::{Reply, Seen};

/// Archives a row and its file while the first try to create each object meets this fate.
async fn archives_despite(server: Server, fate: fn() -> Reply) {
    let mut cloud = Cloud::new(server, &format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, 'file')")).await;
    cloud.put_all(["file"]).await;
    let mut tried = std::collections::HashSet::new();
    let reply = move |seen: &Seen| {
        if seen.is_creation() && tried.insert(seen.target.clone()) { fate() } else { Reply::Pass }
    };
    let proxy = cloud.intercept(reply).await;
    let policy = format!("{DOCS}archive = 'up'");
    assert_eq!(outcome(&cloud.run(0, &policy), "docs"), (1, 0));
    assert!(proxy.seen(Seen::is_creation).len() >= 4);
    assert_has(cloud.says(0, &policy, "archive verify"), "1 of 1");
    cloud.says(0, &policy, "archive restore R1");
    assert_eq!(Cloud::get(&cloud, "file").await.as_deref(), Some(&b"file"[..]));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_conditional_put_that_meets_a_conflict_is_sent_again() {
    archives_despite(Server::Moto, || Reply::error(409, "ConditionalRequestConflict")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_put_whose_answer_is_lost_knows_its_own_object_on_moto() {
    archives_despite(Server::Moto, || Reply::LoseAnswer).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_put_whose_answer_is_lost_knows_its_own_object_on_minio() {
    archives_despite(Server::Minio, || Reply::LoseAnswer).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn a_put_whose_answer_is_lost_knows_its_own_object_on_azurite() {
    archives_despite(Server::Azurite, || Reply::LoseAnswer).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn an_upload_in_parts_whose_last_answer_is_lost_knows_its_own_object() {
    let mut cloud = Cloud::versioned(Server::Minio, "").await;
    let proxy =
        cloud.intercept(|seen| if seen.is_creation() { Reply::LoseAnswer } else { Reply::Pass }).await;
    let mut upload = ObjectFixture::store(&cloud).await.create("large").await.unwrap();
    upload.write(vec![7; 9 << 20]).await.unwrap();
    upload.finish().await.unwrap();
    assert_eq!(proxy.seen(Seen::is_creation)[0].method, Method::POST);
    assert_eq!(cloud.listed("Size").await, [(9 << 20).to_string()]);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_object_that_is_replaced_just_before_its_delete_stays() {
    let mut cloud = Cloud::new(Server::Moto, "").await;
    cloud.put_all(["p/a/2020-01-01", "p/b/2020-01-01"]).await;
    let target = format!("/{}/up/p/a/2020-01-01", cloud.bucket);
    cloud
        .intercept(move |seen| {
            let mut write =
                Seen { method: Method::PUT, target: target.clone(), body: b"new".into(), ..seen.clone() };
            write.headers.remove("content-length");
            write.headers.remove("content-md5");
            if seen.is_bulk_delete() { Reply::PassAfter(write) } else { Reply::Pass }
        })
        .await;
    let report = cloud.run(1, PURGE);
    assert_eq!(outcome(&report, "p"), (1, 1));
    assert_has(&report, "written again");
    assert_eq!(Cloud::get(&cloud, "p/a/2020-01-01").await.as_deref(), Some(&b"new"[..]));
    assert_eq!(cloud.evidence(audit::Method::DeleteVersions).await, []);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_service_that_takes_no_condition_on_a_delete_is_asked_without_one() {
    let whole: fn() -> Reply = || Reply::error(400, "MalformedXML");
    let each: fn() -> Reply = || {
        let error = "<Error><Key>up/p/a/2020-01-01</Key><Code>AccessDenied</Code></Error>";
        Reply::Answer(200, format!("<DeleteResult>{error}</DeleteResult>"))
    };
    for refusal in [whole, each] {
        let mut cloud = Cloud::new(Server::Moto, "").await;
        cloud.put_all(["p/a/2020-01-01"]).await;
        let has_condition = |seen: &Seen| String::from_utf8_lossy(&seen.body).contains("<ETag>");
        let proxy =
            cloud.intercept(move |seen| if has_condition(seen) { refusal() } else { Reply::Pass }).await;
        assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (1, 0));
        assert_eq!((proxy.seen(has_condition).len(), cloud.paths("p").await.len()), (1, 0));
    }
}
