//! Sending the requests that `object_store` has no call for.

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

/// The connections to one service.
#[derive(Debug)]
pub(crate) struct Connection {
    /// What messages call the service.
    pub(crate) service: &'static str,
    pub(crate) client: HttpClient,
}

/// An answer of any status.
pub(crate) struct Response {
    service: &'static str,
    pub(crate) status: StatusCode,
    headers: HeaderMap,
    pub(crate) body: Bytes,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Refusal {
    code: String,
}

/// Text as it stands in a URL's query, or in one segment of its path.
pub(crate) fn encoded(text: &str) -> String {
    utf8_percent_encode(text, UNRESERVED).to_string()
}

/// An error's code, which unlike its message names no object.
pub(crate) fn code(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).take(60).collect()
}

/// The signers panic on what a header cannot hold.
pub(crate) fn require_printable<'t>(texts: impl IntoIterator<Item = &'t String>) -> Result<()> {
    if texts.into_iter().all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Ok(());
    }
    let message = "its credentials, its account or its region have a blank or a control character";
    Err(StoreError::new(ErrorKind::Denied, message))
}

pub(crate) fn no_credentials<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Denied, "its credentials could not be obtained")
}

pub(crate) fn unsendable<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Other, "the request cannot be written or signed")
}

impl Connection {
    /// Tries again, with pauses, while the service throttles or fails in a way that may pass. `sign` makes the
    /// request anew for each try. One that timed out is not sent again, since the caller may have the fence.
    pub(crate) async fn send<F: Future<Output = Result<HttpRequest>>>(
        &self,
        sign: impl Fn() -> F,
    ) -> Result<Response> {
        let mut tries = 0;
        loop {
            tries += 1;
            let answer = self.exchange(sign().await?).await;
            let may_pass = match &answer {
                Ok(response) => response.may_pass(),
                Err(error) => error.kind() != HttpErrorKind::Timeout,
            };
            if !may_pass || tries == TRIES {
                return answer.map_err(|error| self.lost(&error));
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

    /// The HTTP client's own messages have the URL, and with it the object's path.
    fn lost(&self, error: &HttpError) -> StoreError {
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
            let message = format!("its answer is not one that {} gives; check the endpoint", self.service);
            StoreError::new(ErrorKind::Other, message)
        })
    }

    /// The code of the error that this answer reports, if it reports one.
    pub(crate) fn code(&self) -> Option<String> {
        let in_header = self.header("x-ms-error-code").map(code);
        in_header.or_else(|| Some(code(&self.parse::<Refusal>().ok()?.code)))
    }

    fn may_pass(&self) -> bool {
        match self.status {
            StatusCode::NOT_IMPLEMENTED => false,
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => true,
            // S3 asks for these to be sent again: another write to the path was under way, or the upload stalled.
            StatusCode::CONFLICT | StatusCode::BAD_REQUEST => matches!(
                self.code().as_deref(),
                Some("ConditionalRequestConflict" | "OperationAborted" | "RequestTimeout")
            ),
            status => status.is_server_error(),
        }
    }

    /// Fails unless the status is one of success.
    pub(crate) fn successful(self) -> Result<Response> {
        let (kind, remedy) = match self.status {
            status if status.is_success() => return Ok(self),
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
            _ if self.may_pass() => (ErrorKind::Unavailable, ""),
            _ => (ErrorKind::Other, ""),
        };
        let code = self.code().map(|code| format!(" {code}")).unwrap_or_default();
        Err(StoreError::new(
            kind,
            format!("{} answered {}{code}{remedy}", self.service, self.status.as_u16()),
        ))
    }
}
