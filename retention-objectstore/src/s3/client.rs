//! Sending requests to S3. `object_store` has no methods for versions or locks, but it supplies the credentials, the
//! request signing and the HTTP client.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use data_encoding::BASE64;
use http::Method;
use md5::{Digest, Md5};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpRequest, HttpRequestBody};
use retention_core::store::{ErrorKind, Result, StoreError, is_plain_path};

use super::rules::Replication;
use super::settings::Options;
use crate::cloud::http::{Connection, Response, encoded, no_credentials, require_printable, unsendable};
use crate::sorted::Windows;

#[derive(Debug)]
pub(super) struct Client {
    pub(super) connection: Connection,
    pub(super) credentials: AwsCredentialProvider,
    pub(super) options: Options,
    pub(super) region: String,
    pub(super) bucket: String,
    /// The bucket's URL, with no `/` at the end.
    pub(super) url: String,
    /// The folder that is the store's root: empty, or ending in `/`.
    pub(super) root: String,
    pub(super) learned: Learned,
}

/// What earlier responses have revealed about the bucket and the service.
#[derive(Debug, Default)]
pub(super) struct Learned {
    pub(super) replication: Mutex<Option<Replication>>,
    /// Whether the service has listed paths out of their byte order, which Amazon never does.
    pub(super) is_unordered: AtomicBool,
    pub(super) windows: Windows,
    /// Whether the `Server` header has identified the service as Amazon S3. The next field does the same for MinIO.
    pub(super) is_amazon: AtomicBool,
    pub(super) is_minio: AtomicBool,
}

pub(super) struct Request {
    method: Method,
    /// The percent-encoded part of the URL that follows the bucket.
    target: String,
    headers: Vec<(String, String)>,
    body: Bytes,
}

impl Request {
    pub(super) fn query(mut self, name: &str, value: &str) -> Self {
        let joint = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{joint}{name}={}", encoded(value));
        self
    }

    pub(super) fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    pub(super) fn headers(self, headers: &[(&str, String)]) -> Self {
        headers.iter().fold(self, |request, (name, value)| request.header(name, value))
    }

    /// Addresses one version of the object, if an id is given.
    pub(super) fn version(self, id: Option<&str>) -> Self {
        id.into_iter().fold(self, |request, id| request.query("versionId", id))
    }

    /// Sets the body and its MD5 checksum, which S3 requires for bulk deletes and in buckets with Object Lock.
    pub(super) fn body(self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let checksum = BASE64.encode(&Md5::digest(&body));
        Request { body, ..self }.header("content-md5", checksum)
    }
}

impl Client {
    pub(super) fn on_bucket(&self, method: Method) -> Request {
        Request { method, target: String::new(), headers: Vec::new(), body: Bytes::new() }
    }

    pub(super) fn on_object(&self, method: Method, path: &str) -> Result<Request> {
        self.on_key(method, &format!("{}{path}", self.root))
    }

    /// Starts a request for a key, which is relative to the bucket and not to the store's root. The key must be a plain
    /// path: in a URL, a `.` or `..` segment would address a different object.
    pub(super) fn on_key(&self, method: Method, key: &str) -> Result<Request> {
        if !is_plain_path(key) {
            return Err(StoreError::new(
                ErrorKind::Rejected,
                "its path is not plain: it has an empty, `.` or `..` segment, or a forbidden character",
            ));
        }
        Ok(Request { target: encoded_key(key), ..self.on_bucket(method) })
    }

    /// Sends a request, and fails unless the response has a success status.
    pub(super) async fn send(&self, request: Request) -> Result<Response> {
        self.send_unchecked(request).await?.successful()
    }

    /// Works like [`Client::send`], and also checks the body for an error. A copy or the completion of an upload can
    /// fail after S3 has sent a success status.
    pub(super) async fn write(&self, request: Request) -> Result<Response> {
        let response = self.send(request).await?;
        match response.code() {
            Some(code) => Err(StoreError::new(ErrorKind::Unavailable, format!("S3 answered {code}"))),
            None => Ok(response),
        }
    }

    /// Sends a request and returns the response, whatever its status.
    pub(super) async fn send_unchecked(&self, request: Request) -> Result<Response> {
        self.connection.send(|| self.sign(&request)).await
    }

    async fn sign(&self, request: &Request) -> Result<HttpRequest> {
        let builder =
            http::Request::builder().method(&request.method).uri(format!("{}{}", self.url, request.target));
        let mut builder =
            request.headers.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
        if matches!(request.method, Method::PUT | Method::POST) {
            builder = builder.header("content-length", request.body.len());
        }
        let mut signed = builder.body(HttpRequestBody::from(request.body.clone())).map_err(unsendable)?;
        let credential = self.credentials.get_credential().await.map_err(no_credentials)?;
        require_printable([&credential.key_id, &self.region].into_iter().chain(&credential.token))?;
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .with_request_payer(self.options.requester_pays)
            .with_sign_payload(self.options.signs_payload)
            .try_authorize(&mut signed, None)
            .map_err(unsendable)?;
        Ok(signed)
    }
}

/// Percent-encodes a key as a URL path that starts with `/`.
pub(super) fn encoded_key(key: &str) -> String {
    key.split('/').map(|segment| format!("/{}", encoded(segment))).collect()
}
