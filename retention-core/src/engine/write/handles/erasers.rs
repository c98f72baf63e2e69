//! The handle on the outside services.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use crate::engine::callbacks::{Fault, Threads, with_timeout};
use crate::engine::services::{Eraser, Program, ServiceRequest};
use crate::engine::write::cleared::Permit;
use crate::policy::{Policy, Service};

/// Once this many calls to one service have blocked their threads, it is not called until one of them returns.
const MOST_BLOCKED: usize = 16;

/// A call to a service, which starts when it is first polled.
pub(crate) type Call<T> = Pin<Box<dyn Future<Output = Result<T, CallFailure>> + Send>>;

/// Why a service gave no answer.
pub(crate) struct CallFailure {
    /// It has none of the person's values.
    pub(crate) message: String,
    /// Whether the service left the call waiting, and so would probably do the same with the next.
    pub(crate) is_hung: bool,
}

/// One service's eraser, and the threads that it is called on.
#[derive(Clone)]
pub(crate) struct EraserHandle(Arc<dyn Eraser>, Threads);

/// The erasers that the application has attached, by the name of their service.
#[derive(Default)]
pub(crate) struct Erasers(BTreeMap<String, EraserHandle>);

/// Confirms every erasure, and does nothing.
struct Assumed;

#[async_trait::async_trait]
impl Eraser for Assumed {
    async fn erase(&self, _: &ServiceRequest) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(())
    }
}

impl Erasers {
    pub(crate) fn attach(&mut self, service: String, eraser: impl Eraser) {
        self.0.insert(service, EraserHandle::new(eraser));
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    /// Returns the service's attached eraser, or failing that its `exec`.
    pub(crate) fn for_erasure(&self, service: &Service, policy: &Policy) -> Option<EraserHandle> {
        let attached = self.0.get(&service.name.text).cloned();
        attached.or_else(|| Program::new(&service.exec, policy).map(EraserHandle::new))
    }

    /// Returns the program in the service's `export`, or failing that its attached eraser.
    pub(crate) fn for_export(&self, service: &Service, policy: &Policy) -> Option<EraserHandle> {
        let program = Program::new(service.export.as_ref()?, policy).map(EraserHandle::new);
        program.or_else(|| self.0.get(&service.name.text).cloned())
    }

    /// Returns erasers that reach nothing, for each service that these could reach.
    pub(crate) fn for_rehearsal(&self, policy: &Policy) -> Erasers {
        let services = policy.model.erasure_settings.services.iter();
        let reached = services.filter(|service| self.for_erasure(service, policy).is_some());
        Erasers(reached.map(|service| (service.name.text.clone(), EraserHandle::new(Assumed))).collect())
    }
}

impl EraserHandle {
    fn new(eraser: impl Eraser) -> EraserHandle {
        EraserHandle(Arc::new(eraser), Threads::new(MOST_BLOCKED))
    }

    pub(in crate::engine::write) fn erase(
        &self,
        _: &Permit,
        service: &Service,
        request: ServiceRequest,
    ) -> Call<()> {
        self.call(service, request, |eraser, request| async move { eraser.erase(&request).await })
    }

    pub(crate) fn export(&self, service: &Service, request: ServiceRequest) -> Call<serde_json::Value> {
        self.call(service, request, |eraser, request| async move { eraser.export(&request).await })
    }

    fn call<T: Send + 'static, F>(
        &self,
        service: &Service,
        request: ServiceRequest,
        method: impl FnOnce(Arc<dyn Eraser>, ServiceRequest) -> F,
    ) -> Call<T>
    where
        F: Future<Output = Result<T, Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        let EraserHandle(eraser, threads) = self.clone();
        let work = Box::pin(method(eraser, request.clone()));
        let timeout = service.timeout;
        Box::pin(async move {
            match with_timeout(timeout, threads.drive(work)).await {
                Ok(answer) => answer.map_err(|error| CallFailure {
                    message: request.scrub(&error.to_string()),
                    is_hung: false,
                }),
                Err(fault) => {
                    Err(CallFailure { message: format!("it {fault}"), is_hung: fault != Fault::Panicked })
                }
            }
        })
    }
}
