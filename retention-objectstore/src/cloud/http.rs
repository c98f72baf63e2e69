//! Sending the HTTP requests that `object_store` has no method for.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use retention_core::store::{ErrorKind, Result, StoreError};
use serde::Deserialize;
use serde::de::DeserializeOwned;

const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub(crate) const TRIES: u32 = 4;

/// An HTTP client for one service.
#[derive(Debug)]
pub(crate) struct Connection {
    /// The service's name in error messages.
    pub(crate) service: &'static str,
    pub(crate) client: HttpClient,
}

/// An HTTP response, successful or not.
pub(crate) struct Response {
    service: &'static str,
    pub(crate) status: StatusCode,
    headers: HeaderMap,
    pub(crate) body: Bytes,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ErrorBody {
    code: String,
}

/// Percent-encodes text for a URL's query, or for one segment of its path.
pub(crate) fn encoded(text: &str) -> String {
    utf8_percent_encode(text, UNRESERVED).to_string()
}

/// Sanitises an error code for use in a message. The code is reported because, unlike the service's
/// message, it names no object.
pub(crate) fn code(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).take(60).collect()
}

/// Fails unless every string is printable ASCII without spaces. The request signers panic on a value
/// that a header cannot hold.
pub(crate) fn require_printable<'t>(texts: impl IntoIterator<Item = &'t String>) -> Result<()> {
    if texts.into_iter().all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Ok(());
    }
    let message = "its credentials, its account or its region have a blank or a control character; remove it";
    Err(StoreError::new(ErrorKind::Denied, message))
}

pub(crate) fn no_credentials<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Denied, "its credentials could not be obtained")
}

pub(crate) fn unsendable<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Other, "the request cannot be built or signed")
}

impl Connection {
    /// Sends a request, and retries with backoff after throttling or a transient failure. `sign` builds a new request
    /// for each attempt. A request that timed out is not retried, because the caller may be holding the fence.
    pub(crate) async fn send<F: Future<Output = Result<HttpRequest>>>(
        &self,
        sign: impl Fn() -> F,
    ) -> Result<Response> {
        let mut tries = 0;
        loop {
            tries += 1;
            let answer = self.exchange(sign().await?).await;
            let is_transient = match &answer {
                Ok(response) => response.is_transient(),
                Err(error) => error.kind() != HttpErrorKind::Timeout,
            };
            if !is_transient || tries == TRIES {
                return answer.map_err(|error| self.transport_error(&error));
            }
            tokio::time::sleep(Duration::from_millis(100 << tries)).await;
        }
    }

    async fn exchange(&self, request: HttpRequest) -> std::result::Result<Response, HttpError> {
        let (parts, body) = self.client.execute(request).await?.into_parts();
        Ok(Response {
            service: self.service,
            status: parts.status,
            headers: parts.headers,
            body: body.bytes().await?,
        })
    }

    /// Converts a transport error. The HTTP client's own message is left out, because its URL contains
    /// the object's path.
    fn transport_error(&self, error: &HttpError) -> StoreError {
        let what = match error.kind() {
            HttpErrorKind::Timeout => "did not answer in time",
            _ => "cannot be reached, or the connection was lost",
        };
        StoreError::new(ErrorKind::Unavailable, format!("{} {what}", self.service))
    }
}

impl Response {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        quick_xml::de::from_reader(&self.body[..]).map_err(|_| {
            let message = format!("its answer is not a valid {} response; check the endpoint", self.service);
            StoreError::new(ErrorKind::Other, message)
        })
    }

    /// Returns the error code that the response reports, if any.
    pub(crate) fn code(&self) -> Option<String> {
        let in_header = self.header("x-ms-error-code").map(code);
        in_header.or_else(|| Some(code(&self.parse::<ErrorBody>().ok()?.code)))
    }

    fn is_transient(&self) -> bool {
        match self.status {
            StatusCode::NOT_IMPLEMENTED => false,
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => true,
            // S3 asks clients to retry these: another write to the path was in progress, or the upload stalled.
            StatusCode::CONFLICT | StatusCode::BAD_REQUEST => matches!(
                self.code().as_deref(),
                Some("ConditionalRequestConflict" | "OperationAborted" | "RequestTimeout")
            ),
            status => status.is_server_error(),
        }
    }

    /// Returns the response if its status is a success, and an error otherwise.
    pub(crate) fn successful(self) -> Result<Response> {
        let (kind, remedy) = match self.status {
            status if status.is_success() => return Ok(self),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                (ErrorKind::Denied, "; check the credentials and their permissions")
            }
            StatusCode::PRECONDITION_FAILED => {
                (ErrorKind::Duplicate, "; the object already exists, or has changed")
            }
            StatusCode::MOVED_PERMANENTLY => (ErrorKind::Other, "; check the region"),
            StatusCode::NOT_IMPLEMENTED => {
                (ErrorKind::Other, "; the service does not support a required operation")
            }
            _ if self.is_transient() => (ErrorKind::Unavailable, ""),
            _ => (ErrorKind::Other, ""),
        };
        let code = self.code().map(|code| format!(" {code}")).unwrap_or_default();
        Err(StoreError::new(
            kind,
            format!("{} answered {}{code}{remedy}", self.service, self.status.as_u16()),
        ))
    }
}
