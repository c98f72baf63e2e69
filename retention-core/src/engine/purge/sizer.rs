//! Chooses the size of batches, so that no transaction keeps the application waiting.

use std::time::Duration;

use chrono::TimeDelta;

use crate::engine::options::RunOptions;

pub(super) struct BatchSizer {
    size: usize,
    most: usize,
    target: Duration,
    /// How many records fit in one archiving transaction, judging by the size of the latest ones.
    fitting: usize,
}

impl BatchSizer {
    /// Creates a sizer that starts with small batches, because the cost of a record is not known yet.
    pub(super) fn new(options: &RunOptions, most: usize) -> BatchSizer {
        // Under a rate limit, several batches a second load the database more evenly than one.
        let most =
            options.rate.map_or(most, |rate| most.min(rate.div_ceil(4) as usize)).min(options.batch_size);
        BatchSizer { size: most.min(250), most, target: options.transaction_time, fitting: usize::MAX }
    }

    pub(super) fn size(&self) -> usize {
        self.size.min(self.fitting)
    }

    /// Limits the batch size, given that about this many records would fill the memory allowed for archiving.
    pub(super) fn weigh(&mut self, records: f64) {
        self.fitting = ((records * 0.75) as usize).max(1);
    }

    /// Adjusts the batch size to the target time, given how long a batch of this many records took.
    pub(super) fn observe(&mut self, records: usize, took: TimeDelta) {
        // A slow commit takes the same time for any batch, so without a minimum the size would shrink to nothing.
        const FEWEST: usize = 25;
        let took = took.to_std().unwrap_or_default();
        let fitting = (records as f64 * self.target.as_secs_f64() / took.as_secs_f64()) as usize;
        if took > self.target + self.target / 2 {
            self.size = fitting.max(records / 2).max(FEWEST).min(self.size);
        } else if took < self.target && records * 10 >= self.size * 9 {
            self.size = fitting.clamp(self.size, self.size.saturating_mul(2)).min(self.most);
        }
    }

    /// Lowers the maximum batch size, after a batch of this many records was too large for one transaction.
    pub(super) fn stay_below(&mut self, records: usize) {
        // One huge family says nothing about the others, so a small batch does not lower the maximum.
        if records > 250 {
            self.most = self.most.min(records / 2);
            self.size = self.size.min(self.most);
        }
    }
}
