//! Comparing words without their case or punctuation.

/// The text in lower case, with one space for whatever is between words.
pub(crate) fn plain(text: &str) -> String {
    text.to_lowercase()
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
