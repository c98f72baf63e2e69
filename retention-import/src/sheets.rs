//! Rows of cells, and reading them from a workbook.

use std::io::Cursor;

use calamine::{Data, Reader};
use retention_core::Error;

pub(crate) struct Sheet {
    pub(crate) name: String,
    /// Those that are not empty.
    pub(crate) rows: Vec<Line>,
}

pub(crate) struct Line {
    pub(crate) number: usize,
    pub(crate) cells: Vec<String>,
}

impl Line {
    /// Any run of white space becomes one space, and invisible characters go. `None` if every cell is then empty.
    pub(crate) fn new(number: usize, cells: impl Iterator<Item = impl AsRef<str>>) -> Option<Line> {
        let tidy = |cell: &str| {
            cell.replace(['\u{feff}', '\u{200b}', '\u{ad}'], "")
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        let mut cells: Vec<String> = cells.map(|cell| tidy(cell.as_ref())).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some(Line { number, cells })
    }
}

/// A zip file, or an old Excel one.
pub(crate) fn is_workbook(file: &[u8]) -> bool {
    file.starts_with(b"PK\x03\x04") || file.starts_with(b"\xd0\xcf\x11\xe0")
}

pub(crate) fn read(file: &[u8], only: Option<&str>) -> Result<Vec<Sheet>, Error> {
    let unreadable = |error: calamine::Error| {
        Error::Input(format!(
            "the workbook cannot be read ({error}); save it again as xlsx or CSV, with no password"
        ))
    };
    let mut workbook = calamine::open_workbook_auto_from_rs(Cursor::new(file)).map_err(unreadable)?;
    let all = workbook.sheet_names();
    let names: Vec<&String> = all
        .iter()
        .filter(|name| only.is_none_or(|only| name.trim().eq_ignore_ascii_case(only.trim())))
        .collect();
    if let Some(only) = only.filter(|_| names.is_empty()) {
        return Err(Error::Input(format!(
            "the workbook has no sheet `{only}`; it has `{}`",
            all.join("`, `")
        )));
    }
    let sheet = |name: &String| {
        let range = workbook.worksheet_range(name).map_err(unreadable)?;
        let first = range.start().map_or(0, |(row, _)| row as usize) + 1;
        let rows =
            range.rows().enumerate().filter_map(|(at, row)| Line::new(first + at, row.iter().map(text)));
        Ok(Sheet { name: name.clone(), rows: rows.collect() })
    };
    names.into_iter().map(sheet).collect()
}

/// A date is a number underneath, which must not pass for a count of years.
fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}")
        }
        other => other.to_string(),
    }
}
