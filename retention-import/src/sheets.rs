//! Rows of cells, and reading them from a workbook.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, DataRef, Reader, Sheets, XlsxError};
use retention_core::Error;

/// The memory that a workbook's cells may take. A small file can repeat a long text, or a wide row, very often.
const MOST_BYTES: usize = 128 << 20;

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
    let mut spent = 0;
    let sheet = |name: &String| {
        let mut grid = Grid { rows: BTreeMap::new(), spent: &mut spent };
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

/// The rows of a sheet that have cells, each as far as its last one.
struct Grid<'a> {
    rows: BTreeMap<usize, Vec<String>>,
    /// Bytes, by all sheets so far.
    spent: &'a mut usize,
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
        // A range has room for the whole rectangle around its cells, which one stray cell makes gigabytes.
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
        *self.spent = added.saturating_mul(size_of::<String>()).saturating_add(*self.spent + text.len());
        if *self.spent > MOST_BYTES {
            return Err(Error::Input(
                "the workbook is too large for a schedule; name one sheet (`--sheet`), or copy the schedule to a file of its own".to_owned(),
            ));
        }
        cells.resize(cells.len() + added, String::new());
        cells[column] = text;
        Ok(())
    }

    /// Without the empty columns on the left.
    fn into_lines(self) -> Vec<Line> {
        let starts = self.rows.values().filter_map(|cells| cells.iter().position(|cell| !cell.is_empty()));
        let margin = starts.min().unwrap_or(0);
        self.rows
            .into_iter()
            .filter_map(|(row, cells)| Line::new(row + 1, cells.iter().skip(margin)))
            .collect()
    }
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
