//! Renders a page as a single CSV table.

use std::io;

use crate::page::{Cell, Page, flat};

/// Puts `'` before text that a spreadsheet would treat as a formula because of its first character.
///
/// Some spreadsheets split cells at semicolons, so the text after each semicolon is checked too.
fn escape_formulas(text: &str) -> String {
    let escape = |part: &str| {
        if part
            .trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        {
            format!("'{part}")
        } else {
            part.to_owned()
        }
    };
    flat(text).split(';').map(escape).collect::<Vec<_>>().join(";")
}

fn value(cell: &Cell) -> &str {
    cell.number.as_deref().unwrap_or(&cell.text)
}

pub(crate) fn render(page: &Page) -> io::Result<String> {
    // Without a byte-order mark, Excel decodes the file with the local code page instead of UTF-8.
    let mut writer = csv::Writer::from_writer("\u{feff}".as_bytes().to_vec());
    let mut write = |record: [&str; 4]| writer.write_record(record.map(escape_formulas));
    write(["section", "item", "field", "value"])?;
    for (label, cell) in page
        .facts
        .iter()
        .map(|(label, cell)| (label, cell))
        .chain(page.tiles.iter().map(|tile| (&tile.label, &tile.value)))
    {
        write([&page.title, "", label, value(cell)])?;
    }
    for section in &page.sections {
        for (number, item) in section.items.iter().enumerate() {
            write([&section.title, &(number + 1).to_string(), "Text", item])?;
        }
        for row in &section.rows {
            for (column, cell) in section.columns.iter().zip(row).skip(1) {
                write([&section.title, &row[0].text, column, value(cell)])?;
            }
        }
    }
    String::from_utf8(writer.into_inner().map_err(|error| error.into_error())?).map_err(io::Error::other)
}
