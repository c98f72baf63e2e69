//! What the fuzz targets share.

pub mod trail;

use std::fmt::Display;
use std::ops::Range;

use chrono::{DateTime, Utc};

/// Values at the edges of what numbers, periods, times and names can be.
const EDGES: &str = "|0|1|-1|0.5|1e308|-1e308|nan|inf|true|null|255|65536|1048576|2147483647|4294967295|4294967296|\
    9223372036854775807|-9223372036854775808|18446744073709551615|1 second|1000 years|365242 days|forever|immediately|\
    0000-01-01|9999-12-31|+262142-12-31T23:59:59Z|-262143-01-01T00:00:00Z|2016-12-31T23:59:60Z|02-29|*|**|..|parent.parent.a|\
    İ|ß|\u{1b}|\u{202e}|\u{ffff}|\\u0000|\\r\\n|XFD1048576|XFD6000|$__toml_private_datetime";

/// The instant at which every target judges.
pub fn now() -> DateTime<Utc> {
    DateTime::from_timestamp(1_800_000_000, 0).unwrap()
}

/// Fails if the text could move a terminal's cursor or reorder a line.
#[track_caller]
pub fn assert_printable(text: impl Display) {
    let text = text.to_string();
    let is_raw = |c: char| (c.is_control() && c != '\n') || ('\u{202a}'..='\u{202e}').contains(&c);
    assert!(!text.contains(is_raw), "not printable: {text:?}");
}

/// Swaps whole words and lines, with each other and with those of `samples`. Unlike changes to bytes, that
/// usually leaves the syntax whole.
pub fn mutate(data: &mut [u8], size: usize, most: usize, seed: u32, samples: &[&str]) -> usize {
    let mut state = u64::from(seed);
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound.max(1)
    };
    let mut text = data[..size].to_vec();
    let source = if below(2) == 0 { &data[..size] } else { samples[below(samples.len())].as_bytes() };
    let to = below(size);
    let from = below(source.len());
    let line = |text: &[u8], at| {
        let line = around(text, at, b"\n");
        line.start..text.len().min(line.end + 1)
    };
    let word = |text: &[u8], at| around(text, at, b"\n\"\\,;=[]{}<>");
    let digits = |text: &[u8], at: usize| {
        let start = at + text[at..].iter().take_while(|byte| !byte.is_ascii_digit()).count();
        start..start + text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count()
    };
    let edge = EDGES.split('|').nth(below(EDGES.split('|').count())).unwrap().as_bytes();
    let (range, new) = match below(10) {
        0 => (line(&text, to), &[][..]),
        1 | 2 => (line(&text, to).start..line(&text, to).start, &source[line(source, from)]),
        3 | 4 => (word(&text, to), &source[word(source, from)]),
        5 => (word(&text, to), edge),
        6 => (digits(&text, to), edge),
        _ => return libfuzzer_sys::fuzzer_mutate(data, size, most),
    };
    text.splice(range, new.iter().copied());
    text.truncate(most);
    data[..text.len()].copy_from_slice(&text);
    text.len()
}

fn around(text: &[u8], at: usize, ends: &[u8]) -> Range<usize> {
    let is_inside = |byte: &&u8| !ends.contains(byte);
    at - text[..at].iter().rev().take_while(is_inside).count()
        ..at + text[at..].iter().take_while(is_inside).count()
}
