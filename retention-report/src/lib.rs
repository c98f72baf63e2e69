//! Renders what `retention-core` reports, for people and for spreadsheets.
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
mod html;
mod markdown;
mod numbers;
mod page;
mod papers;

use retention_core::audit::{Certificate, Signed};
use retention_core::{ComplianceReport, Error, ProductionReport, Schedule};
use serde::Serialize;

use page::Page;

/// A form in which something can be rendered. In each, users' text stays text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One page with no script, which loads nothing and prints well.
    Html,
    /// Markdown with tables. It is safe to show in a terminal.
    Markdown,
    /// One figure to a row, in the columns `section`, `item`, `field` and `value`.
    Csv,
    /// The value as serde writes it.
    Json,
}

/// Something that can be rendered.
pub trait Render {
    /// The whole document.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be written in that format.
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
        render(self, || papers::schedule(self), format)
    }
}

/// Only the JSON can be verified.
impl Render for Signed<Certificate> {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(self, || papers::certificate(self.content()), format)
    }
}

impl Render for ProductionReport<'_> {
    fn render(&self, format: Format) -> Result<String, Error> {
        render(&self.facts(), || papers::production(self), format)
    }
}
