//! Defines sheets and their rows, and reads them from a workbook.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, DataRef, Reader, Sheets, XlsxError};
use retention_core::Error;

/// The memory limit for a workbook's cells. A small file can expand hugely by repeating a long text or a wide row.
const MAX_WORKBOOK_BYTES: usize = 128 << 20;

pub(crate) struct Sheet {
    pub(crate) name: String,
    /// The sheet's non-empty rows.
    pub(crate) rows: Vec<Line>,
}

pub(crate) struct Line {
    pub(crate) number: usize,
    pub(crate) cells: Vec<String>,
}

impl Line {
    /// Builds a row, collapsing white space and removing invisible characters. Returns `None` if every cell is then
    /// empty.
    pub(crate) fn new(number: usize, cells: impl Iterator<Item = impl AsRef<str>>) -> Option<Line> {
        let clean = |cell: &str| {
            cell.replace(['\u{feff}', '\u{200b}', '\u{ad}'], "")
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        let mut cells: Vec<String> = cells.map(|cell| clean(cell.as_ref())).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some(Line { number, cells })
    }
}

/// Returns whether the file starts like a zip file (xlsx or ods) or an old Excel file (xls).
pub(crate) fn is_workbook(file: &[u8]) -> bool {
    file.starts_with(b"PK\x03\x04") || file.starts_with(b"\xd0\xcf\x11\xe0")
}

pub(crate) fn read(file: &[u8], only: Option<&str>) -> Result<Vec<Sheet>, Error> {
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
    let mut bytes_used = 0;
    let sheet = |name: &String| {
        let mut grid = Grid { rows: BTreeMap::new(), bytes_used: &mut bytes_used };
        grid.fill(&mut workbook, name)?;
        Ok(Sheet { name: name.clone(), rows: grid.into_lines() })
    };
    names.into_iter().map(sheet).collect()
}

fn unreadable(error: impl Into<calamine::Error>) -> Error {
    Error::Input(format!(
        "the workbook cannot be read ({}); save it again as xlsx or CSV, with no password",
        error.into()
    ))
}

/// A sparse copy of a sheet. It stores only the rows that have cells, each up to its last cell.
struct Grid<'a> {
    rows: BTreeMap<usize, Vec<String>>,
    /// The memory used by all the sheets read so far.
    bytes_used: &'a mut usize,
}

impl Grid<'_> {
    fn fill(&mut self, workbook: &mut Sheets<Cursor<&[u8]>>, name: &str) -> Result<(), Error> {
        let Sheets::Xlsx(workbook) = workbook else {
            let range = workbook.worksheet_range(name).map_err(unreadable)?;
            let first = range.start().map_or(0, |(row, _)| row as usize);
            return range
                .used_cells()
                .try_for_each(|(row, column, cell)| self.put(first + row, column, cell));
        };
        // Read cell by cell. A range allocates the whole rectangle around its cells, so one stray cell could cost
        // gigabytes.
        let mut cells = match workbook.worksheet_cells_reader(name) {
            Err(XlsxError::NotAWorksheet(_)) => return Ok(()),
            cells => cells.map_err(unreadable)?,
        };
        while let Some(cell) = cells.next_cell().map_err(unreadable)? {
            let (row, column) = cell.get_position();
            if *cell.get_value() != DataRef::Empty {
                self.put(row as usize, column as usize, &cell.get_value().clone().into())?;
            }
        }
        Ok(())
    }

    fn put(&mut self, row: usize, column: usize, cell: &Data) -> Result<(), Error> {
        let cells = self.rows.entry(row).or_default();
        let text = text(cell);
        let added = column.saturating_add(1).saturating_sub(cells.len());
        *self.bytes_used =
            added.saturating_mul(size_of::<String>()).saturating_add(*self.bytes_used + text.len());
        if *self.bytes_used > MAX_WORKBOOK_BYTES {
            return Err(Error::Input(
                "the workbook is too large for a schedule; name one sheet (`--sheet`), or copy the schedule to a file of its own".to_owned(),
            ));
        }
        cells.resize(cells.len() + added, String::new());
        cells[column] = text;
        Ok(())
    }

    /// Converts the grid to rows, dropping the empty columns on the left.
    fn into_lines(self) -> Vec<Line> {
        let starts = self.rows.values().filter_map(|cells| cells.iter().position(|cell| !cell.is_empty()));
        let margin = starts.min().unwrap_or(0);
        self.rows
            .into_iter()
            .filter_map(|(row, cells)| Line::new(row + 1, cells.iter().skip(margin)))
            .collect()
    }
}

/// Returns a cell's text. A date is stored as a number, so it is formatted as a date to avoid reading it as a period.
fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}")
        }
        other => other.to_string(),
    }
}
