//! A period that may be `forever`, as `keep_for` and `archive_for` have.

use super::field::Field;
use crate::base::{Period, Problems};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum KeepFor {
    Period(Period),
    Forever,
}

pub(super) fn read_keep_for(field: &Field<'_>, problems: &mut Problems) -> Option<KeepFor> {
    if field.is_word("forever") {
        Some(KeepFor::Forever)
    } else {
        field.period(problems).map(KeepFor::Period)
    }
}
