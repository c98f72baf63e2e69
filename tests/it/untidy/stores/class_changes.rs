//! A change of storage class is a copy and a delete, and either can fail.

use retention_core::audit::Method;
use retention_core::{Clock, RunOptions, Scope, SystemClock};

use super::cloud::{Cloud, Server, assert_has, outcome};
use super::proxy::{Proxy, Reply, Seen};
use crate::db::Kind;
use crate::outside::site::{Medium, Site, between};

const MOVE: &str = "[datasets.p]\nstore = 'up'\nprefix = 'p'\npattern = '{date}'
    [[rules]]\nid = 'move'\ndataset = 'p'\nfrom = 'date'\nafter = '30 days'\naction = 'transition'\nto = 'STANDARD_IA'\n";
const PATH: &str = "p/2020-01-01";

fn refuse_deletes(seen: &Seen) -> Reply {
    let error = format!("<Error><Key>up/{PATH}</Key><Code>AccessDenied</Code></Error>");
    if seen.is_bulk_delete() {
        Reply::Answer(200, format!("<DeleteResult>{error}</DeleteResult>"))
    } else {
        Reply::Pass
    }
}

async fn versioned() -> Cloud {
    let cloud = Cloud::versioned(Server::Moto, "").await;
    cloud.put(PATH, b"earlier").await;
    cloud.put(PATH, b"current").await;
    cloud
}

/// The bucket has the copy and the earlier version, the evidence has one transition, and nothing is left to do.
async fn assert_finished(cloud: &Cloud) {
    let mut classes = cloud.listed("StorageClass").await;
    classes.sort();
    assert_eq!(classes, ["STANDARD", "STANDARD_IA"]);
    assert_eq!(cloud.get(PATH).await.as_deref(), Some(&b"current"[..]));
    assert_eq!(cloud.run(0, MOVE)["evidence"], serde_json::Value::Null);
    assert_eq!(cloud.evidence(Method::Transition).await, [(1, None)]);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_old_version_that_cannot_be_deleted_fails_the_move_until_it_can() {
    let mut cloud = versioned().await;
    let proxy = cloud.intercept(refuse_deletes).await;
    for _ in 0..2 {
        let report = cloud.run(1, MOVE);
        assert_eq!(outcome(&report, "p"), (0, 1));
        assert_has(&report, "its old version remains");
        assert_has(&report, "AccessDenied");
    }
    assert_eq!((proxy.seen(Seen::is_copy).len(), cloud.evidence(Method::Transition).await), (1, vec![]));
    cloud.stop_intercepting();
    cloud.run(0, MOVE);
    assert_finished(&cloud).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_delete_that_fails_as_a_whole_is_not_taken_for_a_finished_move() {
    let mut cloud = versioned().await;
    let mut refusals = 0..4;
    let reply = move |seen: &Seen| match seen.is_bulk_delete() && refusals.next().is_some() {
        true => Reply::error(503, "SlowDown"),
        false => Reply::Pass,
    };
    let proxy = cloud.intercept(reply).await;
    cloud.command(MOVE, "run");
    cloud.run(0, MOVE);
    assert_eq!((proxy.seen(Seen::is_bulk_delete).len(), proxy.seen(Seen::is_copy).len()), (5, 1));
    assert_finished(&cloud).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_copy_that_lands_after_its_timeout_is_finished_by_the_next_run() {
    let mut cloud = versioned().await;
    let proxy = cloud.intercept(|seen| if seen.is_copy() { Reply::Stall } else { Reply::Pass }).await;
    cloud.variables.push(("AWS_TIMEOUT", "10s".to_owned()));
    let report = cloud.run(1, MOVE);
    assert_eq!(outcome(&report, "p"), (0, 1));
    assert_has(&report, "its copy was not confirmed");
    assert_eq!(proxy.pass(proxy.seen(Seen::is_copy).remove(0)).await.0, 200);
    assert_eq!(cloud.paths("p").await.len(), 3);
    cloud.variables.clear();
    cloud.run(0, MOVE);
    assert_finished(&cloud).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_copy_that_is_sent_twice_leaves_one_version() {
    let mut cloud = versioned().await;
    let mut losses = 0..1;
    let reply = move |seen: &Seen| {
        if seen.is_copy() && losses.next().is_some() { Reply::LoseAnswer } else { Reply::Pass }
    };
    let proxy = cloud.intercept(reply).await;
    cloud.run(0, MOVE);
    assert_eq!(proxy.seen(Seen::is_copy).len(), 2);
    assert_finished(&cloud).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn what_the_application_writes_after_a_failed_move_is_not_taken_for_the_copy() {
    let mut cloud = versioned().await;
    cloud
        .intercept(|seen| if seen.is_copy() { Reply::error(403, "AccessDenied") } else { Reply::Pass })
        .await;
    cloud.run(1, MOVE);
    cloud.stop_intercepting();
    cloud
        .send(
            reqwest::Method::PUT,
            &Cloud::target(PATH),
            &[("x-amz-storage-class", "STANDARD_IA")],
            b"another",
        )
        .await;
    cloud.command(MOVE, "run");
    assert_eq!((cloud.paths("p").await.len(), cloud.evidence(Method::Transition).await), (3, vec![]));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_unfinished_move_keeps_its_clock_and_waits_for_a_hold() {
    let later = "[[rules]]\nid = 'colder'\ndataset = 'p'\nfrom = 'date'\nafter = '60 days'\naction = 'transition'\nto = 'GLACIER_IR'";
    let policy = format!("{MOVE}{later}").replace("from = 'date'", "from = 'modified'");
    let mut site = Site::on(Kind::Rusqlite, Medium::S3, "", true).await;
    site.put_all([PATH]).await;
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(30));
    let due = async |site: &Site| site.bind(&policy).await.plan().await.unwrap().datasets["p"].due;
    // The bucket's times are whole seconds, and the copy is to have a later one than the policy's clock allows for.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    let direct = site.endpoint.clone();
    site.endpoint = Proxy::start(&direct, refuse_deletes).await.url;
    assert_eq!(site.try_run(&policy, RunOptions::new()).await.datasets["p"].failed, 1);
    site.endpoint = direct;
    assert_eq!(due(&site).await, 1);

    let hold = site.hold(&policy, Scope::dataset("p")).await;
    site.run(&policy).await;
    assert_eq!(site.paths("up").await.iter().filter(|path| *path == PATH).count(), 2);
    site.release(&policy, &hold).await;
    site.clock.set(site.clock.now() + chrono::TimeDelta::days(30));
    site.run(&policy).await;
    let listing = site.s3(reqwest::Method::GET, "?versions&prefix=up/p", &[], "").await.1;
    assert_eq!(between(&String::from_utf8(listing).unwrap(), "StorageClass"), ["GLACIER_IR"]);
}
