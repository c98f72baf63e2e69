//! Computes the bar chart of past and coming disposals.

use retention_core::compliance::Month;
use serde::Serialize;

use crate::numbers::format_count;

#[derive(Serialize)]
pub(crate) struct Chart {
    /// The labels of the vertical axis, from top to bottom.
    scale: [String; 3],
    bars: Vec<Bar>,
}

#[derive(Serialize)]
struct Bar {
    /// The month's label on the horizontal axis. Only every third month has one.
    label: Option<String>,
    title: String,
    /// The height of the bar for past disposals, as a percentage of the axis. `coming` uses the same scale.
    disposed: f64,
    coming: f64,
    is_now: bool,
}

impl Chart {
    pub(crate) fn new(months: &[Month]) -> Chart {
        let most = months.iter().map(|month| month.disposed + month.coming).max().unwrap_or(0).max(2);
        let unit = 10u64.pow(most.ilog10());
        let top = [2, 4, 6, 8, 10]
            .into_iter()
            .map(|step| unit.saturating_mul(step))
            .find(|top| *top >= most)
            .unwrap_or(most);
        let height = |count: u64| (count as f64 / top as f64 * 1000.0).ceil() / 10.0;
        let bar = |(at, month): (usize, &Month)| Bar {
            label: at.is_multiple_of(3).then(|| {
                chrono::NaiveDate::parse_from_str(&format!("{}-01", month.month), "%F")
                    .map_or(month.month.clone(), |day| day.format("%b %y").to_string())
            }),
            title: format!(
                "{}: {} disposed of, {} coming",
                month.month,
                format_count(month.disposed),
                format_count(month.coming)
            ),
            disposed: height(month.disposed),
            coming: height(month.coming),
            is_now: at == months.len() / 2,
        };
        Chart {
            scale: [top, top / 2, 0].map(format_count),
            bars: months.iter().enumerate().map(bar).collect(),
        }
    }
}
