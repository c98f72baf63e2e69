//! The value of `keep_for` or `archive_for`: a period, or `forever`.

use super::field::Field;
use crate::base::{Period, Problems};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum KeepFor {
    Period(Period),
    Forever,
}

impl KeepFor {
    pub(crate) fn period(self) -> Option<Period> {
        if let KeepFor::Period(period) = self { Some(period) } else { None }
    }
}

pub(super) fn read_keep_for(field: &Field<'_>, problems: &mut Problems) -> Option<KeepFor> {
    if field.is_word("forever") {
        Some(KeepFor::Forever)
    } else {
        field.period(problems).map(KeepFor::Period)
    }
}
