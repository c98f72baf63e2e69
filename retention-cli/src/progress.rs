//! The progress bar.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};
use retention_core::{Printable, RunOptions};

/// A progress bar on standard error. Dropping it clears the bar.
pub(crate) struct Bar(Option<ProgressBar>);

impl Bar {
    /// Makes a run with `options` update a progress bar, if standard error is a terminal.
    ///
    /// `done` is the label after the count of records, such as "disposed of".
    pub(crate) fn attach(options: RunOptions, done: &'static str) -> (RunOptions, Bar) {
        if !std::io::stderr().is_terminal() {
            return (options, Bar(None));
        }
        let style =
            ProgressStyle::with_template("{prefix} [{wide_bar}] {human_pos}/{human_len} examined, {msg}");
        let bar = ProgressBar::new(0)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> "));
        let shown = bar.clone();
        let options = options.on_progress(move |progress| {
            shown.update(|state| {
                state.set_len(progress.total.max(progress.examined));
                state.set_pos(progress.examined);
            });
            shown.set_prefix(Printable(progress.dataset).to_string());
            shown.set_message(format!("{} {done}", indicatif::HumanCount(progress.done)));
        });
        (options, Bar(Some(bar)))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}
