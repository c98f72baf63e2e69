//! Deciding which records a rule's `keep` keeps.
//!
//! A record is released only when newer ones are known to exist. A ranking that is built from just some of the records
//! can therefore keep too many, but never too few. It can also rank a record that was never added to it.

use chrono::Datelike;

use super::matcher::Purpose;
use super::{Clause, EvalContext, LoadedRecord, Marking, Rank};
use crate::base::time::Moment;
use crate::base::{Count, Instant, Key, NEVER, Value};
use crate::policy::Keep;

/// A record's time, with numbers that identify its day, week, month and year.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    at: Instant,
    periods: [i32; 4],
}

/// The records of one group that fill the counts of a `keep`. Until it is settled, it may contain others too.
#[derive(Debug, Default)]
pub(crate) struct Ranking(Vec<(Position, Key)>);

impl Position {
    /// Returns whether two records fall in the same period of a count, and so compete for one place in it.
    ///
    /// `count` is a position in [`Count::ALL`]. The first count has no period, so each record has a place of its own.
    fn shares(&self, other: &Position, count: usize) -> bool {
        count.checked_sub(1).is_some_and(|period| self.periods[period] == other.periods[period])
    }
}

impl Ranking {
    pub(crate) fn add(&mut self, keep: &Keep, position: Position, key: Key) {
        self.0.push((position, key));
        if self.0.len() > 2 * keep.counts.iter().sum::<usize>() {
            self.settle(keep);
        }
    }

    /// Sorts the records newest first, and drops those that fill no place in any count. It must be called before
    /// [`Ranking::rank`].
    pub(crate) fn settle(&mut self, keep: &Keep) {
        self.0.sort_by_key(|(position, _)| std::cmp::Reverse(position.at));
        let mut places_left = keep.counts;
        let mut previous = None::<Position>;
        self.0.retain(|(position, _)| {
            let mut fills = false;
            for (count, left) in places_left.iter_mut().enumerate() {
                if *left > 0 && previous.is_none_or(|previous| !previous.shares(position, count)) {
                    *left -= 1;
                    fills = true;
                }
            }
            previous = Some(*position);
            fills
        });
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.0.iter().map(|(_, key)| key)
    }

    /// Returns the first count that keeps a record at this position, or [`Rank::Outnumbered`] if none does.
    ///
    /// Records with exactly the same time do not displace each other, because neither is known to be newer.
    pub(crate) fn rank(&self, counts: [usize; 5], position: &Position) -> Rank {
        let newer = &self.0[..self.0.partition_point(|(other, _)| other.at > position.at)];
        let keeps = |count: &usize| {
            let places = newer.chunk_by(|left, right| left.0.shares(&right.0, *count));
            places.take(counts[*count]).count() < counts[*count]
                && newer.last().is_none_or(|(next, _)| !next.shares(position, *count))
        };
        (0..Count::ALL.len())
            .find(keeps)
            .map_or(Rank::Outnumbered, |count| Rank::Kept(Some(Count::ALL[count])))
    }
}

impl EvalContext<'_> {
    /// Returns the record's group and position under a rule with `keep`. Returns `None` if its `per` column is NULL, or
    /// if its time is missing, unreadable or in the future.
    pub(crate) fn position<'f>(
        &self,
        clause: &Clause,
        record: &'f LoadedRecord,
    ) -> Option<(&'f Value, Position)> {
        let group = clause.per.as_ref().map_or(Some(&Value::Null), |per| {
            Some(record.get(per)).filter(|value| !value.is_null() && !value.is_unknown())
        })?;
        let column = clause.from.first()?;
        let calendar = self.compiled.calendar();
        let moment = column.format.read(record.get(column), calendar).ok()??;
        let date = match moment {
            _ if moment == Moment::At(NEVER) || moment.start() > self.now.rules => return None,
            Moment::At(instant) => calendar.local(instant).date(),
            Moment::Day(date, _) => date,
        };
        let day = date.num_days_from_ce();
        let year = date.year();
        let periods =
            [day, day - date.weekday().num_days_from_monday() as i32, year * 12 + date.month0() as i32, year];
        Some((group, Position { at: moment.last(), periods }))
    }

    /// Returns whether the record may displace older ones. It must certainly match the rule, and must not be flawed or
    /// marked as deleted.
    pub(crate) fn counts(&self, clause: &Clause, record: &LoadedRecord) -> bool {
        let spec = &self.compiled.datasets[record.dataset];
        record.flaw.is_none()
            && spec.soft_delete.as_ref().is_none_or(|soft_delete| soft_delete.of(record) == Marking::Live)
            && spec.object.as_ref().is_none_or(|object| *record.get(&object.deleted) != Value::Bool(true))
            && matches!(self.matches(clause, record, Purpose::Dispose), Some(None))
    }
}
