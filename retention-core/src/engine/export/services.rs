//! Adds to a person's export what the outside services have about them.

use tokio::task::JoinSet;

use super::Exporter;
use crate::base::{SubjectRequestId, quoted};
use crate::engine::Result;
use crate::engine::services::{ServiceRequest, texts};
use crate::store::Access;

impl Exporter<'_> {
    /// Asks all the services at once. One that gives no answer is an omission.
    pub(super) async fn add_services(&mut self, request: SubjectRequestId) -> Result<()> {
        let order = self.order;
        let policy = &order.engine.policy;
        let [identity] = order.people.as_slice() else { return Ok(()) };
        let services = policy.model.erasure_settings.services.iter();
        let services: Vec<_> = services
            .filter(|service| service.export.is_some() && service.knows(identity.kind.as_deref()))
            .collect();
        let mut answers = vec![Err("this program has attached no eraser for it".to_owned()); services.len()];
        let mut calls = JoinSet::new();
        'services: for (position, service) in services.iter().enumerate() {
            let Some(eraser) = order.engine.erasers.for_export(service, policy) else { continue };
            for identifier in order
                .schema
                .compiled
                .identifiers_of(identity.kind.as_deref())
                .filter(|identifier| service.send.iter().any(|name| name.text == identifier.name))
            {
                let Some(values) = identity.values.get(&identifier.name).map(texts) else {
                    answers[position] = Err("a value that it needs is no longer known here".to_owned());
                    continue 'services;
                };
                let mut view = order.extents[0].reader.open(Access::Read).await?;
                if view
                    .could_mistake(identifier, values, (identity.person(), order.scope.tenant.as_ref()))
                    .await?
                {
                    answers[position] = Err("a value that it needs is someone else's too".to_owned());
                    continue 'services;
                }
            }
            let call = eraser.export(
                service,
                ServiceRequest::new(
                    request,
                    identity.person(),
                    &order.scope.tenant,
                    service,
                    &identity.values,
                ),
            );
            calls.spawn(async move { (position, call.await) });
        }
        for (position, answer) in calls.join_all().await {
            answers[position] = answer.map_err(|failure| failure.message);
        }
        for (service, answer) in services.into_iter().zip(answers) {
            match answer {
                Ok(serde_json::Value::Null) => {}
                Ok(part) => {
                    self.package.add_service(service, &part).await?;
                    self.export.services.push(service.name.text.clone());
                }
                Err(why) => self
                    .export
                    .omissions
                    .push(format!("what the service {} has, because {why}", quoted(service.label()))),
            }
        }
        Ok(())
    }
}
