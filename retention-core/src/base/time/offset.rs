//! The offset from UTC that ends a written time, and the names that programs print beside it.

use chrono::TimeDelta;

/// Parses an offset such as `Z`, `+11:00` or `GMT+1100`. `text` is the whole rest of a written time.
///
/// A zone's name is skipped. A name alone is never enough, because names such as `CST` mean several zones.
pub(super) fn parse(text: &str) -> Option<TimeDelta> {
    let text = text.trim_start();
    let after_utc = ["Z", "z", "UTC", "GMT", "UT"].into_iter().find_map(|name| text.strip_prefix(name));
    let (offset, rest) = match (after_utc, text.split_once(' ')) {
        (Some(rest), _) => signed(rest.trim_start(), true).unwrap_or((TimeDelta::zero(), rest)),
        // Rails puts the name first.
        (None, Some((name, rest))) if is_abbreviation(name) => signed(rest, false)?,
        (None, _) => signed(text, false)?,
    };
    is_ignorable(rest, offset).then_some(offset)
}

/// Parses `+HH[[:]MM[[:]SS]]`, or with `short` also `+H[:MM]`. Returns the offset and the text that follows it.
fn signed(text: &str, short: bool) -> Option<(TimeDelta, &str)> {
    let digits = text.strip_prefix(['+', '-', '\u{2212}'])?;
    let end = digits.find(|c: char| !c.is_ascii_digit() && c != ':').unwrap_or(digits.len());
    let (digits, rest) = digits.split_at(end);
    let needs_more_approvals = short && digits.split(':').next()?.len() == 1;
    let (hours, mut smaller) = digits.split_at_checked(if needs_more_approvals { 1 } else { 2 })?;
    let mut seconds = hours.parse::<i64>().ok().filter(|hours| *hours < 24)? * 3600;
    for unit in [60, 1] {
        if !smaller.is_empty() {
            let (field, left) = smaller.strip_prefix(':').unwrap_or(smaller).split_at_checked(2)?;
            seconds += field.parse::<i64>().ok().filter(|field| *field < 60)? * unit;
            smaller = left;
        }
    }
    let seconds = if text.starts_with('+') { seconds } else { -seconds };
    smaller.is_empty().then_some((TimeDelta::seconds(seconds), rest))
}

/// Returns whether the text after an offset can be ignored, because nothing in it could change the instant.
fn is_ignorable(text: &str, offset: TimeDelta) -> bool {
    // Java and Temporal name the zone in brackets, and JavaScript in parentheses.
    let is_enclosed = |open, close| text.trim_start().starts_with(open) && text.ends_with(close);
    let is_known = |word: &str| {
        let is_monotonic_clock =
            word.strip_prefix("m=").is_some_and(|seconds| seconds.parse::<f64>().is_ok());
        let is_zone = word.contains('/') && word.starts_with(|c: char| c.is_ascii_uppercase());
        // A zone with no abbreviation is named by its offset.
        is_abbreviation(word) || is_monotonic_clock || is_zone || signed(word, false) == Some((offset, ""))
    };
    text.is_empty()
        || is_enclosed('[', ']')
        || is_enclosed('(', ')')
        || text.strip_prefix(' ').is_some_and(|words| words.split(' ').all(is_known))
}

fn is_abbreviation(word: &str) -> bool {
    word == "ChST" || (word.len() >= 3 && word != "BCE" && word.bytes().all(|byte| byte.is_ascii_uppercase()))
}
