//! Naming consecutive integer keys as ranges, which a database walks at a third of the cost of looking each one up.

use retention_core::store::Target;
use retention_core::{Key, Value};

use crate::sql::column_of;
use crate::sql::syntax::Syntax;

/// A shorter range saves less than it costs to plan.
const SHORTEST: usize = 16;
const MOST_IN_A_CONDITION: usize = 50;

/// Conditions on the table called `alias` that between them match exactly some of the keys, and the other keys.
///
/// The last key of each run is among the others, to be dealt with afterwards. InnoDB locks the row that follows a
/// range, and would wait for it unless it is the transaction's own.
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
            [low, .., high, _] if run.len() >= SHORTEST => syntax.among(&term, &column, (*low, *high)),
            _ => None,
        };
        let listed = if range.is_some() { &run[run.len() - 1..] } else { run };
        others.extend(listed.iter().map(|&number| Key::from(number)));
        ranges.extend(range);
    }
    (ranges.chunks(MOST_IN_A_CONDITION).map(|ranges| ranges.join(" OR ")).collect(), others)
}
