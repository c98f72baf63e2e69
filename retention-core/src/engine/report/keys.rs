//! Keeping the keys that are personal data out of a printed report.

use super::Report;
use crate::base::Reason;

const HIDDEN: &str = "[personal]";

impl Report {
    /// Decides whether the report shows the record keys that are personal data. With `true` they are printed. With
    /// `false` each is replaced by `[personal]`, in the report's fields too. Only the first call has an effect.
    ///
    /// Until this is called, the fields contain those keys and `Display` hides them. A key that the policy marks as
    /// secret never appears in a report.
    #[must_use]
    pub fn show_personal_keys(mut self, show: bool) -> Report {
        let personal = std::mem::take(&mut self.personal);
        if show {
            return self;
        }
        let hide = |dataset: &str, key: &mut Vec<String>| {
            if personal.contains(dataset) {
                key.fill(HIDDEN.to_owned());
            }
        };
        for (name, counts) in &mut self.datasets {
            counts.going.iter_mut().for_each(|record| hide(name, &mut record.key));
            for record in counts.left.iter_mut().chain(&mut counts.files.left) {
                hide(name, &mut record.key);
                hide_in(&mut record.reasons, &hide);
            }
        }
        self.archives.left.iter_mut().for_each(|archive| hide_in(&mut archive.reasons, &hide));
        self
    }
}

fn hide_in(reasons: &mut [Reason], hide: &impl Fn(&str, &mut Vec<String>)) {
    for mut next in reasons {
        while let Reason::Descendant { dataset, key, reason } | Reason::Ancestor { dataset, key, reason } =
            next
        {
            hide(dataset, key);
            next = reason;
        }
    }
}
