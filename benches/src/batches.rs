//! Timing the library's transactions, by its own metric.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use metrics::{Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::Result;
use crate::measure::Figures;

#[derive(Default)]
struct Longest {
    micros: AtomicU64,
}

struct Watcher(Arc<Longest>);

/// The longest batch that the work commits on this thread.
pub(crate) fn longest(work: impl FnOnce() -> Result<()>) -> Result<Figures> {
    let watcher = Watcher(Arc::default());
    metrics::with_local_recorder(&watcher, work)?;
    let millis = watcher.0.micros.load(Ordering::Relaxed) as f64 / 1e3;
    Ok(Figures::from([("ms for the longest transaction".to_owned(), millis)]))
}

impl HistogramFn for Longest {
    fn record(&self, seconds: f64) {
        self.micros.fetch_max((seconds * 1e6) as u64, Ordering::Relaxed);
    }
}

impl Recorder for Watcher {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        Counter::noop()
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        match key.name() {
            "retention_batch_duration_seconds" => Histogram::from_arc(Arc::<Longest>::clone(&self.0)),
            _ => Histogram::noop(),
        }
    }
}
