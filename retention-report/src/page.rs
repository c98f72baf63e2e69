//! A document apart from its format. Its texts are not escaped yet.

use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use retention_core::Printable;
use serde::Serialize;

use crate::chart::Chart;
use crate::numbers::grouped;

#[derive(Default, Serialize)]
pub(crate) struct Page {
    /// Whose it is.
    pub(crate) owner: Option<String>,
    pub(crate) title: String,
    pub(crate) facts: Vec<(&'static str, Cell)>,
    pub(crate) tiles: Vec<Tile>,
    pub(crate) sections: Vec<Section>,
    /// What someone is to sign.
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
    /// It shows the rows, which HTML then folds away.
    pub(crate) chart: Option<Chart>,
    pub(crate) columns: Vec<&'static str>,
    pub(crate) rows: Vec<Vec<Cell>>,
    /// Whether its last row sums the others up.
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
    /// For a number, the form that a spreadsheet reads.
    pub(crate) number: Option<String>,
    pub(crate) tone: Tone,
    /// Whether it should not be broken across lines.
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

    /// What to say in place of a table with no rows.
    pub(crate) fn or(self, instead: &str) -> Section {
        if self.rows.is_empty() { self.note(instead) } else { self }
    }
}

impl Cell {
    pub(crate) fn text(text: impl ToString) -> Cell {
        Cell { text: text.to_string(), ..Cell::default() }
    }

    pub(crate) fn word(text: impl ToString) -> Cell {
        Cell { whole: true, ..Cell::text(text) }
    }

    pub(crate) fn maybe(text: Option<impl ToString>) -> Cell {
        text.map(Cell::text).unwrap_or_default()
    }

    pub(crate) fn count(count: u64) -> Cell {
        Cell {
            text: grouped(count),
            number: Some(count.to_string()),
            tone: if count == 0 { Tone::Faint } else { Tone::Plain },
            whole: true,
        }
    }

    /// It is rounded down, so that only all of something reads as 100%.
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
        at.map(|at| Cell::word(at.with_timezone(&zone).format("%Y-%m-%d"))).unwrap_or_default()
    }

    pub(crate) fn time(at: Option<DateTime<Utc>>, zone: Tz) -> Cell {
        at.map(|at| Cell::word(at.with_timezone(&zone).format("%Y-%m-%d %H:%M"))).unwrap_or_default()
    }

    pub(crate) fn bad_if(self, is_bad: bool) -> Cell {
        if is_bad { Cell { tone: Tone::Bad, ..self } } else { self }
    }
}

/// The text on one line, with nothing that could move a cursor or turn the line round.
pub(crate) fn flat(text: &str) -> String {
    Printable(text.replace(['\r', '\n', '\t'], " ")).to_string()
}
