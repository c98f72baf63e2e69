//! Five retention schedules, each carried out from start to end. Their periods are not legal advice.

mod clinic;
mod database;
mod finance;
mod foia;
mod messaging;
mod site;
mod stores;
mod vault;

use std::path::Path;

use site::Site;
pub use stores::Bucket;

/// The result of a job, or of one of its steps.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// One of the schedules.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Job {
    /// Public records, on SQLite with an upload directory.
    Foia,
    /// A messaging service, on PostgreSQL.
    Messaging,
    /// A financial platform, on MySQL, buckets and a graph.
    Finance,
    /// A personal health vault, on SQLite with files.
    Vault,
    /// Clinical records of several tenants, on PostgreSQL with S3.
    Clinic,
}

/// Runs a job, and leaves its documents in `directory`. With no database or bucket, it makes do with that directory.
///
/// # Errors
/// If the database or the bucket is not empty, or a step has another outcome than the schedule asks for.
pub async fn run(job: Job, directory: &Path, database: Option<&str>, bucket: Option<Bucket>) -> Outcome {
    let (schemes, takes_bucket): (&[&str], bool) = match job {
        Job::Foia | Job::Vault => (&[], false),
        Job::Messaging => (&["postgres"], false),
        Job::Finance => (&["mysql"], true),
        Job::Clinic => (&["postgres"], true),
    };
    if database.is_some_and(|url| !schemes.iter().any(|scheme| url.starts_with(scheme)))
        || (bucket.is_some() && !takes_bucket)
    {
        return Err("this job does not run there; see --help".into());
    }
    let site = &Site::open(directory, database, bucket).await?;
    match job {
        Job::Foia => Box::pin(foia::run(site)).await,
        Job::Messaging => Box::pin(messaging::run(site)).await,
        Job::Finance => Box::pin(finance::run(site)).await,
        Job::Vault => Box::pin(vault::run(site)).await,
        Job::Clinic => Box::pin(clinic::run(site)).await,
    }
}
