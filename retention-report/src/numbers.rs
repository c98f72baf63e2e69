//! Numbers as people read them.

pub(crate) fn grouped(count: u64) -> String {
    let digits = count.to_string();
    let comma = |at: usize| (at > 0 && (digits.len() - at).is_multiple_of(3)).then_some(',');
    digits.chars().enumerate().flat_map(|(at, digit)| comma(at).into_iter().chain([digit])).collect()
}
