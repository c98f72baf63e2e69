//! The pure engine on three rules, with no holds and with 10,000.

use std::hint::black_box;

use chrono::{DateTime, TimeDelta, Utc};
use criterion::{Criterion, Throughput};
use retention_core::{Action, Actor, Evaluator, Hold, HoldId, NewHold, Policy, Record, Status};

const POLICY: &str = "
    version = 1
    datasets.events.subject = 'user_id'
    rules = [
        { id = 'all', dataset = 'events', from = 'created_at', after = '1 year' },
        { id = 'debug', dataset = 'events', when.kind = 'debug', from = 'created_at', after = '30 days' },
        { id = 'audit', dataset = 'events', when.kind = 'audit', from = 'created_at', keep_for = '7 years' },
    ]";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let policy = Policy::from_toml(POLICY)?;
    let now: DateTime<Utc> = "2025-01-01T00:00:00Z".parse()?;
    // One record in a hundred is of a user whom the holds name.
    let record = |n: i64| {
        let kind = ["debug", "audit", "other"][n as usize % 3];
        let age = TimeDelta::hours(n * 17);
        Record::new().with("user_id", n * 1_009).with("kind", kind).with("created_at", now - age)
    };
    let records: Vec<Record> = (0..1_000).map(record).collect();
    let hold = |n: u64| {
        Hold::new(
            HoldId(n),
            NewHold::subject(n.to_string(), "case", "reason"),
            &Actor::new("bench"),
            now,
            &policy,
        )
    };
    let holds: Vec<Hold> = (1..=10_000).map(hold).collect::<Result<_, _>>()?;

    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("3 rules");
    group.throughput(Throughput::Elements(records.len() as u64));
    for holds in [&[][..], &holds] {
        let evaluator = Evaluator::new(&policy).with_holds(holds)?;
        let briefly =
            |record: &Record| evaluator.is_due("events", record, Action::Delete, now).is_ok_and(|due| due);
        let fully = |record: &Record| {
            evaluator
                .verdict("events", record, now)
                .is_ok_and(|own| own.status(Action::Delete) == Status::Due)
        };
        if !records.iter().any(briefly) || records.iter().any(|record| briefly(record) != fully(record)) {
            return Err("the verdicts are wrong".into());
        }
        for (name, judge) in [("is_due", &briefly as &dyn Fn(&Record) -> bool), ("verdict", &fully)] {
            group.bench_function(format!("{name}, {} holds", holds.len()), |bencher| {
                bencher.iter(|| black_box(&records).iter().filter(|record| judge(record)).count());
            });
        }
    }
    group.finish();
    criterion.final_summary();
    Ok(())
}
