//! A database and a bucket on one of the test servers, and the command that runs on both.

use std::process::Output;

use md5::{Digest, Md5};
use reqwest::{Method, StatusCode};
use retention_core::audit::{self, Event, Search};
use retention_core::store::Absence;
use retention_objectstore::object_store::aws::{AwsAuthorizer, AwsCredential};
use retention_objectstore::object_store::azure::{AzureAccessKey, AzureAuthorizer, AzureCredential};
use serde_json::Value;

use super::proxy::{Proxy, Reply, Seen};
use crate::command::{json, printed, retention};
use crate::db::{Db, Kind};
use crate::outside::site::{SECRET, Site, between};

const ACCOUNT: &str = "devstoreaccount1";
/// The key that Microsoft publishes for its emulator.
pub const ACCOUNT_KEY: &str =
    "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==";

/// Deletes all that is in the folder `p` of the store `up`.
pub const PURGE: &str = "[datasets.p]\nstore = 'up'\nprefix = 'p'\npattern = '**/{date}'
    [[rules]]\nid = 'end'\ndataset = 'p'\nfrom = 'date'\nafter = '30 days'\n";
pub const TABLE: &str =
    "CREATE TABLE docs (id INT PRIMARY KEY, at TIMESTAMP, path TEXT); CREATE INDEX by_path ON docs (path);";
/// Deletes the old rows of [`TABLE`] with their files. More keys of the rule can follow it.
pub const DOCS: &str = "[datasets.docs]\nfiles = [{ store = 'up', column = 'path' }]
    [[rules]]\nid = 'docs'\ndataset = 'docs'\nfrom = 'at'\nafter = '30 days'\n";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Server {
    Moto,
    Minio,
    Azurite,
    /// The client for GCS, against moto. Google's XML API lists, reads and deletes as S3 does.
    GcsOnMoto,
}

/// Its store `up` is the folder `up` of a bucket of its own.
pub struct Cloud {
    pub db: Db,
    pub bucket: String,
    server: Server,
    /// Where the server is, and where the command is told that it is.
    url: String,
    pub endpoint: String,
    /// More variables for the command. One that is empty is taken away.
    pub variables: Vec<(&'static str, String)>,
    http: reqwest::Client,
}

impl Cloud {
    pub async fn new(server: Server, sql: &str) -> Cloud {
        Cloud::create(server, sql, &[]).await
    }

    /// The bucket has versioning and Object Lock.
    pub async fn versioned(server: Server, sql: &str) -> Cloud {
        Cloud::create(server, sql, &[("x-amz-bucket-object-lock-enabled", "true")]).await
    }

    async fn create(server: Server, sql: &str, headers: &[(&str, &str)]) -> Cloud {
        #[allow(deprecated)]
        drop(rustls::crypto::ring::default_provider().install_default());
        let variable = match server {
            Server::Moto | Server::GcsOnMoto => "RETENTION_TEST_S3",
            Server::Minio => "RETENTION_TEST_MINIO",
            Server::Azurite => "RETENTION_TEST_AZURITE",
        };
        let url = std::env::var(variable).unwrap();
        let db = Db::new(Kind::Rusqlite, sql).await;
        let cloud = Cloud {
            bucket: db.name.chars().filter(char::is_ascii_alphanumeric).collect(),
            db,
            server,
            endpoint: url.clone(),
            url,
            variables: Vec::new(),
            http: reqwest::Client::builder().no_proxy().build().unwrap(),
        };
        cloud
            .send(
                Method::PUT,
                if server == Server::Azurite { "?restype=container" } else { "" },
                headers,
                b"",
            )
            .await;
        cloud
    }

    /// From now on the command's requests pass through a proxy, which deals with each as `reply` says.
    pub async fn intercept(&mut self, reply: impl FnMut(&Seen) -> Reply + Send + 'static) -> Proxy {
        let origin = self.url.trim_end_matches(&format!("/{ACCOUNT}"));
        let proxy = Proxy::start(origin, reply).await;
        self.endpoint = self.url.replace(origin, &proxy.url);
        proxy
    }

    pub fn stop_intercepting(&mut self) {
        self.endpoint = self.url.clone();
    }

    async fn try_send(
        &self,
        method: Method,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> reqwest::Response {
        let mut request =
            http::Request::builder().method(&method).uri(format!("{}/{}{target}", self.url, self.bucket));
        if method == Method::PUT {
            request = request
                .header("content-length", body.len())
                .header("content-type", "application/octet-stream");
        }
        if !body.is_empty() {
            request = request.header("content-md5", data_encoding::BASE64.encode(&Md5::digest(body)));
        }
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let mut request = request.body(body.to_vec().into()).unwrap();
        if self.server == Server::Azurite {
            let credential = AzureCredential::AccessKey(AzureAccessKey::try_new(ACCOUNT_KEY).unwrap());
            AzureAuthorizer::new(&credential, ACCOUNT).try_authorize(&mut request).unwrap();
        } else {
            let credential = AwsCredential { key_id: "test".into(), secret_key: SECRET.into(), token: None };
            AwsAuthorizer::new(&credential, "s3", "us-east-1").try_authorize(&mut request, None).unwrap();
        }
        self.http.execute(request.map(|_| body.to_vec()).try_into().unwrap()).await.unwrap()
    }

    /// A request to the bucket that must succeed.
    pub async fn send(
        &self,
        method: Method,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> reqwest::Response {
        let response = self.try_send(method, target, headers, body).await;
        let status = response.status();
        if !status.is_success() {
            let text = response.text().await.unwrap();
            panic!("{target}: {status} {text}");
        }
        response
    }

    /// Sets one of the bucket's configurations.
    pub async fn configure(&self, name: &str, xml: &str) {
        self.send(Method::PUT, &format!("?{name}"), &[], xml.as_bytes()).await;
    }

    pub fn target(path: &str) -> String {
        Site::target(&format!("up/{path}"))
    }

    pub async fn put(&self, path: &str, content: &[u8]) {
        self.send(Method::PUT, &Cloud::target(path), &[("x-ms-blob-type", "BlockBlob")], content).await;
    }

    /// Each object's content is its path.
    pub async fn put_all(&self, paths: impl IntoIterator<Item = impl AsRef<str>>) {
        for path in paths {
            self.put(path.as_ref(), path.as_ref().as_bytes()).await;
        }
    }

    pub async fn get(&self, path: &str) -> Option<Vec<u8>> {
        let response = self.try_send(Method::GET, &Cloud::target(path), &[], b"").await;
        match response.status() {
            StatusCode::NOT_FOUND => None,
            _ => Some(response.error_for_status().unwrap().bytes().await.unwrap().into()),
        }
    }

    /// An element of each entry in the bucket's listing. On S3 each version is an entry.
    pub async fn listed(&self, element: &str) -> Vec<String> {
        let query = if self.server == Server::Azurite { "?restype=container&comp=list" } else { "?versions" };
        let listing = self.send(Method::GET, query, &[], b"").await.text().await.unwrap();
        between(&listing, element).into_iter().map(str::to_owned).collect()
    }

    /// The paths in a folder of the store, in order.
    pub async fn paths(&self, folder: &str) -> Vec<String> {
        let names = self.listed(if self.server == Server::Azurite { "Name" } else { "Key" }).await;
        let paths =
            names.iter().filter_map(|name| name.strip_prefix("up/")).filter(|path| path.starts_with(folder));
        let mut paths: Vec<String> = paths.map(str::to_owned).collect();
        paths.sort();
        paths
    }

    /// The policy's `[stores.up]`. More keys can follow it.
    pub fn store(&self) -> String {
        let scheme = match self.server {
            Server::Moto | Server::Minio => "s3",
            Server::Azurite => "az",
            Server::GcsOnMoto => "gs",
        };
        format!("[stores.up]\nurl = '{scheme}://{}/up'\n", self.bucket)
    }

    /// Runs the command. The policy is given the store, unless it has it.
    pub fn command(&self, policy: &str, arguments: &str) -> Output {
        let store = if policy.contains("[stores.up]") { String::new() } else { self.store() };
        let mut command = retention(&self.db, &format!("{policy}\n{store}"), arguments);
        let endpoint = self.endpoint.as_str();
        command.envs(match self.server {
            Server::Moto | Server::Minio => {
                vec![
                    ("AWS_ENDPOINT", endpoint),
                    ("AWS_ACCESS_KEY_ID", "test"),
                    ("AWS_SECRET_ACCESS_KEY", SECRET),
                ]
            }
            Server::Azurite => vec![
                ("AZURE_STORAGE_ENDPOINT", endpoint),
                ("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT),
                ("AZURE_STORAGE_ACCOUNT_KEY", ACCOUNT_KEY),
                ("AZURE_ALLOW_HTTP", "true"),
            ],
            Server::GcsOnMoto => {
                vec![
                    ("GOOGLE_BASE_URL", endpoint),
                    ("GOOGLE_BEARER_TOKEN", "test"),
                    ("GOOGLE_ALLOW_HTTP", "true"),
                ]
            }
        });
        for (name, value) in &self.variables {
            if value.is_empty() {
                command.env_remove(name)
            } else {
                command.env(name, value)
            };
        }
        command.output().unwrap()
    }

    /// What the command prints, which must end with this status.
    #[track_caller]
    pub fn says(&self, status: i32, policy: &str, arguments: &str) -> String {
        let output = self.command(policy, arguments);
        assert_eq!(output.status.code(), Some(status), "{}", printed(&output));
        printed(&output)
    }

    /// The report of a run, which must end with this status.
    #[track_caller]
    pub fn run(&self, status: i32, policy: &str) -> Value {
        let output = self.command(policy, "run --json");
        assert_eq!(output.status.code(), Some(status), "{}", printed(&output));
        json(&output)
    }

    /// From the evidence, how many records each disposal of this kind had, and how surely they went.
    pub async fn evidence(&self, method: audit::Method) -> Vec<(u64, Option<Absence>)> {
        let entries =
            audit::search(&*self.db.open_store().await, &Search::new().limit(usize::MAX)).await.unwrap();
        let own = entries.into_iter().filter_map(|entry| match entry.event {
            Event::Disposal(disposal) if disposal.method == method => {
                Some((disposal.count, disposal.absence))
            }
            _ => None,
        });
        own.collect()
    }
}

/// A dataset's counts of records that went and that failed.
pub fn outcome(report: &Value, dataset: &str) -> (u64, u64) {
    let count = |name: &str| report["datasets"][dataset][name].as_u64().unwrap_or_else(|| panic!("{report}"));
    (count("disposed"), count("failed"))
}

#[track_caller]
pub fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "no {part:?} in: {text}");
}
