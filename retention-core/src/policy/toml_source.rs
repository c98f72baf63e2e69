//! Parses a TOML file into a tree in which each value has its line number.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml::de::{DeTable, DeValue};

use super::document::{Data, Node};
use super::limits;
use crate::base::{Place, PolicyError, Problem, Problems};

pub(super) fn load(path: &Path) -> Result<String, Problem> {
    // UTF-16 takes up to twice as many bytes as UTF-8, plus two for the byte-order mark.
    let max_bytes = 2 * limits::BYTES + 2;
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(max_bytes as u64 + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            Place::default().problem(
                format!("cannot read {}: {error}", path.display()),
                "check the path of the policy file",
            )
        },
    )?;
    if bytes.len() > max_bytes {
        return Err(too_large());
    }
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> Result<String, Problem> {
    // TOML starts with an ASCII character. So UTF-16 with no byte-order mark has a zero in one of the first two bytes.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let mut text = String::with_capacity(bytes.len() * 3 + 16);
    let mut decoder = encoding.new_decoder_without_bom_handling();
    match decoder.decode_to_string_without_replacement(&bytes[mark..], &mut text, true).0 {
        DecoderResult::InputEmpty if !text.contains('\0') => Ok(text),
        DecoderResult::InputEmpty => {
            Err(Place::default().problem("the file is not UTF-8 or UTF-16 text", "save the policy as UTF-8"))
        }
        DecoderResult::Malformed(..) | DecoderResult::OutputFull => {
            Err(at_line(text.matches('\n').count() + 1)
                .problem(format!("the file is not valid {}", encoding.name()), "save the policy as UTF-8"))
        }
    }
}

pub(super) fn parse(text: &str) -> Result<Node, PolicyError> {
    if text.len() > limits::BYTES {
        return Err(too_large().into());
    }
    // The parser would otherwise keep the carriage returns inside a multi-line string.
    let text = &text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let mut source = Source {
        breaks: text.match_indices('\n').map(|found| found.0).collect(),
        problems: Problems::default(),
    };
    let (table, errors) = DeTable::parse_recoverable(text);
    let mut last_line = None;
    for error in errors {
        let line = error.span().map(|span| source.line(span.start));
        // One syntax mistake can cause several errors on its line, so only the first is reported.
        if line.is_none() || line != last_line {
            let place = Place { path: String::new(), line };
            let remedy = match error.message() {
                "duplicate key" => "give each key once, and start each rule with `[[rules]]`",
                _ => "correct the TOML syntax; text needs straight quotes",
            };
            source.problems.add(&place, error.message(), remedy);
        }
        last_line = line;
    }
    let node = source.node(&DeValue::Table(table.into_inner()), 1, 0);
    source.problems.or_ok(node)
}

fn too_large() -> Problem {
    Place::default()
        .problem("the policy is larger than the limit of 1 MiB", "check that this is the right file")
}

fn at_line(line: usize) -> Place {
    Place { path: String::new(), line: Some(line) }
}

/// Converts parsed TOML into nodes, and collects the problems.
struct Source {
    /// The byte offset of each line break.
    breaks: Vec<usize>,
    problems: Problems,
}

impl Source {
    fn line(&self, offset: usize) -> usize {
        self.breaks.partition_point(|&line_break| line_break < offset) + 1
    }

    fn node(&mut self, value: &DeValue<'_>, line: usize, depth: usize) -> Node {
        let data = match value {
            _ if depth > limits::NESTING => {
                let message = format!("the policy is nested more than {} deep", limits::NESTING);
                self.problems.add(
                    &at_line(line),
                    message,
                    "no key of a policy needs that depth; remove the extra nesting",
                );
                Data::Null
            }
            DeValue::String(text) => Data::Text(text.to_string()),
            DeValue::Integer(number) => {
                Data::Int(i64::from_str_radix(number.as_str(), number.radix()).unwrap_or_else(|_| {
                    self.problems.add(
                        &at_line(line),
                        "the number does not fit in 64 bits",
                        "write it in quotes",
                    );
                    0
                }))
            }
            DeValue::Float(number) => Data::Float(number.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::Boolean(flag) => Data::Bool(*flag),
            DeValue::Datetime(time) => Data::Text(time.to_string()),
            DeValue::Array(items) => Data::List(
                items
                    .iter()
                    .map(|item| self.node(item.get_ref(), self.line(item.span().start), depth + 1))
                    .collect(),
            ),
            DeValue::Table(table) => Data::Table(
                table
                    .iter()
                    .map(|(key, item)| {
                        (
                            key.get_ref().to_string(),
                            self.node(item.get_ref(), self.line(key.span().start), depth + 1),
                        )
                    })
                    .collect(),
            ),
        };
        Node { line: Some(line), data }
    }
}
