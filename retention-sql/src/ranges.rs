//! Turning runs of consecutive integer keys into ranges. A database scans a range at a third of the
//! cost of looking up each key.

use retention_core::store::Target;
use retention_core::{Key, Value};

use crate::sql::column_of;
use crate::sql::syntax::Syntax;

/// The fewest keys that are turned into a range. A shorter range saves less than it costs to plan.
const SHORTEST: usize = 16;
const MOST_IN_A_CONDITION: usize = 50;

/// Splits keys into range conditions on the table called `alias`, and the remaining keys. Together the two match
/// exactly the given keys.
///
/// The last key of each run is returned among the remaining keys, for the caller to process after the ranges. InnoDB
/// also locks the row that follows a range. This way that row is one that the transaction has locked already, so InnoDB
/// does not wait for it.
pub(crate) fn split(
    syntax: &dyn Syntax,
    alias: &str,
    target: Target<'_>,
    keys: &[Key],
) -> (Vec<String>, Vec<Key>) {
    let number = |key: &Key| if let [Value::Int(number)] = key.parts() { Some(*number) } else { None };
    let numbers: Option<Vec<i64>> = keys.iter().map(number).collect();
    let (Some(mut numbers), [name]) = (numbers, target.key) else { return (Vec::new(), keys.to_vec()) };
    let column = column_of(target.table, name);
    let term = format!("{alias}.{}", syntax.quote(name));
    let mut ranges = Vec::new();
    let mut others = Vec::new();
    numbers.sort_unstable();
    for run in numbers.chunk_by(|left, right| left.checked_add(1) == Some(*right)) {
        let range = match run {
            [low, .., high, _] if run.len() >= SHORTEST => {
                syntax.integer_range(&term, &column, (*low, *high))
            }
            _ => None,
        };
        let listed = if range.is_some() { &run[run.len() - 1..] } else { run };
        others.extend(listed.iter().map(|&number| Key::from(number)));
        ranges.extend(range);
    }
    (ranges.chunks(MOST_IN_A_CONDITION).map(|ranges| ranges.join(" OR ")).collect(), others)
}

/// Returns one range condition that matches exactly these keys, if they are consecutive integers in ascending order.
pub(crate) fn spanning(syntax: &dyn Syntax, alias: &str, target: Target<'_>, keys: &[Key]) -> Option<String> {
    let [name] = target.key else { return None };
    let [Value::Int(low)] = *keys.first()?.parts() else { return None };
    let high = low.checked_add(i64::try_from(keys.len()).ok()? - 1)?;
    let is_consecutive = keys
        .iter()
        .zip(low..=high)
        .all(|(key, number)| matches!(key.parts(), [Value::Int(own)] if *own == number));
    let term = format!("{alias}.{}", syntax.quote(name));
    syntax
        .integer_range(&term, &column_of(target.table, name), (low, high))
        .filter(|_| is_consecutive && keys.len() >= SHORTEST)
}
