//! The `report` and `schedule` commands, and the handling of `--format` and `--out` for rendered documents.

use retention_core::{Policies, Policy, ReportOptions, Retention};
use retention_report::{Format, Render};
use serde::Serialize;

use crate::Failure;
use crate::arguments::{DocumentFormat, Options, RenderArguments, ReportArguments, output_file};
use crate::files::NewFile;
use crate::output::Output;

impl RenderArguments {
    pub(crate) fn is_requested(&self) -> bool {
        self.format.is_some() || self.out.is_some()
    }

    /// Renders the document to the `--out` file, or to standard output if there is none. `--json` prints `json`.
    pub(crate) fn write_document(
        &self,
        document: &dyn Render,
        default_format: DocumentFormat,
        json: &impl Serialize,
    ) -> Result<Output, Failure> {
        let extension =
            self.out.as_ref().and_then(|path| Some(path.extension()?.to_string_lossy().to_lowercase()));
        let by_extension = extension.and_then(|extension| {
            clap::ValueEnum::from_str(if extension == "htm" { "html" } else { &extension }, true).ok()
        });
        let text = document.render(match self.format.or(by_extension).unwrap_or(default_format) {
            DocumentFormat::Html => Format::Html,
            DocumentFormat::Md => Format::Markdown,
            DocumentFormat::Json => Format::Json,
            DocumentFormat::Csv => Format::Csv,
        })?;
        let Some(path) = output_file(self.out.as_deref()) else {
            return Ok(Output::new(text.trim_end(), json));
        };
        NewFile::create(path, false)?.finish(&text)?;
        Ok(Output::new(format!("Wrote {}.", path.display()), json))
    }
}

pub(crate) async fn report(
    arguments: &ReportArguments,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let policy = retention.policy();
    let mut report_options = ReportOptions::new().verify_archives(arguments.verify_archives);
    if let Some(period) = &arguments.period {
        report_options = report_options.period(policy, period)?;
    }
    if let Some(since) = &arguments.since {
        report_options = report_options.since(policy.first_instant(since)?);
    }
    if let Some(until) = &arguments.until {
        report_options = report_options.until(policy.last_instant(until)?);
    }
    // A report can take a long time, so check first that its file can be created.
    output_file(arguments.rendering.out.as_deref())
        .into_iter()
        .try_for_each(|path| NewFile::create(path, false).map(drop))?;
    let report = retention
        .report(&options.actor()?, &arguments.tenant.iter().fold(report_options, ReportOptions::tenant))
        .await?;
    let has_failures = !report.trail.valid
        || report.totals.incomplete
        || report.broken_archives.iter().flatten().next().is_some();
    Ok(arguments
        .rendering
        .write_document(&report, DocumentFormat::Md, &report)?
        .fail_if(has_failures, "something could not be read or does not verify; see the report"))
}

pub(crate) fn schedule(policy: &Policy, rendering: &RenderArguments) -> Result<Output, Failure> {
    let schedule = policy.schedule();
    rendering.write_document(&schedule, DocumentFormat::Md, &schedule)
}

pub(crate) async fn enforced_schedule(
    retention: &Retention,
    rendering: &RenderArguments,
) -> Result<Output, Failure> {
    let mut warning = None;
    if let Some(version) = Policies::status(retention.store()).await?.active
        && Policies::get(retention.store(), version).await?.policy.hash() != retention.policy().hash()
    {
        warning = Some(format!(
            "this is not the policy that is enforced; pass --stored to use the active one, version {version}"
        ));
    }
    Ok(schedule(retention.policy(), rendering)?.warnings(warning))
}
