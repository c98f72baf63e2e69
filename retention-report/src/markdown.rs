//! Renders a page as Markdown. Tables are aligned so that the result is also readable as plain text.

use crate::page::{Page, Section, flat};

/// Escapes every character that could start inline markup or a link. An underscore inside a word cannot, so it stays.
fn escaped(text: &str) -> String {
    let letters: Vec<char> = flat(text).chars().collect();
    let mut safe = String::new();
    for (at, &letter) in letters.iter().enumerate() {
        let before = at.checked_sub(1).map(|at| letters[at]);
        let after = letters.get(at + 1).copied();
        let is_markup = match letter {
            '_' => ![before, after].into_iter().all(|own| own.is_some_and(char::is_alphanumeric)),
            ':' => after == Some('/'),
            '.' => letters[..at].ends_with(&['w', 'w', 'w']),
            '-' | '+' | '=' => letters[..at].iter().all(|own| *own == ' '),
            _ => "\\`*[]<>|&~#@$".contains(letter),
        };
        safe.extend(is_markup.then_some('\\').into_iter().chain([letter]));
    }
    safe
}

pub(crate) fn render(page: &Page) -> String {
    let title = page.owner.iter().map(|owner| format!("{}: ", escaped(owner))).collect::<String>()
        + &escaped(&page.title);
    let facts = page.facts.iter().map(|(label, value)| format!("- {label}: {}", escaped(&value.text)));
    let tiles = page
        .tiles
        .iter()
        .map(|tile| format!("- {}: **{}** ({})", tile.label, tile.value.text, escaped(&tile.note)));
    let mut blocks = vec![format!("# {title}"), facts.chain(tiles).collect::<Vec<_>>().join("\n")];
    for section in &page.sections {
        blocks.push(format!("## {}", escaped(&section.title)));
        blocks.extend(section.note.as_deref().map(escaped));
        blocks.push(
            section.items.iter().map(|item| format!("- {}", escaped(item))).collect::<Vec<_>>().join("\n"),
        );
        blocks.extend((!section.rows.is_empty()).then(|| table(section)));
    }
    blocks.extend(page.attestation.map(|text| format!("{text}\n\nName:\n\nSignature:\n\nDate:")));
    blocks.extend(page.footer.as_deref().map(escaped));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n\n") + "\n"
}

fn table(section: &Section) -> String {
    const MAX_COLUMN_WIDTH: usize = 40;
    let mut rows = vec![section.columns.iter().map(|column| (*column).to_owned()).collect::<Vec<_>>()];
    rows.extend(section.rows.iter().map(|row| row.iter().map(|cell| escaped(&cell.text)).collect()));
    let layout: Vec<(usize, bool)> = (0..section.columns.len())
        .map(|at| {
            (
                rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0).clamp(3, MAX_COLUMN_WIDTH),
                section.rows[0][at].number.is_some(),
            )
        })
        .collect();
    rows.insert(
        1,
        layout
            .iter()
            .map(|&(width, is_number)| "-".repeat(width - 1) + if is_number { ":" } else { "-" })
            .collect(),
    );
    let padded = |(text, &(width, is_number)): (&String, &(usize, bool))| {
        if is_number { format!("{text:>width$}") } else { format!("{text:width$}") }
    };
    let line = |row: &Vec<String>| {
        format!("| {} |", row.iter().zip(&layout).map(padded).collect::<Vec<_>>().join(" | "))
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
