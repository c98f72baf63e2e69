//! Sizing batches so that no transaction keeps the application waiting.

use std::time::Duration;

use chrono::TimeDelta;

use crate::engine::options::RunOptions;

pub(super) struct BatchSizer {
    size: usize,
    most: usize,
    target: Duration,
    /// How many records of the size last met can be archived together.
    fitting: usize,
}

impl BatchSizer {
    /// Starts small, since nothing is known yet of what a record costs.
    pub(super) fn new(options: &RunOptions, most: usize) -> BatchSizer {
        // Under a rate limit, several batches a second load the database more evenly than one.
        let most =
            options.rate.map_or(most, |rate| most.min(rate.div_ceil(4) as usize)).min(options.batch_size);
        BatchSizer { size: most.min(250), most, target: options.transaction_time, fitting: usize::MAX }
    }

    pub(super) fn size(&self) -> usize {
        self.size.min(self.fitting)
    }

    /// About this many records would just fill an archive's share of memory.
    pub(super) fn weigh(&mut self, records: f64) {
        self.fitting = ((records * 0.75) as usize).max(1);
    }

    pub(super) fn observe(&mut self, records: usize, took: TimeDelta) {
        // A floor, because a slow commit costs the same whatever the batch and would shrink it to nothing.
        const FEWEST: usize = 25;
        let took = took.to_std().unwrap_or_default();
        let fitting = (records as f64 * self.target.as_secs_f64() / took.as_secs_f64()) as usize;
        if took > self.target + self.target / 2 {
            self.size = fitting.max(records / 2).max(FEWEST).min(self.size);
        } else if took < self.target && records * 10 >= self.size * 9 {
            self.size = fitting.clamp(self.size, self.size.saturating_mul(2)).min(self.most);
        }
    }

    /// This many records had more descendants than fit in a transaction.
    pub(super) fn stay_below(&mut self, records: usize) {
        // One huge family says nothing about the rest, so small batches set no ceiling.
        if records > 250 {
            self.most = self.most.min(records / 2);
            self.size = self.size.min(self.most);
        }
    }
}
