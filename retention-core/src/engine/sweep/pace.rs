//! Sizing batches so that no transaction keeps the application waiting.

use chrono::TimeDelta;

/// The time that a transaction should take.
const TARGET: TimeDelta = TimeDelta::milliseconds(100);

pub(super) struct Pace {
    size: usize,
    most: usize,
}

impl Pace {
    /// Starts small, since nothing is known yet of what a record costs.
    pub(super) fn new(most: usize) -> Pace {
        Pace { size: most.min(250), most }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn observe(&mut self, records: usize, took: TimeDelta) {
        // A floor, because a slow commit costs the same whatever the batch and would shrink it to nothing.
        const FEWEST: usize = 25;
        if took > TARGET * 2 {
            self.size = (records / 2).max(FEWEST).min(self.size);
        } else if took < TARGET / 2 && records >= self.size {
            self.size = self.size.saturating_mul(2).min(self.most);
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
