//! Turns a retention schedule, as people keep one in a spreadsheet, into draft rules. It never guesses: a row
//! either says one thing plainly, or is listed for review.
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

/// How to read a schedule, where the file does not say.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    columns: Vec<(Field, String)>,
    unit: Option<Unit>,
    encoding: Option<String>,
    sheet: Option<String>,
}

impl Options {
    /// Columns are recognised by their common names, in every sheet.
    pub fn new() -> Self {
        Options::default()
    }

    /// Says which column, by its heading, has a field.
    pub fn column(mut self, field: Field, heading: impl Into<String>) -> Self {
        self.columns.push((field, heading.into()));
        self
    }

    /// Says what a bare number counts, if the column's heading does not.
    pub fn unit(self, unit: Unit) -> Self {
        Options { unit: Some(unit), ..self }
    }

    /// Names the encoding of a text file that has no byte-order mark, such as `windows-1250`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Options { encoding: Some(label.into()), ..self }
    }

    /// Reads only this sheet of a workbook.
    pub fn sheet(self, name: impl Into<String>) -> Self {
        Options { sheet: Some(name.into()), ..self }
    }
}

/// What a schedule says. Each of its rows is among either the rules or the reviews.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Import {
    /// How many rows it has below its headings, apart from empty ones.
    pub rows: usize,
    /// The rows that are plain.
    pub rules: Vec<DraftRule>,
    /// The rows that a person must read.
    pub review: Vec<Review>,
    /// What was assumed of the file, or passed over.
    pub warnings: Vec<String>,
}

/// A rule that has yet to be bound to a dataset and a column.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DraftRule {
    /// Its row, as a spreadsheet numbers them.
    pub row: usize,
    /// Its sheet, if several were read.
    pub sheet: Option<String>,
    /// The schedule's own id for it, or else one made from its title.
    pub id: String,
    /// Its title.
    pub title: Option<String>,
    /// Its legal basis.
    pub basis: Option<String>,
    /// The minimum, as a policy writes it, or `forever`.
    pub period: String,
    /// Whether the records are to be deleted at the end of it.
    pub deletes: bool,
    /// `year` or `fiscal_year`, if the period counts from the end of one.
    pub round_to: Option<&'static str>,
    /// What starts the period, in the schedule's words.
    pub trigger: Option<String>,
    /// The schedule's own instruction and notes.
    pub instruction: Option<String>,
}

/// A row that became no rule.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Review {
    /// Its row, as a spreadsheet numbers them.
    pub row: usize,
    /// Its sheet, if several were read.
    pub sheet: Option<String>,
    /// The schedule's own id for it.
    pub id: Option<String>,
    /// Its title.
    pub title: Option<String>,
    /// All that is unclear about it.
    pub causes: Vec<String>,
    /// The schedule's own instruction and notes.
    pub instruction: Option<String>,
}

/// Reads a schedule in CSV, xlsx, xls or ods.
///
/// # Errors
/// [`Error::Input`] if it cannot be read, or no row of headings is found. The message says what to do.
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
                import.warnings.push(format!("the sheet `{}` was passed over: {error}", sheet.name));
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
        import.warnings.extend(header.unread());
    }
    import.rows = rows.len();
    row::sort(&rows, &mut import);
    Ok(import)
}
