//! Formats numbers with commas between the thousands.

pub(crate) fn format_count(count: u64) -> String {
    let digits = count.to_string();
    let comma = |at: usize| (at > 0 && (digits.len() - at).is_multiple_of(3)).then_some(',');
    digits.chars().enumerate().flat_map(|(at, digit)| comma(at).into_iter().chain([digit])).collect()
}
