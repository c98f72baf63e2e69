//! Azure Blob Storage, on the emulator Azurite.

use reqwest::Method;
use retention_core::audit;
use retention_core::store::Absence;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has, outcome};
use super::proxy::Reply;

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn a_blob_with_a_snapshot_or_a_lease_fails_alone_and_with_its_cause() {
    let cloud = Cloud::new(Server::Azurite, "").await;
    let path = |number: u32| format!("p/{number:03}/2020-01-01");
    cloud.put_all((0..400).map(path)).await;
    cloud.send(Method::PUT, &format!("{}?comp=snapshot", Cloud::target(&path(82))), &[], b"").await;
    let lease = format!("{}?comp=lease", Cloud::target(&path(200)));
    cloud
        .send(Method::PUT, &lease, &[("x-ms-lease-action", "acquire"), ("x-ms-lease-duration", "-1")], b"")
        .await;

    let report = cloud.run(1, PURGE);
    assert_eq!(outcome(&report, "p"), (398, 2));
    assert_has(&report, "it has snapshots");
    assert_has(&report, "it has a lease");
    assert_eq!(cloud.paths("p").await, [path(82), path(200)]);
    let evidence = cloud.evidence(audit::Method::Delete).await;
    assert_eq!(evidence.iter().map(|(count, _)| count).sum::<u64>(), 398);
    assert!(evidence.iter().all(|(_, absence)| *absence == Some(Absence::Unverified)));

    cloud
        .send(Method::PUT, &lease, &[("x-ms-lease-action", "break"), ("x-ms-lease-break-period", "0")], b"")
        .await;
    assert_eq!(outcome(&cloud.run(1, PURGE), "p"), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn a_placeholder_or_an_odd_name_is_reported_and_the_rest_go() {
    let cloud = Cloud::new(Server::Azurite, "").await;
    let odd = ["p//2020-01-01", "p/d/", "p/e//2020-01-01", "p/tab\t/2020-01-01"];
    cloud.put("p/", b"").await;
    for path in odd {
        cloud.put(path, b"").await;
    }
    cloud.put_all(["p/d-1/2020-01-01", "p/d/2020-01-01", "p/z/2020-01-01", "p/z/2999-01-01"]).await;
    let report = cloud.run(1, PURGE);
    assert_eq!(outcome(&report, "p"), (3, 4));
    assert_has(&report, "its name ends in `/`, or has `//`");
    assert_eq!(cloud.paths("p").await, [&["p/"], &odd[..], &["p/z/2999-01-01"]].concat());
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn a_blob_that_always_gets_a_server_error_fails_alone() {
    let mut cloud = Cloud::new(Server::Azurite, "").await;
    cloud.put_all(["p/bad/2020-01-01", "p/good/2020-01-01", "p/lost/2020-01-01"]).await;
    let mut has_lost = false;
    cloud
        .intercept(move |seen| match seen.method {
            Method::DELETE if seen.target.contains("/bad/") => Reply::error(500, "InternalError"),
            Method::DELETE if seen.target.contains("/lost/") && !std::mem::replace(&mut has_lost, true) => {
                Reply::LoseAnswer
            }
            _ => Reply::Pass,
        })
        .await;
    let report = cloud.run(1, PURGE);
    assert_eq!(outcome(&report, "p"), (2, 1));
    assert_has(&report, "Azure answered 500 InternalError");
    assert_eq!(cloud.paths("p").await, ["p/bad/2020-01-01"]);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn a_file_in_the_archive_tier_keeps_only_its_own_row() {
    let rows = "INSERT INTO docs VALUES (1, $OLD, 'frozen'), (2, $OLD, 'warm')";
    let cloud = Cloud::new(Server::Azurite, &format!("{TABLE} {rows}")).await;
    cloud.put_all(["frozen", "warm"]).await;
    cloud.send(Method::PUT, "/up/frozen?comp=tier", &[("x-ms-access-tier", "Archive")], b"").await;
    let policy = format!("{DOCS}archive = 'up'");
    let report = cloud.run(1, &policy);
    assert_eq!(outcome(&report, "docs"), (1, 1));
    assert_has(&report, "409 BlobArchived");
    assert_eq!((cloud.db.ids("docs").await.as_str(), cloud.get("warm").await), ("1", None));
    cloud.says(0, &policy, "archive verify");
}
