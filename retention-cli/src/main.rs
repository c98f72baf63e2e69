//! The `retention` command. It parses the arguments, calls the library, which does all the work, and prints the result.

mod approval;
mod archive;
mod arguments;
mod audit;
mod certificate;
mod commands;
mod daemon;
mod database;
mod documents;
mod event;
mod exception;
mod files;
mod hold;
mod notify;
mod onboarding;
mod output;
mod policy;
mod progress;
mod requests;
mod running;
mod scope;
mod session;
mod signals;

use std::io::Write;
use std::process::ExitCode;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use arguments::Cli;
use output::Output;

/// An error that stopped a command before it had a result.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Library(#[from] retention_core::Error),
    #[error("{}", retention_core::Printable(.0))]
    Usage(String),
    #[error("{} does not verify: {}", retention_core::Printable(.0.display()), .1)]
    Unverified(std::path::PathBuf, retention_core::audit::Unverified),
}

impl From<retention_core::store::StoreError> for Failure {
    fn from(error: retention_core::store::StoreError) -> Self {
        Failure::Library(error.into())
    }
}

fn main() -> ExitCode {
    let cli = match Cli::read() {
        Ok(cli) => cli,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            let text = output::without_passwords(&error.to_string());
            if std::env::args_os().any(|argument| argument == "--json") {
                let summary = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
                let refusal = Output::refused(&Failure::Usage(
                    summary.split_whitespace().collect::<Vec<_>>().join(" "),
                ));
                drop(std::io::stdout().write_all(refusal.render(true).0.as_bytes()));
            }
            drop(std::io::stderr().write_all(text.as_bytes()));
            return ExitCode::from(2);
        }
    };
    if cli.options.verbose {
        // Log only our own events, because a database driver's can include URL parameters or server notices.
        let own_events = Targets::new().with_target("retention", tracing::Level::DEBUG);
        tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_max_level(tracing::Level::DEBUG)
            .finish()
            .with(own_events)
            .init();
    }
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Failure::Usage(format!("cannot start: {error}")))
        .and_then(|runtime| runtime.block_on(commands::execute(&cli)));
    let output = result.unwrap_or_else(|failure| Output::refused(&failure));
    let (results, diagnostics) = output.render(cli.options.json);
    // If standard error is closed, there is nowhere to report that.
    drop(std::io::stderr().write_all(diagnostics.as_bytes()));
    match std::io::stdout().write_all(results.as_bytes()).and_then(|()| std::io::stdout().flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            drop(writeln!(std::io::stderr(), "error: the result could not be written: {error}"));
            ExitCode::from(output.status.max(1))
        }
        Ok(()) | Err(_) => ExitCode::from(output.status),
    }
}
