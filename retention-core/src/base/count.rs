//! The counts by which a rule can keep records.

use std::fmt;

use serde::Serialize;

/// One of the counts in a `keep`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Count {
    /// The newest records.
    Last,
    /// The newest record of each day.
    Daily,
    /// The newest record of each week, from Monday to Sunday.
    Weekly,
    /// The newest record of each month.
    Monthly,
    /// The newest record of each year.
    Yearly,
}

impl Count {
    pub(crate) const ALL: [Count; 5] =
        [Count::Last, Count::Daily, Count::Weekly, Count::Monthly, Count::Yearly];

    /// Returns the name of this count in a policy.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
