//! What the five jobs have in common: a database, stores, a clock that they move, and a way to show each outcome.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use chrono::TimeDelta;
use retention_core::audit::SigningKey;
use retention_core::store::{Object, ObjectStore};
use retention_core::{
    Actor, Clock, ManualClock, NewSubjectRequest, Notification, Notifier, Policy, Report, Retention,
    SubjectKind, SubjectRequestId,
};
use retention_objectstore::{Directory, FileKeyring, Parquet};
use retention_report::{Format, Render};

use crate::database::{Database, START, ago};
use crate::{Bucket, Outcome, stores};

pub(crate) struct Site {
    pub(crate) database: Database,
    pub(crate) clock: ManualClock,
    directory: PathBuf,
    bucket: Option<Bucket>,
}

/// Prints what a step has shown, or ends the job if it has not.
pub(crate) fn show(claim: &str, holds: bool) -> Outcome {
    if !holds {
        return Err(format!("it is not so that {claim}").into());
    }
    println!("  ok: {claim}");
    Ok(())
}

/// Prints a run's report, or ends the job if anything in it failed.
pub(crate) fn clean(report: Report) -> Outcome<Report> {
    if !report.is_clean() {
        return Err(report.to_string().into());
    }
    let disposed: u64 = report.datasets.values().map(|counts| counts.disposed).sum();
    println!("  ran: {disposed} disposed of");
    Ok(report)
}

/// Opens a person's request, and verifies who they are.
pub(crate) async fn verified(
    retention: &Retention,
    officer: &Actor,
    kind: SubjectKind,
    subject: &str,
) -> Outcome<SubjectRequestId> {
    let requests = retention.subject_requests();
    let request = requests.open(officer, NewSubjectRequest::new(kind, subject)).await?;
    Ok(requests.verify(officer, request.id, "signed in, with a second factor").await?.id)
}

/// Stands in for mail.
#[derive(Default)]
pub(crate) struct Inbox(pub(crate) tokio::sync::Mutex<Vec<Notification>>);

#[async_trait]
impl Notifier for Inbox {
    async fn notify(&self, notification: &Notification) -> Outcome {
        self.0.lock().await.push(notification.clone());
        Ok(())
    }
}

impl Site {
    pub(crate) async fn open(
        directory: &Path,
        database: Option<&str>,
        bucket: Option<Bucket>,
    ) -> Outcome<Site> {
        std::fs::create_dir(directory.join("keys"))?;
        let database = Database::open(directory, database).await?;
        Ok(Site {
            database,
            clock: ManualClock::new(START),
            directory: std::path::absolute(directory)?,
            bucket,
        })
    }

    pub(crate) fn keyring(&self) -> FileKeyring {
        FileKeyring::new(self.directory.join("keys"))
    }

    /// A job's policy, whose stores must be empty.
    pub(crate) async fn policy(&self, text: &str) -> Outcome<Policy> {
        let policy = stores::placed(text, &self.directory, self.bucket.as_ref())?;
        for store in policy.stores() {
            if !self.objects(&policy, &store.name, "").await?.is_empty() {
                return Err(format!(
                    "{} has files, and a job deletes files; give it an empty bucket",
                    store.url
                )
                .into());
            }
        }
        Ok(policy)
    }

    /// An application would call `open_stores`, which takes its credentials from the environment.
    pub(crate) async fn bind(&self, policy: &Policy) -> Outcome<Retention> {
        let mut builder = Retention::builder(policy.clone(), self.database.store());
        for settings in policy.stores() {
            builder = match self.bucket.as_ref().filter(|_| settings.url.starts_with("s3:")) {
                Some(bucket) => builder.object_store(&settings.name, stores::s3(settings, bucket)?),
                None => builder.object_store(&settings.name, stores::directory(settings)?),
            };
        }
        Ok(builder
            .table_format(Parquet)
            .keyring(self.keyring())
            .signing_key(SigningKey::generate()?)
            .clock(self.clock.clone())
            .build()
            .await?)
    }

    pub(crate) fn wait(&self, time: TimeDelta) {
        self.clock.set(self.clock.now() + time);
    }

    fn store(&self, policy: &Policy, name: &str) -> Outcome<Box<dyn ObjectStore>> {
        stores::open(
            policy.stores().iter().find(|own| own.name == name).ok_or("there is no such store")?,
            self.bucket.as_ref(),
        )
    }

    pub(crate) async fn put(&self, policy: &Policy, store: &str, path: &str) -> Outcome {
        let mut upload = self.store(policy, store)?.create(path).await?;
        upload.write(path.into()).await?;
        Ok(upload.finish().await?)
    }

    /// Writes a file under the job's directory, as last changed that long ago.
    pub(crate) fn put_aged(&self, path: &str, age: &str) -> Outcome {
        let path = self.directory.join(path);
        path.parent().into_iter().try_for_each(std::fs::create_dir_all)?;
        std::fs::write(&path, age)?;
        Ok(std::fs::File::options().write(true).open(path)?.set_modified(ago(age)?.into())?)
    }

    pub(crate) fn has(&self, path: &str) -> bool {
        self.directory.join(path).exists()
    }

    pub(crate) fn read(&self, path: &str) -> Outcome<String> {
        Ok(std::fs::read_to_string(self.directory.join(path))?)
    }

    /// The first page is enough for a job's few files.
    pub(crate) async fn objects(&self, policy: &Policy, store: &str, folder: &str) -> Outcome<Vec<Object>> {
        Ok(self.store(policy, store)?.list(folder, None).await?.objects)
    }

    /// A new folder for an export.
    pub(crate) fn folder(&self, name: &str) -> Outcome<Directory> {
        std::fs::create_dir(self.directory.join(name))?;
        Ok(Directory::new(self.directory.join(name)))
    }

    pub(crate) fn save(&self, name: &str, document: &impl Render) -> Outcome {
        Ok(std::fs::write(self.directory.join(format!("{name}.html")), document.render(Format::Html)?)?)
    }
}
