//! Whole runs on random data, against the naive model.

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

use crate::conformance::Harness;
use crate::conformance::app::{App, actor};
use crate::conformance::scenario::{ROWS, Scenario};
use crate::{Action, RunOptions, Value};

/// Every store leaves the survivors that the model does, whatever the batch size. In particular its
/// narrowing misses no due row. The scenarios are the same each time; `RETENTION_SCENARIOS` sets how many.
pub async fn random_runs_agree_with_a_naive_model(harness: &dyn Harness) {
    let count =
        std::env::var("RETENTION_SCENARIOS").map_or(harness.scenarios(), |count| count.parse().unwrap());
    let mut runner = TestRunner::deterministic();
    let mut deleted = 0;
    for number in 0..count {
        let scenario = Scenario::any().new_tree(&mut runner).unwrap().current();
        let app = load(harness, &scenario).await;
        let options = RunOptions::new().batch_size([1, 3, 100][number % 3]).family_size([2, 100][number % 2]);
        // Printed only if the test fails, when the last line says which scenario did.
        println!("scenario {number}");
        app.run_with(options.clone()).await;

        let survivors = scenario.survivors();
        deleted += Scenario::ids().count() - survivors.len();
        for table in 0..4 {
            let mut found: Vec<_> =
                app.db.rows(&format!("t{table}")).await.iter().map(|row| summary(row)).collect();
            found.sort();
            let expected = survivors.iter().filter(|row| row.0 == table).map(|&row| {
                let mut values = scenario.values(table, row.1).map(|(_, value)| value);
                if table == 3
                    && scenario.rows[3][row.1].other.is_some_and(|other| !survivors.contains(&(1, other)))
                {
                    values[2] = Value::Null;
                }
                let (id, up, other, ..) = summary(&values);
                (
                    id,
                    up,
                    other,
                    scenario.is_due(row, Action::Anonymize),
                    scenario.is_due(row, Action::SoftDelete),
                )
            });
            assert_eq!(found, expected.collect::<Vec<_>>(), "t{table} in {scenario:?}");
        }
        assert_eq!(app.run_with(options).await.evidence, None, "a second run did something in {scenario:?}");
    }
    assert!(deleted >= count, "the scenarios delete too little to show anything");
}

/// Id, both references, and whether it is anonymised and soft-deleted.
fn summary(row: &[Value]) -> (String, String, String, bool, bool) {
    (row[0].to_string(), row[1].to_string(), row[2].to_string(), row[8].is_null(), !row[9].is_null())
}

async fn load(harness: &dyn Harness, scenario: &Scenario) -> App {
    let app = App::new(harness, &Scenario::tables(), &scenario.toml(0..scenario.rules.len())).await;
    for (table, count) in ROWS.into_iter().enumerate() {
        let mut rows: Vec<Vec<Value>> =
            (0..count).map(|id| scenario.values(table, id).map(|(_, value)| value).into()).collect();
        // A reference to a later row can be set only once that row is there.
        let later: Vec<Value> = rows
            .iter_mut()
            .filter(|_| table == 3)
            .map(|row| std::mem::replace(&mut row[1], Value::Null))
            .collect();
        app.db.insert(&format!("t{table}"), rows).await;
        for (id, up) in (0..).zip(later).filter(|(_, up)| !up.is_null()) {
            app.db.set("t3", id, "up", up).await;
        }
    }
    for hold in &scenario.holds {
        let placed = app.retention.holds().place(&actor(), hold.request()).await.unwrap();
        assert_eq!(placed.covered, Some(scenario.covered_by(hold)), "{hold:?} in {scenario:?}");
    }
    app
}
