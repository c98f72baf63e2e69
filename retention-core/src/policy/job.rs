//! A `[jobs.NAME]` table.

use chrono_tz::Tz;
use croner::Cron;

use super::field::Field;
use super::rule::Selector;
use super::{ByDataset, Dataset, DatasetId, selection};
use crate::base::{Instant, Period, Problems, quoted};

pub(super) const KEYS: &[&str] = &["cron", "time_zone", "datasets", "time_budget", "verify_archives"];

#[derive(Debug)]
pub(crate) struct Job {
    pub(crate) name: String,
    cron: Cron,
    pub(crate) zone: Tz,
    /// The datasets that the job runs on. If it is empty, the job runs on all of them.
    pub(crate) datasets: Vec<DatasetId>,
    pub(crate) time_budget: Option<std::time::Duration>,
    pub(crate) verify_archives: bool,
}

impl Job {
    pub(super) fn read(
        name: &str,
        field: &Field<'_>,
        (datasets, zone): (&ByDataset<Dataset>, Tz),
        problems: &mut Problems,
    ) -> Option<Job> {
        const REMEDY: &str = "write minute, hour, day, month and weekday, as in \"0 3 * * *\"; to give \
                              seconds too, put them first as a sixth field";
        let name = field.as_name(name, problems)?.text;
        let fields = field.fields(KEYS, problems)?;
        let zone = fields.get("time_zone").and_then(|field| field.zone(problems)).unwrap_or(zone);
        let selector = fields.get("datasets").map(|names| Selector::Datasets(names.nonempty_names(problems)));
        let datasets =
            selector.map(|selector| selection::select(&selector, datasets, problems)).unwrap_or_default();
        let time_budget = fields.get("time_budget").and_then(|budget| {
            budget
                .period(problems)
                .map(Period::to_duration)?
                .or_else(|| budget.expected("days, hours, minutes or seconds", problems))
        });
        let verify_archives = fields.flag("verify_archives", problems).unwrap_or(false);
        let written = fields.require("cron", REMEDY, problems)?;
        let expression = written.text(problems)?;
        let ever_occurs = |cron: &Cron| cron.find_next_occurrence(&Instant::UNIX_EPOCH, false).is_ok();
        let Some(cron) = Some(expression)
            .filter(|text| text.len() <= 200)
            .and_then(|text| text.parse().ok())
            .filter(ever_occurs)
        else {
            problems.add(
                &written.place,
                format!("{} is not a cron expression, or matches no date", quoted(expression)),
                REMEDY,
            );
            return None;
        };
        Some(Job { name, cron, zone, datasets, time_budget, verify_archives })
    }

    /// Returns the job's scheduled times after `instant`, in order.
    pub(crate) fn times_after(&self, instant: Instant) -> impl Iterator<Item = Instant> {
        let next = |last: &Instant| {
            let next = self.cron.find_next_occurrence(&last.with_timezone(&self.zone), false).ok()?;
            Some(next.to_utc()).filter(|next| next > last)
        };
        std::iter::successors(Some(instant), next).skip(1)
    }

    /// Describes the job's schedule in words.
    pub(crate) fn described(&self) -> String {
        format!("{} ({}; cron {})", self.cron.describe().trim_end_matches('.'), self.zone, self.cron.pattern)
    }
}
