//! Normalises ids, so that different spellings of the same id compare equal.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

/// Returns the text without letter case, accents, invisible characters or surrounding whitespace. A whole number also
/// loses its plus sign, its leading zeros and a fraction that is all zeros.
///
/// For printable ASCII, the result is always a substring of the lower-case text. Stores rely on that to narrow a
/// scan by [`Filter::TextLike`](crate::store::Filter::TextLike).
pub(crate) fn fold(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !byte.is_ascii_uppercase()) {
        return Cow::Borrowed(without_padding(text));
    }
    // Going through upper case unifies letters that have no single upper-case form, such as `ß` with `ss`.
    let caseless =
        text.nfkd().flat_map(char::to_lowercase).flat_map(char::to_uppercase).flat_map(char::to_lowercase);
    let visible: String = caseless.filter(|&c| !is_accent(c) && !is_invisible(c)).collect();
    Cow::Owned(without_padding(&visible).to_owned())
}

/// Returns an IPv6 or MAC address as databases print it, or `None` if `id` is no such address or is already in that
/// form.
pub(crate) fn as_printed_address(id: &str) -> Option<String> {
    let id = id.trim();
    let pairs: Vec<&str> = id.split(['-', ':']).collect();
    let is_mac = pairs.len() == 6
        && pairs.iter().all(|pair| pair.len() == 2 && pair.bytes().all(|c| c.is_ascii_hexdigit()));
    let printed = if is_mac { pairs.join(":") } else { id.parse::<std::net::Ipv6Addr>().ok()?.to_string() };
    (printed != id).then_some(printed)
}

fn is_accent(c: char) -> bool {
    matches!(c, '\u{300}'..='\u{36f}')
}

/// Returns whether `c` is a control character, or an invisible character that comes with pasted text, such as a soft
/// hyphen, a zero-width character or a byte order mark.
fn is_invisible(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
}

/// Trims whitespace. If the text is a whole number, also removes its plus sign and its redundant zeros.
fn without_padding(text: &str) -> &str {
    let text = text.trim();
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    let digits = match unsigned.split_once('.') {
        Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
        Some(_) | None => unsigned,
    };
    if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return text;
    }
    let first = digits.find(|digit| digit != '0').unwrap_or(digits.len() - 1);
    &digits[first..]
}

#[cfg(test)]
mod tests {
    use super::fold;

    #[test]
    fn spellings_of_one_id_fold_alike_and_other_ids_do_not() {
        for (text, folded) in [
            (" Lee@Example.org\r\n", "lee@example.org"),
            ("\u{feff}JOSÉ", "jose"),
            ("Jose\u{301}", "jose"),
            ("Straße", "strasse"),
            ("İSTANBUL ı", "istanbul i"),
            ("ΟΔΟΣ οδος", "οδοσ οδοσ"),
            ("Ａｎｎ", "ann"),
            ("007", "7"),
            ("+7.00", "7"),
            ("000", "0"),
            ("70", "70"),
            ("7.5", "7.5"),
            ("0x7", "0x7"),
            ("", ""),
        ] {
            assert_eq!(fold(text), folded, "{text:?}");
        }
    }
}
