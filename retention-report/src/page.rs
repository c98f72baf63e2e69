//! Describes a document independently of its output format. The text is unescaped; each format escapes it.

use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use retention_core::Printable;
use serde::Serialize;

use crate::chart::Chart;
use crate::numbers::format_count;

#[derive(Default, Serialize)]
pub(crate) struct Page {
    /// The policy's title, which is shown with the document's title to say whose document it is.
    pub(crate) owner: Option<String>,
    pub(crate) title: String,
    pub(crate) facts: Vec<(&'static str, Cell)>,
    pub(crate) tiles: Vec<Tile>,
    pub(crate) sections: Vec<Section>,
    /// A statement to print above the lines for a name, a signature and a date.
    pub(crate) attestation: Option<&'static str>,
    pub(crate) footer: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Tile {
    pub(crate) label: &'static str,
    pub(crate) value: Cell,
    pub(crate) note: String,
}

#[derive(Default, Serialize)]
pub(crate) struct Section {
    pub(crate) title: String,
    pub(crate) note: Option<String>,
    pub(crate) items: Vec<String>,
    pub(crate) tone: Tone,
    /// A chart of the rows. HTML shows the chart and collapses the table.
    pub(crate) chart: Option<Chart>,
    pub(crate) columns: Vec<&'static str>,
    pub(crate) rows: Vec<Vec<Cell>>,
    /// Whether the last row is the total of the others.
    pub(crate) has_total: bool,
}

#[derive(Default, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tone {
    #[default]
    Plain,
    Faint,
    Good,
    Bad,
}

#[derive(Default, Serialize)]
pub(crate) struct Cell {
    pub(crate) text: String,
    /// The unformatted value for a spreadsheet to read, if the cell is a number.
    pub(crate) number: Option<String>,
    pub(crate) tone: Tone,
    /// Whether the text must stay on one line.
    pub(crate) whole: bool,
}

impl Section {
    pub(crate) fn new(title: impl ToString) -> Section {
        Section { title: title.to_string(), ..Section::default() }
    }

    pub(crate) fn table<const N: usize>(
        title: impl ToString,
        columns: [&'static str; N],
        rows: impl Iterator<Item = [Cell; N]>,
    ) -> Section {
        Section { columns: columns.into(), rows: rows.map(Vec::from).collect(), ..Section::new(title) }
    }

    pub(crate) fn note(self, note: impl ToString) -> Section {
        Section { note: Some(note.to_string()), ..self }
    }

    /// Sets the note to `instead` if the table has no rows.
    pub(crate) fn if_empty(self, instead: &str) -> Section {
        if self.rows.is_empty() { self.note(instead) } else { self }
    }
}

impl Cell {
    pub(crate) fn text(text: impl ToString) -> Cell {
        Cell { text: text.to_string(), ..Cell::default() }
    }

    pub(crate) fn nowrap(text: impl ToString) -> Cell {
        Cell { whole: true, ..Cell::text(text) }
    }

    pub(crate) fn optional(text: Option<impl ToString>) -> Cell {
        text.map(Cell::text).unwrap_or_default()
    }

    pub(crate) fn count(count: u64) -> Cell {
        Cell {
            text: format_count(count),
            number: Some(count.to_string()),
            tone: if count == 0 { Tone::Faint } else { Tone::Plain },
            whole: true,
        }
    }

    /// Formats a share as a percentage, marked as bad if it is below `target`.
    ///
    /// The percentage is rounded down, so that 99.99% does not read as 100%.
    pub(crate) fn share(share: Option<f64>, target: f64) -> Cell {
        let Some(share) = share else {
            return Cell {
                text: "–".to_owned(),
                number: Some(String::new()),
                tone: Tone::Faint,
                whole: true,
            };
        };
        let text = format!("{}%", (share * 1000.0 + 1e-9).floor() / 10.0);
        Cell { text, number: Some(share.to_string()), tone: Tone::Plain, whole: true }.bad_if(share < target)
    }

    pub(crate) fn date(at: Option<DateTime<Utc>>, zone: Tz) -> Cell {
        at.map(|at| Cell::nowrap(at.with_timezone(&zone).format("%Y-%m-%d"))).unwrap_or_default()
    }

    pub(crate) fn time(at: Option<DateTime<Utc>>, zone: Tz) -> Cell {
        at.map(|at| Cell::nowrap(at.with_timezone(&zone).format("%Y-%m-%d %H:%M"))).unwrap_or_default()
    }

    pub(crate) fn bad_if(self, is_bad: bool) -> Cell {
        if is_bad { Cell { tone: Tone::Bad, ..self } } else { self }
    }
}

/// Returns the text on one line, and escapes any character that could move the cursor or reverse the text's direction.
pub(crate) fn flat(text: &str) -> String {
    Printable(text.replace(['\r', '\n', '\t'], " ")).to_string()
}
