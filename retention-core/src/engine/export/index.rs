//! Writes the page with which a person's export opens. It needs no script, and loads nothing.

use std::fmt::Write;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::base::{Instant, Value, count_of};
use crate::model::Export;

/// The page shows this many records of each list. The JSON file has them all.
const SHOWN_RECORDS: u64 = 100;
const SHOWN_FILES: usize = 200;
const SHOWN_CHARACTERS: usize = 300;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Your data</title>
<style>
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; }
th, td { border: 1px solid #ccc; padding: 0.25rem 0.5rem; text-align: left; vertical-align: top; }
</style>
<h1>Your data</h1>
"#;

/// The parts of the page, which are collected while the export is written.
#[derive(Default)]
pub(super) struct Index {
    contents: Vec<String>,
    sections: String,
    files: Vec<String>,
    /// The titles of the datasets that have no record of the person.
    empty: Vec<String>,
}

/// The first records of one list, as rows of a table.
#[derive(Default)]
pub(super) struct Preview(String);

impl Preview {
    /// Adds the record with this number, counting from 1.
    pub(super) fn add(&mut self, number: u64, fields: &[(&str, &Value)]) {
        if number == 1 {
            self.add_row("th", fields.iter().map(|(name, _)| (*name).to_owned()));
        }
        if number <= SHOWN_RECORDS {
            self.add_row("td", fields.iter().map(|(_, value)| shown(value)));
        }
    }

    fn add_row(&mut self, tag: &str, cells: impl Iterator<Item = String>) {
        let cells: String = cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell))).collect();
        writeln!(self.0, "<tr>{cells}</tr>").ok();
    }
}

impl Index {
    pub(super) fn add_records(&mut self, title: &str, path: &str, count: u64, preview: Preview) {
        if count == 0 {
            return self.empty.push(title.to_owned());
        }
        let title = escape(title);
        let file = link(path);
        self.contents.push(format!("{title}: {}, in {file}", count_of(count, "record")));
        let rest = if count > SHOWN_RECORDS {
            format!("<p>These are the first {SHOWN_RECORDS}. All of them are in {file}.</p>\n")
        } else {
            String::new()
        };
        write!(self.sections, "<h2>{title}</h2>\n<div><table>\n{}</table></div>\n{rest}", preview.0).ok();
    }

    pub(super) fn add_service(&mut self, title: &str, path: &str) {
        self.contents.push(format!("{}: what this service has, in {}", escape(title), link(path)));
    }

    pub(super) fn add_file(&mut self, path: &str) {
        self.files.extend((self.files.len() < SHOWN_FILES).then(|| link(path)));
    }

    pub(super) fn render(self, request: &str, at: Instant, export: &Export) -> String {
        let mut page =
            format!("{HEAD}<p>This answers your request {request}, as of {}.</p>\n", at.date_naive());
        if export.is_empty() {
            page.push_str("<p>We searched for your records, and found none.</p>\n");
        }
        let mut add_list = |title: &str, items: &[String]| {
            let items: String = items.iter().map(|item| format!("<li>{item}</li>\n")).collect();
            page.extend((!items.is_empty()).then(|| format!("<h2>{title}</h2>\n<ul>\n{items}</ul>\n")));
        };
        let escaped = |texts: &[String]| -> Vec<String> { texts.iter().map(|text| escape(text)).collect() };
        add_list("What could not be included", &escaped(&export.omissions));
        add_list("What is here", &self.contents);
        let more =
            (export.files > self.files.len() as u64).then(|| format!("and others, {} in all", export.files));
        add_list("Your files", &Vec::from_iter(self.files.into_iter().chain(more)));
        add_list("Where we found nothing of yours", &escaped(&self.empty));
        add_list("Notes", &escaped(&export.caveats));
        page + &self.sections
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Blob(bytes) | Value::InvalidText(bytes) => {
            format!("({})", count_of(bytes.len() as u64, "byte"))
        }
        other => {
            let text = other.to_string();
            text.char_indices()
                .nth(SHOWN_CHARACTERS)
                .map_or_else(|| text.clone(), |(end, _)| format!("{}…", &text[..end]))
        }
    }
}

fn link(path: &str) -> String {
    const UNSAFE: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
    format!("<a href=\"{}\">{}</a>", utf8_percent_encode(path, UNSAFE), escape(path))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
