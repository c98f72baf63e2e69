//! What is peculiar to S3, on an emulator, and to the stores that only `object_store` reaches.

use std::sync::Arc;

use reqwest::Method;
use retention_core::audit::{self, Assurance, SigningKey};
use retention_core::store::{Absence, ErrorKind, ObjectStore};
use retention_core::{Clock, Policy, RunOptions, SystemClock};
use retention_objectstore::object_store::aws::AmazonS3Builder;
use retention_objectstore::object_store::memory::InMemory;
use retention_objectstore::object_store::{ObjectStoreExt, path::Path};
use retention_objectstore::{Bucket, S3};

use super::objects::{LOGS, TIERS, age};
use super::site::{Medium, SECRET, Site, between};
use crate::db::{Kind, actor};

async fn locking(sql: &str) -> Site {
    Site::on(Kind::Rusqlite, Medium::S3, sql, true).await
}

async fn listing(site: &Site) -> String {
    String::from_utf8(site.s3(Method::GET, "?versions", &[], "").await.1).unwrap()
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn every_version_and_marker_goes_and_a_locked_one_is_reported() {
    let site = locking("").await;
    let [rewritten, hidden, locked, new] =
        ["logs/a/1/2020-01-01", "logs/a/2/2020-01-01", "logs/a/3/2020-01-01", "logs/a/4/2025-02-01"];
    site.put_all([rewritten, rewritten, hidden, locked, new, new]).await;
    site.delete(&format!("up/{hidden}")).await;
    let hold = async |status: &str, version: &str| {
        site.s3(
            Method::PUT,
            &format!("/up/{locked}?legal-hold{version}"),
            &[],
            format!("<LegalHold><Status>{status}</Status></LegalHold>"),
        )
        .await;
    };
    hold("ON", "").await;
    let first = site.s3(Method::HEAD, &format!("/up/{locked}"), &[], "").await.0["x-amz-version-id"]
        .to_str()
        .unwrap()
        .to_owned();
    site.put_all([locked]).await;

    let report = site.try_run(LOGS, RunOptions::new()).await;
    assert_eq!((report.datasets["logs"].disposed, report.datasets["logs"].failed), (2, 1));
    assert!(
        report.to_string().contains("1 of its versions remain: Object Lock has a legal hold"),
        "{report}"
    );
    // The locked version, under a marker that keeps it from becoming the current one.
    assert_eq!(site.paths("up").await, [locked, locked, new, new]);
    assert_eq!(between(&listing(&site).await, "DeleteMarker").len(), 1);
    assert_eq!(
        (site.evidence(audit::Method::Delete).await, site.evidence(audit::Method::DeleteVersions).await),
        (2, 1)
    );

    site.try_run(LOGS, RunOptions::new()).await;
    assert_eq!((site.paths("up").await.len(), site.evidence(audit::Method::DeleteVersions).await), (4, 1));
    hold("OFF", &format!("&versionId={first}")).await;
    site.run(LOGS).await;
    assert_eq!(site.paths("up").await, [new, new]);
}

#[tokio::test]
#[cfg_attr(not(all(s3, own_servers)), ignore = "needs an S3 emulator, and its log")]
async fn listings_are_paged_and_deletes_go_in_bulk() {
    let site = Site::new(Medium::S3, "").await;
    let path = |number: usize| {
        format!("logs/a/{number:04}/{}", if number.is_multiple_of(10) { "2025-02-01" } else { "2020-01-01" })
    };
    site.put_all((0..1_200).map(path)).await;
    let log = format!("{}/moto/log", std::env::var("RETENTION_TEST_SERVERS").unwrap());
    let requests = || std::fs::read_to_string(&log).unwrap().matches(&format!("/{}?", site.db.name)).count();
    assert_eq!(site.try_run(LOGS, RunOptions::new()).await.datasets["logs"].disposed, 1_080);
    assert!((5..60).contains(&requests()), "{} requests", requests());
    assert_eq!(site.paths("up").await, (0..1_200).step_by(10).map(path).collect::<Vec<_>>());
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_colder_class_keeps_the_clock_and_is_never_undone() {
    let site = locking("").await;
    let stage = "[[rules]]\nid = 'colder'\ndataset = 'backups'\nfrom = 'modified'\nafter = '60 days'\naction = 'transition'\nto = 'GLACIER_IR'";
    let policy = TIERS.replace("'cold'", "'STANDARD_IA'") + stage;
    site.put_all(["b/a"]).await;
    site.s3(Method::PUT, "/up/b/deep", &[("x-amz-storage-class", "DEEP_ARCHIVE")], "deep").await;
    age(&site).await;
    for classes in [&["STANDARD_IA", "DEEP_ARCHIVE"][..], &["GLACIER_IR", "DEEP_ARCHIVE"], &[]] {
        site.run(&policy).await;
        assert_eq!(site.run(&policy).await.evidence, None);
        assert_eq!(between(&listing(&site).await, "StorageClass"), classes);
        site.advance(30);
    }
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_archive_is_locked_where_that_is_configured() {
    let sql = super::archives::SHOP;
    let policy = super::archives::policy("archive_for = '1 year'");
    let mut site = Site::new(Medium::S3, sql).await;
    site.put_all(["f1", "f2", "f3"]).await;
    site.settings[1] = "lock = 'compliance'";
    let report = site.try_run(&policy, RunOptions::new()).await;
    assert!(
        report.to_string().contains("Object Lock is not enabled") && report.evidence.is_none(),
        "{report}"
    );

    let mut site = locking(sql).await;
    site.put_all(["f1", "f2", "f3"]).await;
    site.settings[1] = "lock = 'compliance'";
    site.clock.set(SystemClock.now());
    site.run(&policy).await;
    let files = site.paths("cold").await;
    for path in &files {
        assert_eq!(
            site.s3(Method::HEAD, &Site::target(&format!("cold/{path}")), &[], "").await.0["x-amz-object-lock-mode"],
            "COMPLIANCE"
        );
    }
    // The bucket goes by the real clock.
    site.advance(400);
    let report = site.try_run(&policy, RunOptions::new()).await;
    assert!(
        report.archives.errors.iter().any(|error| error.contains("Object Lock retains it until")),
        "{report}"
    );
    assert_eq!((site.paths("cold").await, report.archives.expired), (files, 0));
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn an_object_is_written_once_whatever_its_size() {
    let site = Site::new(Medium::S3, "").await;
    let policy = site.builder(LOGS).await.policy().clone();
    let store = S3::new(
        &policy.stores()[1],
        AmazonS3Builder::new().with_access_key_id("test").with_secret_access_key(SECRET),
    )
    .unwrap();
    site.put_all(["taken"]).await;
    for size in [1, 9 << 20] {
        let mut upload = store.create("taken").await.unwrap();
        upload.write(vec![1; size]).await.unwrap();
        assert_eq!(upload.finish().await.unwrap_err().kind(), ErrorKind::Duplicate);
    }
    assert_eq!(site.get("up/taken").await, b"taken");
}

#[tokio::test]
async fn a_bucket_with_no_credentials_or_no_server_gets_a_clear_error() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let policy = Policy::from_toml(&format!(
        "version = 1\nstores.up = {{ url = 's3://bucket', endpoint = 'http://{closed}' }}\n{LOGS}"
    ))
    .unwrap();
    assert!(
        S3::new(&policy.stores()[0], AmazonS3Builder::new())
            .unwrap_err()
            .to_string()
            .contains("has no credentials")
    );
    let store = S3::new(
        &policy.stores()[0],
        AmazonS3Builder::new().with_access_key_id("test").with_secret_access_key("hunter2"),
    )
    .unwrap();
    let error = store.read("ann/passport", 0..1).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(
        !format!("{error:?} {store:?}").contains("hunter2") && !format!("{error:?}").contains("passport")
    );
}

#[tokio::test]
async fn where_versions_cannot_be_reached_the_evidence_says_so() {
    let site = Site::new(Medium::Directory, "").await;
    let memory = Arc::new(InMemory::new());
    let path = |number: usize| {
        Path::from(format!("root/logs/a/{number}/{}", if number == 0 { "2025-02-01" } else { "2020-01-01" }))
    };
    for number in 0..2_100 {
        memory.put(&path(number), "".into()).await.unwrap();
    }
    let bucket = Bucket::new(Arc::clone(&memory), "gs://bucket").within("root");
    let builder = site
        .builder(LOGS)
        .await
        .object_store("up", bucket.clone())
        .signing_key(SigningKey::generate().unwrap());
    let retention = builder.build().await.unwrap();
    let report = retention.run(&actor()).await.unwrap();
    assert_eq!(
        (report.datasets["logs"].disposed, bucket.list("", None).await.unwrap().objects.len()),
        (2_099, 1)
    );
    assert!(site.disposals().await.iter().all(|disposal| disposal.absence == Some(Absence::Unverified)));
    assert_eq!(
        retention.certificates().get(report.certificate.unwrap()).await.unwrap().content().verification,
        Assurance::Unverified
    );

    for size in [1, 17 << 20] {
        let write = async || {
            let mut upload = bucket.create(&format!("new/{size}")).await?;
            upload.write(vec![1; size]).await?;
            upload.finish().await
        };
        write().await.unwrap();
        assert_eq!(write().await.unwrap_err().kind(), ErrorKind::Duplicate);
    }
    assert_eq!(
        bucket.list("new/", None).await.unwrap().objects.iter().map(|object| object.size).collect::<Vec<_>>(),
        [1, 17 << 20]
    );
}
