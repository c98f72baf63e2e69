//! MinIO, which lists nothing below a name that an object has.

use reqwest::Method;
use retention_core::audit;
use retention_core::store::Absence;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has};
use super::proxy::Reply;

const THUMB: &str = "u/1/thumb.png";

fn thumb_row() -> String {
    format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, '{THUMB}');")
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_file_that_is_not_listed_is_removed_with_all_its_versions() {
    for cloud in
        [Cloud::new(Server::Minio, &thumb_row()).await, Cloud::versioned(Server::Minio, &thumb_row()).await]
    {
        cloud.put_all(["u/1", THUMB, THUMB, THUMB]).await;
        assert_eq!(cloud.paths("u").await, ["u/1"], "MinIO no longer hides it");
        assert_eq!(cloud.run(0, DOCS)["datasets"]["docs"]["files"]["removed"], 1);
        assert_eq!(cloud.get(THUMB).await, None);
        assert_eq!(cloud.get("u/1").await.as_deref(), Some(&b"u/1"[..]));
        assert_eq!(cloud.evidence(audit::Method::DeleteFile).await, [(1, Some(Absence::Verified))]);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_file_that_is_not_listed_is_found_among_many_that_are_missing() {
    let rows: String =
        (2..100).map(|id| format!("INSERT INTO docs VALUES ({id}, $OLD, 'u/{id}/gone.png');")).collect();
    let mut cloud = Cloud::new(Server::Minio, &(thumb_row() + &rows)).await;
    cloud.put_all(["u/1", THUMB]).await;
    let proxy = cloud.intercept(|_| Reply::Pass).await;
    let scan = crate::command::json(&cloud.command(DOCS, "files scan --json"));
    assert_eq!(scan["stores"]["up"]["missing"], 98, "{scan}");
    assert_eq!(proxy.seen(|seen| seen.method == Method::HEAD && seen.target.ends_with(".png")).len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_file_that_is_not_listed_is_archived_with_its_row() {
    let cloud = Cloud::new(Server::Minio, &thumb_row()).await;
    cloud.put_all(["u/1", THUMB]).await;
    let policy = format!("{DOCS}archive = 'up'");
    cloud.run(0, &policy);
    assert_eq!(cloud.get(THUMB).await, None);
    cloud.says(0, &policy, "archive restore R1");
    assert_eq!(cloud.get(THUMB).await.as_deref(), Some(THUMB.as_bytes()));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn hidden_versions_under_a_delete_marker_are_not_called_gone() {
    let cloud = Cloud::versioned(Server::Minio, &thumb_row()).await;
    cloud.put_all(["u/1", THUMB]).await;
    cloud.send(Method::DELETE, &Cloud::target(THUMB), &[], b"").await;
    let report = cloud.run(1, DOCS);
    assert_eq!(report["datasets"]["docs"]["files"]["failed"], 1);
    assert_has(&report, "hides its versions");
    assert_eq!(cloud.evidence(audit::Method::DeleteFile).await, []);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn credentials_that_cannot_read_fail_only_a_file_that_could_be_hidden() {
    let rows = thumb_row() + "INSERT INTO docs VALUES (2, $OLD, 'u/2/gone.png'), (3, $OLD, 'u/3/here.png')";
    let mut cloud = Cloud::new(Server::Minio, &rows).await;
    cloud.put_all(["u/1", THUMB, "u/3/here.png"]).await;
    let is_refused = |seen: &super::proxy::Seen| seen.method == Method::HEAD && seen.target.ends_with(".png");
    cloud
        .intercept(move |seen| if is_refused(seen) { Reply::error(403, "AccessDenied") } else { Reply::Pass })
        .await;
    let report = cloud.run(1, DOCS);
    let files = &report["datasets"]["docs"]["files"];
    assert_eq!([&files["failed"], &files["missing"], &files["removed"]], [1, 1, 1], "{report}");
    cloud.stop_intercepting();
    cloud.run(0, DOCS);
    assert_eq!(cloud.get(THUMB).await, None);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_dataset_whose_folder_is_hidden_does_not_pass_for_empty() {
    let cloud = Cloud::new(Server::Minio, "").await;
    cloud.put_all(["p", "p/a/2020-01-01"]).await;
    assert_has(cloud.says(1, PURGE, "run"), "an object has the name of its folder");
    cloud.send(Method::DELETE, "/up/p", &[], b"").await;
    assert_eq!(cloud.run(0, PURGE)["datasets"]["p"]["disposed"], 1);
}
