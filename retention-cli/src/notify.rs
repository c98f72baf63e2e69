//! The `notify` command.

use std::ffi::OsString;
use std::process::Stdio;

use async_trait::async_trait;
use retention_core::{Notification, Notifier, Printable, Retention};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::Failure;
use crate::output::{Output, time};

/// An external program, with its arguments, that is run once for each notification.
///
/// The program runs without a shell, and gets the notification as one line of JSON on its standard input. It is killed
/// if the delivery times out.
pub(crate) struct Program(OsString, Vec<OsString>);

impl Program {
    pub(crate) fn new(line: &[OsString]) -> Option<Program> {
        line.split_first().map(|(name, arguments)| Program(name.clone(), arguments.to_vec()))
    }
}

#[async_trait]
impl Notifier for Program {
    async fn notify(
        &self,
        notification: &Notification,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let mut command = Command::new(&self.0);
        let mut child = command
            .args(&self.1)
            .stdin(Stdio::piped())
            .stdout(std::io::stderr())
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| format!("{} cannot be started: {error}", self.0.display()))?;
        if let Some(mut input) = child.stdin.take() {
            // The program need not read its input, so a failed write is not an error. Only its exit status counts.
            drop(input.write_all(format!("{}\n", json!(notification)).as_bytes()).await);
        }
        let status = child.wait().await?;
        if status.success() { Ok(()) } else { Err(format!("the program ended with {status}").into()) }
    }
}

pub(crate) async fn execute(program: &[OsString], retention: &Retention) -> Result<Output, Failure> {
    let Some(program) = Program::new(program) else {
        let row = |notification: &Notification| {
            [
                notification.id.to_string(),
                time(notification.at),
                notification.to.join(", "),
                json!(notification.topic).to_string(),
            ]
        };
        return Ok(Output::table(
            "No notification waits.",
            ["id", "at", "to", "topic"],
            &retention.outbox().pending().await?,
            row,
        ));
    };
    let delivery = retention.outbox().deliver(&program).await?;
    let text =
        format!("Delivered: {}. Left in the outbox: {}.", delivery.delivered.len(), delivery.failed.len());
    let first =
        delivery.failed.first().map(|(id, error)| format!("{id} was not delivered: {}", Printable(error)));
    Ok(Output::new(text, &delivery).fail_if(first.is_some(), first.unwrap_or_default()))
}
