//! Runs one of the five reference jobs.

use std::process::ExitCode;

use clap::Parser;
use retention_jobs::{Bucket, Job, Outcome};

/// Carries out a retention schedule on generated data. Its periods are not legal advice.
#[derive(Parser)]
struct Arguments {
    job: Job,
    /// An empty database on the job's server [default: a new SQLite file]
    url: Option<String>,
    /// An empty bucket, with AWS_ENDPOINT, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY [default: directories]
    #[arg(long)]
    bucket: Option<String>,
}

async fn run(arguments: Arguments) -> Outcome {
    let variable = |name: &str| std::env::var(name).map_err(|_| format!("--bucket needs {name}"));
    let bucket = match arguments.bucket {
        Some(name) => Some(Bucket {
            name,
            endpoint: variable("AWS_ENDPOINT")?,
            key_id: variable("AWS_ACCESS_KEY_ID")?,
            secret: variable("AWS_SECRET_ACCESS_KEY")?,
        }),
        None => None,
    };
    let directory = tempfile::Builder::new().prefix("retention-job-").tempdir()?.keep();
    retention_jobs::run(arguments.job, &directory, arguments.url.as_deref(), bucket).await?;
    println!("\nIts reports and exports are in {}.", directory.display());
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
