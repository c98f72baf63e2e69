//! The `event` commands.

use retention_core::{Clock, RecordedEvent, Retention, SystemClock};

use crate::Failure;
use crate::arguments::{EventCommand, Options};
use crate::output::{Output, time};
use crate::scope::read_scope;

pub(crate) async fn execute(
    command: &EventCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let events = retention.events();
    let policy = retention.policy();
    match command {
        EventCommand::Record { name, scope, at } => {
            let now = SystemClock.now();
            // A date means the end of that day. For today that is still in the future, so use the current time.
            let at = match at {
                Some(text) => policy.last_instant(text)?.min(now.max(policy.first_instant(text)?)),
                None => now,
            };
            let event = events
                .record(&options.actor()?, name, read_scope(&scope.into(), retention).await?, at)
                .await?;
            let covered = events.covered(event.id).await.ok();
            let count = covered.map(|count| format!(" Records covered now: {count}.")).unwrap_or_default();
            let text =
                format!("Recorded event {} at {}, for {}.{count}", event.id, time(event.at), event.scope);
            let mut json = serde_json::json!(event);
            json["covered"] = covered.into();
            let warning = (covered == Some(0))
                .then_some("the event covers no record; check the ids and keys, which must match exactly");
            Ok(Output::new(text, &json).warnings(warning))
        }
        EventCommand::Withdraw { id, why } => Ok(Output::new(
            format!("Event {id} is withdrawn."),
            &events.withdraw(&options.actor()?, *id, &why.reason).await?,
        )),
        EventCommand::List => {
            let row = |event: &RecordedEvent| {
                let withdrawn = event.withdrawn.as_ref().map(ToString::to_string).unwrap_or_default();
                [
                    event.id.to_string(),
                    event.name.clone(),
                    time(event.at),
                    event.scope.to_string(),
                    event.recorded_by.clone(),
                    withdrawn,
                ]
            };
            Ok(Output::table(
                "There are no events.",
                ["id", "name", "at", "scope", "by", "withdrawn"],
                &events.list().await?,
                row,
            ))
        }
    }
}
