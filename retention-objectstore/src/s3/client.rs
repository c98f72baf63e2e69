//! Requests to S3. `object_store` has no calls for versions or locks, but it supplies the credentials, the
//! signature and the connection.

use std::time::Duration;

use bytes::Bytes;
use data_encoding::BASE64;
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpErrorKind, HttpRequestBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use retention_core::store::{ErrorKind, Result, StoreError, is_plain_path};
use serde::Deserialize;
use serde::de::DeserializeOwned;

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
const TRIES: u32 = 4;

#[derive(Debug)]
pub(super) struct Client {
    pub(super) http: HttpClient,
    pub(super) credentials: AwsCredentialProvider,
    pub(super) region: String,
    pub(super) bucket: String,
    /// The bucket's URL, with no `/` at the end.
    pub(super) url: String,
    /// The folder that is the store's root: empty, or ending in `/`.
    pub(super) root: String,
}

pub(super) struct Request {
    method: Method,
    /// Encoded, from the bucket's URL on.
    target: String,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
}

pub(super) struct Response {
    headers: HeaderMap,
    pub(super) body: Bytes,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Refusal {
    code: String,
}

impl Request {
    pub(super) fn query(mut self, name: &str, value: &str) -> Self {
        let joint = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{joint}{name}={}", utf8_percent_encode(value, IN_QUERY));
        self
    }

    pub(super) fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// S3 insists on this checksum for bulk deletes and in buckets with Object Lock.
    pub(super) fn body(self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let checksum = BASE64.encode(&Md5::digest(&body));
        Request { body, ..self }.header("content-md5", checksum)
    }
}

impl Response {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        quick_xml::de::from_reader(&self.body[..]).map_err(|_| {
            StoreError::new(ErrorKind::Other, "its answer is not one that S3 gives; check the endpoint")
        })
    }

    /// A copy, or the end of an upload, can fail after its status has been sent.
    pub(super) fn succeeded(self) -> Result<Response> {
        match self.parse::<Refusal>() {
            Ok(refusal) => {
                Err(StoreError::new(ErrorKind::Unavailable, format!("S3 answered {}", code(&refusal.code))))
            }
            Err(_) => Ok(self),
        }
    }
}

/// An error's code, which unlike its message names no object.
pub(super) fn code(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).take(60).collect()
}

impl Client {
    pub(super) fn on_bucket(&self, method: Method) -> Request {
        Request { method, target: String::new(), headers: Vec::new(), body: Bytes::new() }
    }

    /// A URL cannot carry `.` or `..` as a segment without coming to mean another object.
    pub(super) fn on_object(&self, method: Method, path: &str) -> Result<Request> {
        if !is_plain_path(path) {
            return Err(StoreError::new(ErrorKind::Rejected, "its path is not plain"));
        }
        Ok(Request { target: format!("/{}", self.encoded(path)), ..self.on_bucket(method) })
    }

    pub(super) fn encoded(&self, path: &str) -> String {
        utf8_percent_encode(&format!("{}{path}", self.root), IN_PATH).to_string()
    }

    /// Tries again, with pauses, while S3 throttles or fails in a way that may pass.
    pub(super) async fn send(&self, request: Request) -> Result<Response> {
        let mut tries = 0;
        loop {
            tries += 1;
            match self.try_send(&request).await {
                Err((_, true)) if tries < TRIES => {
                    tokio::time::sleep(Duration::from_millis(100 << tries)).await
                }
                answer => return answer.map_err(|(error, _)| error),
            }
        }
    }

    /// An error comes with whether it is worth another try at once.
    async fn try_send(&self, request: &Request) -> std::result::Result<Response, (StoreError, bool)> {
        let lasting = |kind, message: &str| (StoreError::new(kind, message), false);
        let builder =
            http::Request::builder().method(&request.method).uri(format!("{}{}", self.url, request.target));
        let builder =
            request.headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value));
        let builder = if matches!(request.method, Method::PUT | Method::POST) {
            builder.header("content-length", request.body.len())
        } else {
            builder
        };
        let mut signed = builder
            .body(HttpRequestBody::from(request.body.clone()))
            .map_err(|_| lasting(ErrorKind::Other, "the request cannot be written"))?;
        let credential = self
            .credentials
            .get_credential()
            .await
            .map_err(|_| lasting(ErrorKind::Denied, "its credentials could not be obtained"))?;
        // The signer panics on what a header cannot hold.
        if [&credential.key_id, &self.region]
            .into_iter()
            .chain(&credential.token)
            .any(|text| !text.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err(lasting(
                ErrorKind::Denied,
                "its credentials or its region have a blank or a control character",
            ));
        }
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .try_authorize(&mut signed, None)
            .map_err(|_| lasting(ErrorKind::Other, "the request cannot be signed"))?;

        // The HTTP client's own messages have the URL, and with it the object's path.
        let lost = |error: object_store::client::HttpError| {
            let is_slow = error.kind() == HttpErrorKind::Timeout;
            (
                StoreError::new(
                    ErrorKind::Unavailable,
                    if is_slow {
                        "S3 did not answer in time"
                    } else {
                        "S3 cannot be reached, or the connection was lost"
                    },
                ),
                !is_slow,
            )
        };
        let (parts, body) = self.http.execute(signed).await.map_err(lost)?.into_parts();
        let response = Response { headers: parts.headers, body: body.bytes().await.map_err(lost)? };
        let (kind, remedy) = match parts.status {
            status if status.is_success() => return Ok(response),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                (ErrorKind::Denied, "; check the credentials and their permissions")
            }
            StatusCode::PRECONDITION_FAILED => {
                (ErrorKind::Duplicate, "; the object is not as it was expected to be")
            }
            StatusCode::MOVED_PERMANENTLY => (ErrorKind::Other, "; check the region"),
            StatusCode::NOT_IMPLEMENTED => {
                (ErrorKind::Other, "; the service lacks an operation that is needed")
            }
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                (ErrorKind::Unavailable, "")
            }
            _ => (ErrorKind::Other, ""),
        };
        let code = response
            .parse::<Refusal>()
            .map(|refusal| format!(" {}", code(&refusal.code)))
            .unwrap_or_default();
        Err((
            StoreError::new(kind, format!("S3 answered {}{code}{remedy}", parts.status.as_u16())),
            kind == ErrorKind::Unavailable,
        ))
    }
}
