//! An application with a database and some stores, and ways to look at those that do not go through the product.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::TimeDelta;
use md5::{Digest, Md5};
use reqwest::Method;
use retention_core::audit::{self, Disposal, Event, Search};
use retention_core::store::ObjectStore;
use retention_core::{
    Clock, ManualClock, NewHold, Placement, Policy, Report, Retention, RetentionBuilder, RunOptions, Scope,
};
use retention_objectstore::object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential};
use retention_objectstore::{Directory, FileKeyring, Parquet, S3};

use super::meddler::{Meddler, Meddling};
use crate::db::{Db, Kind, NOW, actor};

/// That of the user `test` on the S3 server.
pub const SECRET: &str = "test-secret";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Medium {
    Directory,
    S3,
}

/// Its stores are `up` and `cold`. On S3 they are two folders of one bucket.
pub struct Site {
    pub db: Db,
    pub medium: Medium,
    pub clock: ManualClock,
    pub meddling: Arc<Meddling>,
    /// More keys for each `[stores.NAME]`.
    pub settings: [&'static str; 2],
    /// Where the product finds S3.
    pub endpoint: String,
    http: reqwest::Client,
}

fn walk(root: &Path, directory: &Path, found: &mut Vec<String>) {
    for entry in std::fs::read_dir(directory).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => walk(root, &entry.path(), found),
            false => found.push(entry.path().strip_prefix(root).unwrap().to_string_lossy().into_owned()),
        }
    }
}

pub fn between<'a>(text: &'a str, tag: &str) -> Vec<&'a str> {
    text.split(&format!("<{tag}>"))
        .skip(1)
        .map(|rest| rest.split(&format!("</{tag}>")).next().unwrap())
        .collect()
}

impl Site {
    pub async fn new(medium: Medium, sql: &str) -> Site {
        Site::on(Kind::Rusqlite, medium, sql, false).await
    }

    /// With `locking`, the bucket is versioned and has Object Lock.
    pub async fn on(kind: Kind, medium: Medium, sql: &str, locking: bool) -> Site {
        #[allow(deprecated)]
        drop(rustls::crypto::ring::default_provider().install_default());
        let db = Db::new(kind, sql).await;
        let http = reqwest::Client::builder().no_proxy().build().unwrap();
        let site = Site {
            db,
            medium,
            clock: ManualClock::new(NOW.parse().unwrap()),
            meddling: Arc::default(),
            settings: ["", ""],
            endpoint: std::env::var("RETENTION_TEST_S3").unwrap_or_default(),
            http,
        };
        ["up", "cold", "keys"].into_iter().for_each(|name| std::fs::create_dir(site.path(name)).unwrap());
        if medium == Medium::S3 {
            site.s3(
                Method::PUT,
                "",
                &[("x-amz-bucket-object-lock-enabled", if locking { "true" } else { "false" })],
                "",
            )
            .await;
        }
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.db.directory.path().join(name)
    }

    pub fn advance(&self, days: i64) {
        self.clock.set(self.clock.now() + TimeDelta::days(days));
    }

    /// A request to the bucket.
    pub async fn s3(
        &self,
        method: Method,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Vec<u8>>,
    ) -> (reqwest::header::HeaderMap, Vec<u8>) {
        let body = body.into();
        let checksum = data_encoding::BASE64.encode(&Md5::digest(&body));
        let url = format!("{}/{}{target}", std::env::var("RETENTION_TEST_S3").unwrap(), self.db.name);
        let request = http::Request::builder().method(method).uri(url);
        let mut request = [("content-type", "application/octet-stream"), ("content-md5", &checksum)]
            .iter()
            .chain(headers)
            .fold(request, |request, (name, value)| request.header(*name, *value))
            .body(body.clone().into())
            .unwrap();
        let credential = AwsCredential { key_id: "test".into(), secret_key: SECRET.into(), token: None };
        AwsAuthorizer::new(&credential, "s3", "us-east-1").try_authorize(&mut request, None).unwrap();
        let response = self.http.execute(request.map(|_| body).try_into().unwrap()).await.unwrap();
        let status = response.status();
        let headers = response.headers().clone();
        let body = response.bytes().await.unwrap();
        assert!(status.is_success(), "{target}: {status} {body:?}");
        (headers, body.into())
    }

    pub fn target(path: &str) -> String {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte);
        let spell =
            |byte: u8| if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") };
        format!("/{}", path.bytes().map(spell).collect::<String>())
    }

    /// A path starts with its store's name.
    pub async fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        if self.medium == Medium::S3 {
            self.s3(Method::PUT, &Site::target(path), &[], content).await;
            return;
        }
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), content.into()).unwrap();
    }

    pub async fn put_all(&self, paths: impl IntoIterator<Item = impl AsRef<str>>) {
        for path in paths {
            self.put(&format!("up/{}", path.as_ref()), path.as_ref()).await;
        }
    }

    pub async fn get(&self, path: &str) -> Vec<u8> {
        match self.medium {
            Medium::Directory => std::fs::read(self.path(path)).unwrap(),
            Medium::S3 => self.s3(Method::GET, &Site::target(path), &[], "").await.1,
        }
    }

    pub async fn delete(&self, path: &str) {
        match self.medium {
            Medium::Directory => std::fs::remove_file(self.path(path)).unwrap(),
            Medium::S3 => drop(self.s3(Method::DELETE, &Site::target(path), &[], "").await),
        }
    }

    /// The paths in a store, in order. On S3, one for each version and marker.
    pub async fn paths(&self, store: &str) -> Vec<String> {
        let mut found = Vec::new();
        if self.medium == Medium::Directory {
            walk(&self.path(store), &self.path(store), &mut found);
        } else {
            let listing = String::from_utf8(
                self.s3(Method::GET, &format!("?versions&max-keys=100000&prefix={store}/"), &[], "").await.1,
            )
            .unwrap();
            found.extend(
                between(&listing, "Key")
                    .into_iter()
                    .map(|key| key[store.len() + 1..].replace("&lt;", "<").replace("&amp;", "&")),
            );
        }
        found.retain(|path| !path.starts_with("retention-archives/.store-"));
        found.sort();
        found
    }

    pub fn keyring(&self) -> FileKeyring {
        FileKeyring::new(self.path("keys"))
    }

    pub async fn builder(&self, policy: &str) -> RetentionBuilder {
        let store = |(name, settings): (&str, &str)| match self.medium {
            Medium::Directory => {
                format!("[stores.{name}]\nurl = '{}'\n{settings}\n", self.path(name).display())
            }
            Medium::S3 => format!(
                "[stores.{name}]\nurl = 's3://{}/{name}'\nendpoint = '{}'\n{settings}\n",
                self.db.name, self.endpoint
            ),
        };
        let stores: String = ["up", "cold"].into_iter().zip(self.settings).map(store).collect();
        let policy = Policy::from_toml(&format!("version = 1\n{policy}\n{stores}"))
            .unwrap_or_else(|error| panic!("{error}"));
        let mut builder =
            Retention::builder(policy.clone(), self.db.open_store().await).clock(self.clock.clone());
        for settings in policy.stores() {
            let store: Box<dyn ObjectStore> = match self.medium {
                Medium::Directory if settings.overwrite => {
                    Box::new(Directory::new(&settings.url).overwriting())
                }
                Medium::Directory => Box::new(Directory::new(&settings.url)),
                Medium::S3 => Box::new(
                    S3::new(
                        settings,
                        AmazonS3Builder::new().with_access_key_id("test").with_secret_access_key(SECRET),
                    )
                    .unwrap(),
                ),
            };
            builder = builder.object_store(&settings.name, Meddler(store, Arc::clone(&self.meddling)));
        }
        builder.table_format(Parquet).keyring(Meddler(self.keyring(), Arc::clone(&self.meddling)))
    }

    pub async fn bind(&self, policy: &str) -> Retention {
        self.builder(policy).await.build().await.unwrap()
    }

    pub async fn hold(&self, policy: &str, scope: Scope) -> Placement {
        self.bind(policy).await.holds().place(&actor(), NewHold::new(scope, "case", "why")).await.unwrap()
    }

    pub async fn release(&self, policy: &str, placed: &Placement) {
        self.bind(policy).await.holds().release(&actor(), placed.hold.id, "settled").await.unwrap();
    }

    /// A run that may fail. The trail must verify all the same.
    pub async fn try_run(&self, policy: &str, options: RunOptions) -> Report {
        let retention = self.bind(policy).await;
        let report =
            retention.run_with(&actor(), &options.retries(0)).await.unwrap_or_else(|error| panic!("{error}"));
        assert!(retention.verify_trail().await.unwrap().valid);
        report
    }

    /// A run in which nothing fails, and whose counts the plan foresaw.
    pub async fn run(&self, policy: &str) -> Report {
        let plan = self.bind(policy).await.plan().await.unwrap_or_else(|error| panic!("{error}"));
        let run = self.try_run(policy, RunOptions::new()).await;
        let counts = |report: &Report| {
            let each = report.datasets.values().map(|c| {
                [
                    c.due,
                    c.held,
                    c.blocked,
                    c.floored,
                    c.unreadable,
                    c.awaiting_approval,
                    c.archived,
                    c.files.linked,
                ]
            });
            (each.collect::<Vec<_>>(), report.archives.due, report.archives.held, report.archives.floored)
        };
        assert!(
            run.archives.errors.is_empty()
                && run.datasets.values().all(|c| c.error.is_none() && c.failed + c.files.failed == 0),
            "{run}"
        );
        assert_eq!(counts(&plan), counts(&run), "{plan}\n{run}");
        run
    }

    pub async fn disposals(&self) -> Vec<Disposal> {
        let entries =
            audit::search(&*self.db.open_store().await, &Search::new().limit(usize::MAX)).await.unwrap();
        entries
            .into_iter()
            .filter_map(
                |entry| if let Event::Disposal(disposal) = entry.event { Some(disposal) } else { None },
            )
            .collect()
    }

    /// How many records the evidence has for a method.
    pub async fn evidence(&self, method: audit::Method) -> u64 {
        self.disposals()
            .await
            .iter()
            .filter(|disposal| disposal.method == method)
            .map(|disposal| disposal.count)
            .sum()
    }
}
