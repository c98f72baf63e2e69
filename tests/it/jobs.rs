//! The reference jobs. Each checks its own outcome, and fails at the first step that has another.

use retention_jobs::{Bucket, Job};

use crate::db::{Db, Kind};
use crate::outside::site::{Medium, SECRET, Site};

async fn run(job: Job, url: Option<&str>, bucket: Option<Bucket>) -> Result<(), String> {
    let directory = tempfile::tempdir().unwrap();
    retention_jobs::run(job, directory.path(), url, bucket).await.map_err(|error| error.to_string())?;
    assert!(
        std::fs::read_to_string(directory.path().join("report.html"))
            .unwrap()
            .contains("The audit trail verifies")
    );
    Ok(())
}

async fn with_bucket(job: Job, kind: Kind, locking: bool) {
    let site = Site::on(kind, Medium::S3, "", locking).await;
    let endpoint = std::env::var("RETENTION_TEST_S3").unwrap();
    let bucket =
        Bucket { name: site.db.name.clone(), endpoint, key_id: "test".into(), secret: SECRET.into() };
    run(job, Some(&site.db.url), Some(bucket)).await.unwrap();
}

macro_rules! embedded {
    ($($name:ident $job:ident),*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            run(Job::$job, None, None).await.unwrap();
        }
    )*};
}

embedded!(foia Foia, messaging Messaging, finance Finance, vault Vault, clinic Clinic);

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
async fn messaging_on_postgres_and_never_on_a_database_with_tables() {
    let db = Db::new(Kind::Postgres, "").await;
    run(Job::Messaging, Some(&db.url), None).await.unwrap();
    assert!(run(Job::Clinic, Some(&db.url), None).await.unwrap_err().contains("has tables"));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(mysql, s3)), ignore = "needs MariaDB or MySQL, and an S3 emulator")]
async fn finance_on_mysql_and_s3() {
    with_bucket(Job::Finance, Kind::MySql, false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(postgres, s3)), ignore = "needs PostgreSQL and an S3 emulator")]
async fn clinic_on_postgres_and_s3() {
    with_bucket(Job::Clinic, Kind::Postgres, true).await;
}
