//! Warns that times with no offset are read as UTC, when the policy's author may expect its `time_zone` to apply.

use chrono::TimeDelta;

use super::Clock;
use crate::base::{Instant, Problems};
use crate::engine::load::Reader;
use crate::policy::{KeepFor, Rule};

pub(super) fn check(reader: &Reader<'_>, clock: &Clock<'_>, warnings: &mut Problems) {
    let calendar = reader.schema.compiled.calendar();
    let now = reader.engine.clock.now();
    let listed = &reader.schema.compiled.policy.model.datasets[clock.owner].times;
    let is_listed = listed.iter().any(|(name, _)| name.text.eq_ignore_ascii_case(&clock.column.name));
    if is_listed || !clock.values.iter().any(|value| clock.column.format.assumes_utc(value)) {
        return;
    }
    let offset = |instant: Instant| calendar.local(instant) - instant.naive_utc();
    let offsets = [offset(now), offset(now - TimeDelta::days(182))];
    // West of Greenwich, a local time that is read as UTC looks too old, so the record would be disposed of early.
    // East of it, the record is only kept some hours longer. That matters if the period is short, or if those hours
    // change the day from which it is rounded.
    let depends_on_hours = |rule: &&Rule| {
        let floor = rule.fixed_keep_for().and_then(KeepFor::period);
        let delay = rule.shortest_delay();
        let mut periods = floor.into_iter().chain(delay);
        rule.round_to.is_some()
            || (floor.is_none() && rule.after.is_some() && delay.is_none())
            || periods.any(|period| calendar.add(now, period) - now <= TimeDelta::weeks(1))
    };
    let matters = |offset: &TimeDelta| {
        *offset < TimeDelta::zero() || (!offset.is_zero() && clock.rules.iter().any(depends_on_hours))
    };
    if offsets.iter().any(matters) {
        let zone = calendar.zone.name();
        warnings.add(
            clock.place(reader),
            format!(
                "the times of {} have no offset, so they are read as UTC and not in the policy's `time_zone`, {zone}",
                clock.title(reader)
            ),
            format!("list the column in `times`: as `{{ zone = \"{zone}\" }}` if they are local, or as `\"text\"` if they are UTC"),
        );
    }
}
