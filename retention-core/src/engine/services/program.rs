//! Reaching a service through a program that the policy names.
//!
//! It uses threads and polling, because the application's runtime may have no driver for processes.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use async_trait::async_trait;

use super::{Eraser, ServiceRequest};
use crate::policy::Policy;

/// The most that a program may print for an export.
const MOST_BYTES: u64 = 64 << 20;

type Answer<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A program with its arguments. It runs without a shell.
pub(crate) struct Program {
    path: PathBuf,
    arguments: Vec<String>,
}

/// Ends the process if its call is given up.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.kill().is_ok() {
            drop(self.0.wait());
        }
    }
}

impl Program {
    /// Returns `None` for an empty line. A relative path starts at the policy's directory, and a bare name is looked up in
    /// `PATH`.
    pub(crate) fn new(line: &[String], policy: &Policy) -> Option<Program> {
        let (name, arguments) = line.split_first()?;
        let directory = policy.directory().filter(|_| Path::new(name).components().count() > 1);
        let path = directory.map_or_else(|| PathBuf::from(name), |directory| directory.join(name));
        Some(Program { path, arguments: arguments.to_vec() })
    }

    /// Returns the program's path if nothing is there. A bare name is not looked up.
    pub(crate) fn missing(&self) -> Option<String> {
        (self.path.components().count() > 1 && !self.path.exists()).then(|| self.path.display().to_string())
    }

    /// Runs the program, and returns its output if `output` is a pipe. Nothing that it prints is passed on, because that
    /// may quote the person's values.
    async fn run(&self, request: &ServiceRequest, output: Stdio) -> Answer<Vec<u8>> {
        let line = serde_json::to_string(request)? + "\n";
        let mut command = Command::new(&self.path);
        let started =
            command.args(&self.arguments).stdin(Stdio::piped()).stdout(output).stderr(Stdio::null()).spawn();
        let mut running =
            Running(started.map_err(|error| format!("{} cannot be started: {error}", self.path.display()))?);
        let input = running.0.stdin.take();
        let output = running.0.stdout.take();
        // The program need not read its input, so a failed write is not an error.
        std::thread::Builder::new().spawn(move || input.map(|mut input| input.write_all(line.as_bytes())))?;
        let reader = std::thread::Builder::new().spawn(move || {
            let mut bytes = Vec::new();
            output.map_or(Ok(0), |output| output.take(MOST_BYTES + 1).read_to_end(&mut bytes)).map(|_| bytes)
        })?;
        let mut pause = Duration::from_millis(1);
        let status = loop {
            if let Some(status) = running.0.try_wait()?.filter(|_| reader.is_finished()) {
                break status;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(100));
        };
        let bytes = reader.join().map_err(|_| "the program's output could not be read")??;
        if bytes.len() as u64 > MOST_BYTES {
            return Err(format!("the program printed more than {} MB", MOST_BYTES >> 20).into());
        }
        if status.success() { Ok(bytes) } else { Err(format!("the program ended with {status}").into()) }
    }
}

#[async_trait]
impl Eraser for Program {
    async fn erase(&self, request: &ServiceRequest) -> Answer<()> {
        self.run(request, Stdio::null()).await.map(drop)
    }

    async fn export(&self, request: &ServiceRequest) -> Answer<serde_json::Value> {
        let printed = self.run(request, Stdio::piped()).await?;
        // The parser's own message could quote the output.
        serde_json::from_slice(&printed).map_err(|_| "the program's output is not one JSON value".into())
    }
}
