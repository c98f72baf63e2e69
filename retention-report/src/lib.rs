//! Renders the reports, schedules and certificates of `retention-core` as HTML, Markdown, CSV or JSON.
//!
//! ```
//! use retention_core::Policy;
//! use retention_report::{Format, Render};
//!
//! let policy = Policy::from_toml(
//!     "version = 1\ndatasets.logs = {}\nrules = [{ id = 'logs', dataset = 'logs', from = 'at', after = '90 days' }]",
//! )?;
//! assert!(policy.schedule().render(Format::Markdown)?.contains("It is deleted 90 days after at."));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod chart;
mod compliance;
mod csv;
mod documents;
mod html;
mod markdown;
mod numbers;
mod page;

use retention_core::audit::{Certificate, Signed};
use retention_core::{ComplianceReport, Error, ProductionReport, Schedule};
use serde::Serialize;

use page::Page;

/// An output format. Every format escapes text that came from users, so that it cannot act as markup or a formula.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// A single printable HTML page, with no scripts or external resources.
    Html,
    /// Markdown with tables, which is safe to print in a terminal.
    Markdown,
    /// CSV with one figure in each row, in the columns `section`, `item`, `field` and `value`.
    Csv,
    /// The value serialised as JSON.
    Json,
}

/// A document that can be rendered in any [`Format`].
pub trait Render {
    /// Returns the whole document in the given format.
    ///
    /// # Errors
    /// Returns [`Error::Io`] if the document cannot be written in that format.
    fn render(&self, format: Format) -> Result<String, Error>;
}

fn render(value: &impl Serialize, page: impl FnOnce() -> Page, format: Format) -> Result<String, Error> {
    Ok(match format {
        Format::Html => html::render(&page()).map_err(std::io::Error::other)?,
        Format::Markdown => markdown::render(&page()),
        Format::Csv => csv::render(&page())?,
        Format::Json => serde_json::to_string_pretty(value).map_err(std::io::Error::other)? + "\n",
    })
}

impl Render for ComplianceReport {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(self, || compliance::page(self), format)
    }
}

impl Render for Schedule {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(self, || documents::schedule(self), format)
    }
}

/// Only the JSON format can be verified. The other formats are copies for reading.
impl Render for Signed<Certificate> {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(self, || documents::certificate(self.content()), format)
    }
}

impl Render for ProductionReport<'_> {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(&self.facts(), || documents::production(self), format)
    }
}
