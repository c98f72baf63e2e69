//! Normalises text so that words can be compared regardless of case and punctuation.

/// Returns the text's words in lower case, separated by single spaces and without punctuation.
pub(crate) fn normalize(text: &str) -> String {
    text.to_lowercase()
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
