//! The commands that write a document: `report` and `schedule`, and the printing of others.

use retention_core::{Policies, Policy, ReportOptions, Retention};
use retention_report::{Format, Render};
use serde::Serialize;

use crate::Failure;
use crate::arguments::{Form, Options, Rendering, Reporting, output_file};
use crate::files::NewFile;
use crate::output::Output;

impl Rendering {
    pub(crate) fn is_asked_for(&self) -> bool {
        self.format.is_some() || self.out.is_some()
    }

    /// Writes the document to the file, or else makes it the output. `json` is what `--json` prints.
    pub(crate) fn deliver(
        &self,
        document: &dyn Render,
        usual: Form,
        json: &impl Serialize,
    ) -> Result<Output, Failure> {
        let ending =
            self.out.as_ref().and_then(|path| Some(path.extension()?.to_string_lossy().to_lowercase()));
        let by_ending = ending.and_then(|ending| {
            clap::ValueEnum::from_str(if ending == "htm" { "html" } else { &ending }, true).ok()
        });
        let text = document.render(match self.format.or(by_ending).unwrap_or(usual) {
            Form::Html => Format::Html,
            Form::Md => Format::Markdown,
            Form::Json => Format::Json,
            Form::Csv => Format::Csv,
        })?;
        let Some(path) = output_file(self.out.as_deref()) else {
            return Ok(Output::new(text.trim_end(), json));
        };
        NewFile::create(path, false)?.finish(&text)?;
        Ok(Output::new(format!("Wrote {}.", path.display()), json))
    }
}

pub(crate) async fn report(
    arguments: &Reporting,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let policy = retention.policy();
    let mut wanted = ReportOptions::new().verify_archives(arguments.verify_archives);
    if let Some(period) = &arguments.period {
        wanted = wanted.period(policy, period)?;
    }
    if let Some(since) = &arguments.since {
        wanted = wanted.since(policy.first_instant(since)?);
    }
    if let Some(until) = &arguments.until {
        wanted = wanted.until(policy.last_instant(until)?);
    }
    // A report can take long, so a file that cannot be created is found out first.
    output_file(arguments.rendering.out.as_deref())
        .into_iter()
        .try_for_each(|path| NewFile::create(path, false).map(drop))?;
    let report = retention
        .report(&options.actor()?, &arguments.tenant.iter().fold(wanted, ReportOptions::tenant))
        .await?;
    let is_unsound = !report.trail.valid
        || report.totals.incomplete
        || report.broken_archives.iter().flatten().next().is_some();
    Ok(arguments
        .rendering
        .deliver(&report, Form::Md, &report)?
        .flawed_if(is_unsound, "something could not be read or does not verify; see the report"))
}

pub(crate) fn schedule(policy: &Policy, rendering: &Rendering) -> Result<Output, Failure> {
    let schedule = policy.schedule();
    rendering.deliver(&schedule, Form::Md, &schedule)
}

pub(crate) async fn enforced_schedule(
    retention: &Retention,
    rendering: &Rendering,
) -> Result<Output, Failure> {
    let mut warning = None;
    if let Some(version) = Policies::status(retention.store()).await?.active
        && Policies::get(retention.store(), version).await?.policy.hash() != retention.policy().hash()
    {
        warning = Some(format!(
            "this is not the policy that is enforced; `--stored` gives version {version}, which is"
        ));
    }
    Ok(schedule(retention.policy(), rendering)?.warnings(warning))
}
