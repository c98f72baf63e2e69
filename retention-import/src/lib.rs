//! Turns a retention schedule in a spreadsheet into draft rules.
//!
//! The importer never guesses. A row becomes a rule only if it is unambiguous, and is otherwise listed for review.
//!
//! ```
//! use retention_import::{Options, import};
//!
//! let read = import(b"Title;Retention\nInvoices;7 yrs\nLogs;3m\n", &Options::new())?;
//! assert_eq!((read.rules[0].period.as_str(), read.review[0].row), ("7 years", 3));
//! # Ok::<(), retention_core::Error>(())
//! ```

mod draft;
mod header;
mod period;
mod row;
mod sheets;
mod text;
mod words;

use retention_core::Error;
use serde::Serialize;

pub use header::Field;
pub use period::Unit;

/// Settings for reading a schedule, for whatever cannot be detected from the file.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    columns: Vec<(Field, String)>,
    unit: Option<Unit>,
    encoding: Option<String>,
    sheet: Option<String>,
}

impl Options {
    /// Returns the default options, which read every sheet and recognise columns by their common headings.
    pub fn new() -> Self {
        Options::default()
    }

    /// Reads `field` from the column with this heading.
    pub fn column(mut self, field: Field, heading: impl Into<String>) -> Self {
        self.columns.push((field, heading.into()));
        self
    }

    /// Sets the unit of periods that are only a number, for when the column's heading names none.
    pub fn unit(self, unit: Unit) -> Self {
        Options { unit: Some(unit), ..self }
    }

    /// Sets the encoding, such as `windows-1250`, of a text file that has no byte-order mark.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Options { encoding: Some(label.into()), ..self }
    }

    /// Reads only this sheet of a workbook.
    pub fn sheet(self, name: impl Into<String>) -> Self {
        Options { sheet: Some(name.into()), ..self }
    }
}

/// The result of importing a schedule. Every row is in either `rules` or `review`.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Import {
    /// The number of non-empty rows below the headings.
    pub rows: usize,
    /// The rules drafted from the unambiguous rows.
    pub rules: Vec<DraftRule>,
    /// The rows that a person must review.
    pub review: Vec<Review>,
    /// Notes on what the importer assumed about the file, and what it skipped.
    pub warnings: Vec<String>,
}

/// A rule drafted from one row. It needs a `dataset` and a `from` column before a policy can use it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DraftRule {
    /// The row's number as a spreadsheet shows it, starting at 1.
    pub row: usize,
    /// The name of the row's sheet, if more than one sheet was read.
    pub sheet: Option<String>,
    /// The row's id in the schedule, or an id made from its title if it has none.
    pub id: String,
    /// The row's title, which says what the records are.
    pub title: Option<String>,
    /// The legal basis that the row gives.
    pub basis: Option<String>,
    /// The minimum retention period in a policy's syntax, such as `7 years` or `forever`.
    pub period: String,
    /// Whether the records are to be deleted when the period ends.
    pub deletes: bool,
    /// `year` or `fiscal_year`, if the period counts from the end of one.
    pub round_to: Option<&'static str>,
    /// The event that starts the period, in the schedule's words.
    pub trigger: Option<String>,
    /// The text of the row's instruction and notes columns.
    pub instruction: Option<String>,
}

/// A row that could not be turned into a rule, and needs a person to review it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Review {
    /// The row's number as a spreadsheet shows it, starting at 1.
    pub row: usize,
    /// The name of the row's sheet, if more than one sheet was read.
    pub sheet: Option<String>,
    /// The row's id in the schedule.
    pub id: Option<String>,
    /// The row's title, which says what the records are.
    pub title: Option<String>,
    /// Every reason why the row needs review.
    pub causes: Vec<String>,
    /// The text of the row's instruction and notes columns.
    pub instruction: Option<String>,
}

/// Imports a schedule from the contents of a CSV, xlsx, xls or ods file.
///
/// # Errors
/// Returns [`Error::Input`] if the file cannot be read or has no row of headings. The message says what to do.
pub fn import(file: &[u8], options: &Options) -> Result<Import, Error> {
    let mut import = Import::default();
    let sheets = match sheets::is_workbook(file) {
        true => sheets::read(file, options.sheet.as_deref())?,
        false => vec![text::read(file, options, &mut import.warnings)?],
    };
    let mut tables = Vec::new();
    let mut failure = None;
    for sheet in &sheets {
        match header::find(sheet, options) {
            Ok(header) => tables.push((sheet, header)),
            Err(_) if sheet.rows.is_empty() && sheets.len() > 1 => {}
            Err(error) => {
                import.warnings.push(format!("the sheet `{}` was skipped: {error}", sheet.name));
                failure = failure.or(Some(error));
            }
        }
    }
    if tables.is_empty() {
        return Err(failure.unwrap_or_else(|| Error::Input("the workbook is empty".to_owned())));
    }
    let mut rows = Vec::new();
    for (sheet, header) in &tables {
        let name = (tables.len() > 1).then_some(&sheet.name);
        rows.extend(header.body(sheet).map(|line| row::Row { line, header, sheet: name }));
        import.warnings.extend(header.unused_columns_warning());
    }
    import.rows = rows.len();
    row::classify(&rows, &mut import);
    Ok(import)
}
