//! Reads rows from a CSV file, detecting its encoding and its delimiter.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use retention_core::Error;

use crate::sheets::{Line, Sheet};
use crate::{Options, header};

pub(crate) fn read(file: &[u8], options: &Options, warnings: &mut Vec<String>) -> Result<Sheet, Error> {
    let text = decode(file, options.encoding.as_deref(), warnings)?.replace("\r\n", "\n").replace('\r', "\n");
    // A first line such as `sep=;` tells Excel the delimiter, and is not a row of the sheet.
    let hinted = text
        .split_once('\n')
        .filter(|(first, _)| first.trim_matches('"').to_lowercase().starts_with("sep=") && first.len() <= 7);
    let text = hinted.map_or(text.as_str(), |(_, rest)| rest);
    let mut best: Option<((usize, usize), Result<Sheet, Error>)> = None;
    for delimiter in *b",;\t|" {
        let (sheet, open_quote) = split(text, delimiter);
        let score = (
            header::find(&sheet, options).map_or(0, |header| header.recognised()),
            sheet.rows.iter().take(20).map(|line| line.cells.len()).sum(),
        );
        if best.as_ref().is_none_or(|(known, _)| score > *known) {
            let unclosed = |row| {
                Err(Error::Input(format!(
                    "a quotation mark in row {row} is never closed, so the rows after it cannot be read; \
                     add the closing mark"
                )))
            };
            best = Some((score, open_quote.map_or(Ok(sheet), unclosed)));
        }
    }
    best.map_or_else(|| Err(Error::Input("the file is empty".to_owned())), |(_, sheet)| sheet)
}

fn decode(file: &[u8], label: Option<&str>, warnings: &mut Vec<String>) -> Result<String, Error> {
    let named = |label: &str| {
        Encoding::for_label(label.as_bytes()).ok_or_else(|| {
            Error::Input(format!("`{label}` is not an encoding; name one such as utf-8 or windows-1250"))
        })
    };
    let is_mostly_zero =
        |first: usize| file.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count() * 4 > file.len();
    let encoding = match (Encoding::for_bom(file), label) {
        (Some((marked, _)), _) => marked,
        (None, Some(label)) => named(label)?,
        (None, None) if is_mostly_zero(1) => UTF_16LE,
        (None, None) if is_mostly_zero(0) => UTF_16BE,
        (None, None) if std::str::from_utf8(file).is_ok() => UTF_8,
        (None, None) => {
            warnings.push("the file is not in UTF-8, and was read as Windows-1252; if letters look wrong, name its encoding (`--encoding`)".to_owned());
            WINDOWS_1252
        }
    };
    let (text, _, is_damaged) = encoding.decode(file);
    if is_damaged || text.contains('\0') {
        return Err(Error::Input(format!(
            "the file is not text in {}; save it as CSV in UTF-8, or as xlsx",
            encoding.name()
        )));
    }
    Ok(text.trim_end_matches('\u{1a}').to_owned())
}

/// Splits the text into rows and cells. If a quotation mark is never closed, also returns the number of its row.
fn split(text: &str, delimiter: u8) -> (Sheet, Option<usize>) {
    // The appended NUL detects an unclosed quote: it parses as a record of its own only if the last cell was closed.
    let text = format!("{text}\n\0");
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let mut rows = Vec::new();
    let mut number = 0;
    let mut open_quote = None;
    for record in reader.records().flatten() {
        // The CSV reader skips empty lines, but a spreadsheet's row numbers include them.
        let start = record.position().map_or(0, |position| position.byte() as usize);
        number += 1 + text.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
        match record.iter().next_back() {
            Some("\0") => {}
            Some(last) if last.ends_with('\0') => open_quote = Some(number),
            Some(_) | None => rows.extend(Line::new(number, record.iter())),
        }
    }
    (Sheet { name: String::new(), rows }, open_quote)
}
