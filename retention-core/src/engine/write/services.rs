//! The effect that erases a person at outside services.
//!
//! A service may be slow, so it is never called under the fence. The hold check and a note of the attempt are committed
//! first. A hold that is placed after that cannot call the request back, so it finds the note and warns of it.

use std::sync::Arc;

use super::cleared::{Affected, Effect, Permit, clear};
use super::handles::{Call, EraserHandle};
use crate::engine::load::View;
use crate::engine::services::ServiceRequest;
use crate::engine::{Result, registers};
use crate::eval::{ActiveErasure, HoldIndex};
use crate::policy::Service;

pub(crate) struct ServiceErasure<'e> {
    pub(crate) erasing: &'e ActiveErasure,
    /// The holds under which none of the person's records was found to be held for its own sake.
    pub(crate) checked_under: &'e Arc<HoldIndex>,
    pub(crate) services: Vec<(&'e Service, EraserHandle)>,
}

impl Effect for ServiceErasure<'_> {
    fn affected(&self) -> Affected<'_> {
        Affected::Person(self.erasing, self.checked_under)
    }
}

impl<'e> ServiceErasure<'e> {
    /// Commits the view, and returns one call for each service. None of them has started.
    pub(crate) async fn begin(self, view: View<'_>) -> Result<Vec<Call<()>>> {
        clear(view, self).await?.begin_calls().await
    }

    pub(super) async fn note_attempts(&self, view: &mut View<'_>) -> Result<()> {
        let note = |work: &mut registers::erasures::Work| {
            for (service, _) in &self.services {
                let progress = work.services.entry(service.name.text.clone()).or_default();
                progress.attempts = progress.attempts.saturating_add(1);
                progress.is_unanswered = true;
            }
        };
        registers::erasures::update(&mut view.tx, self.erasing.request, note).await
    }

    pub(super) fn calls(self, permit: &Permit) -> Vec<Call<()>> {
        let erasing = self.erasing;
        let call = |(service, eraser): (&'e Service, EraserHandle)| {
            let request = ServiceRequest::new(
                erasing.request,
                erasing.person(),
                &erasing.tenant,
                service,
                &erasing.values,
            );
            eraser.erase(permit, service, request)
        };
        self.services.into_iter().map(call).collect()
    }
}
