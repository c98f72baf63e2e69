//! The outside services that have some of a person's data, and how they are called.

mod program;

use std::collections::BTreeMap;
use std::fmt;

use async_trait::async_trait;
use serde::Serialize;

use crate::base::SubjectRequestId;
use crate::eval::Person;
use crate::policy::Service;

pub(crate) use program::Program;

/// Erases a person at an outside service, such as a payment provider.
///
/// Declare the service under `[erasure.services]`, and attach this with
/// [`RetentionBuilder::eraser`](crate::RetentionBuilder::eraser). It is called outside every transaction, and never
/// while a hold covers the person.
///
/// ```
/// use retention_core::store::async_trait;
/// use retention_core::{Eraser, ServiceRequest};
///
/// struct Payments;
///
/// #[async_trait]
/// impl Eraser for Payments {
///     async fn erase(&self, request: &ServiceRequest) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
///         let Some(customer) = request.values["users.billing_id"].as_str() else { return Ok(()) };
///         // Delete `customer` at the provider here.
///         Ok(())
///     }
/// }
/// ```
#[async_trait]
pub trait Eraser: Send + Sync + 'static {
    /// Erases the person, and returns once the service has confirmed that.
    ///
    /// The same request may come more than once, so a person who is already gone must count as success. A call that
    /// fails, panics or exceeds the service's `timeout` is made again by the next run.
    async fn erase(&self, request: &ServiceRequest) -> Result<(), Box<dyn std::error::Error + Send + Sync>>;

    /// Returns what the service has about the person, for their export. `null` means that it has nothing.
    ///
    /// It is called only if the service has `export = true`. By default it fails, so that the export is incomplete.
    async fn export(
        &self,
        _request: &ServiceRequest,
    ) -> Result<serde_json::Value, Box<dyn std::error::Error + Send + Sync>> {
        Err("its eraser does not implement `export`".into())
    }
}

/// What an outside service is told about a person. A program gets it as one line of JSON.
#[derive(Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ServiceRequest {
    /// The subject request, by which the service can recognise a repeat.
    pub request: SubjectRequestId,
    /// The person's id.
    pub subject: String,
    /// The kind of subject, if the policy has kinds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_kind: Option<String>,
    /// The person's tenant, if the request names one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// One entry for each name in the service's `send`. It is an array if a person can have several records in that
    /// dataset, and otherwise a single value or `null`.
    pub values: BTreeMap<String, serde_json::Value>,
}

impl ServiceRequest {
    /// Describes a person to one service. `values` has every identifier that is known, and the service gets those in its
    /// `send`.
    pub(crate) fn new(
        request: SubjectRequestId,
        person: Person<'_>,
        tenant: &Option<String>,
        service: &Service,
        values: &BTreeMap<String, serde_json::Value>,
    ) -> ServiceRequest {
        let sent = service
            .send
            .iter()
            .map(|name| (name.text.clone(), values.get(&name.text).cloned().unwrap_or_default()));
        ServiceRequest {
            request,
            subject: person.id.clone(),
            subject_kind: person.kind.map(str::to_owned),
            tenant: tenant.clone(),
            values: sent.collect(),
        }
    }

    /// Removes the person's values from a service's error message, because the message is stored and printed.
    pub(crate) fn scrub(&self, message: &str) -> String {
        const LONGEST: usize = 300;
        let mut known: Vec<String> = self.values.values().flat_map(texts).collect();
        // A short number would also match the message's own numbers, such as a status.
        known.extend(Some(self.subject.clone()).filter(|id| id.len() > 3));
        known.sort_by_key(|value| std::cmp::Reverse(value.len()));
        let scrubbed =
            known.iter().fold(message.to_owned(), |message, value| message.replace(value, "[value]"));
        scrubbed.chars().take(LONGEST).collect()
    }
}

/// Returns the values in one entry of [`ServiceRequest::values`] as text, without the empty ones.
pub(crate) fn texts(value: &serde_json::Value) -> Vec<String> {
    match value {
        serde_json::Value::Null => Vec::new(),
        serde_json::Value::Array(values) => values.iter().flat_map(texts).collect(),
        serde_json::Value::String(text) => Vec::from_iter((!text.trim().is_empty()).then(|| text.clone())),
        other => vec![other.to_string()],
    }
}

/// Leaves out who the person is, so that a log of the request does not name them.
impl fmt::Debug for ServiceRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceRequest").field("request", &self.request).finish_non_exhaustive()
    }
}
