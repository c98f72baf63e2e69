//! Listings that come in any order, or have names that no plain path spells.

use reqwest::Method;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has, outcome};
use super::proxy::{Reply, Seen};

/// A listing with its elements of one kind in the opposite order.
fn reversed(listing: &str, element: &str) -> String {
    let open = format!("<{element}>");
    let close = format!("</{element}>");
    let (Some(start), Some(end)) = (listing.find(&open), listing.rfind(&close)) else {
        return listing.to_owned();
    };
    let end = end + close.len();
    let mut entries: Vec<&str> = listing[start..end].split_inclusive(&close).collect();
    entries.reverse();
    format!("{}{}{}", &listing[..start], entries.concat(), &listing[end..])
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn azure_may_list_in_any_order() {
    let mut cloud = Cloud::new(Server::Azurite, "").await;
    cloud.put_all(["p/a/2020-01-01", "p/a-b/2020-01-01", "p/b/2999-01-01", "p/c/2020-01-01"]).await;
    let reply = |seen: &Seen| match seen.target.contains("comp=list") {
        true => Reply::Rewrite(|listing| reversed(listing, "Blob")),
        false => Reply::Pass,
    };
    cloud.intercept(reply).await;
    assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (3, 0));
    assert_eq!(cloud.paths("p").await, ["p/b/2999-01-01"]);
}

/// The service stands in for one that lists from the last key to the first, two to a page.
#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_s3_service_may_list_in_any_order() {
    let mut cloud = Cloud::new(Server::Moto, "").await;
    let keys: Vec<String> = (0..7).rev().map(|number| format!("up/p/{number}/2020-01-01")).collect();
    cloud
        .intercept(move |seen| {
            let url = reqwest::Url::parse(&format!("http://localhost{}", seen.target)).unwrap();
            let query = |name: &str| url.query_pairs().find(|(own, _)| own == name).map(|(_, value)| value.into_owned());
            let Some(prefix) = query("prefix") else { return Reply::Pass };
            let marker = query("key-marker");
            let is_ahead = |key: &&String| key.starts_with(&prefix) && marker.as_ref().is_none_or(|marker| *key < marker);
            let ahead: Vec<&String> = keys.iter().filter(is_ahead).collect();
            let version = |key: &&String| {
                format!("<Version><Key>{key}</Key><LastModified>2020-01-01T00:00:00Z</LastModified><Size>1</Size></Version>")
            };
            let versions: String = ahead.iter().take(2).map(version).collect();
            let next = ahead.get(1).map(|key| format!("<NextKeyMarker>{key}</NextKeyMarker>")).unwrap_or_default();
            Reply::Answer(200, format!("<Result><IsTruncated>{}</IsTruncated>{next}{versions}</Result>", ahead.len() > 2))
        })
        .await;
    let plan = crate::command::json(&cloud.command(PURGE, "plan --json"));
    assert_eq!(plan["datasets"]["p"]["due"], 7, "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn the_client_for_gcs_reports_an_odd_name_and_deletes_the_rest() {
    let cloud = Cloud::new(Server::GcsOnMoto, "").await;
    cloud.put("p/d/", b"").await;
    cloud.put_all(["p/d/2020-01-01", "p/e//2020-01-01", "p/z/2020-01-01", "p/z/2999-01-01"]).await;
    let report = cloud.run(1, PURGE);
    assert_eq!(outcome(&report, "p"), (2, 1));
    assert_has(&report, "has `//`");
    assert_eq!(cloud.paths("p").await, ["p/d/", "p/e//2020-01-01", "p/z/2999-01-01"]);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_name_that_xml_cannot_carry_is_deleted_by_itself() {
    let cloud = Cloud::versioned(Server::Minio, "").await;
    cloud.put_all(["p/bell\u{7}/2020-01-01", "p/plain/2020-01-01"]).await;
    assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (2, 0));
    assert_eq!(cloud.paths("p").await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_path_that_s3_will_not_list_fails_alone() {
    let rows = "INSERT INTO docs VALUES (1, $OLD, 'f/long/1'), (2, $OLD, 'f/long/2'), (3, $OLD, 'f/long/3')";
    let mut cloud = Cloud::new(Server::Moto, &format!("{TABLE} {rows}")).await;
    cloud.put_all(["f/long/1", "f/long/2", "f/long/3"]).await;
    let reply = |seen: &Seen| match seen.method == Method::GET
        && ["long%2F", "long%2F2"].iter().any(|end| seen.target.ends_with(end))
    {
        true => Reply::error(400, "KeyTooLongError"),
        false => Reply::Pass,
    };
    cloud.intercept(reply).await;
    assert_has(cloud.run(1, DOCS), "400 KeyTooLongError");
    assert_eq!(cloud.paths("f").await, ["f/long/2"]);
}
