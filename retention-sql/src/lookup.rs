//! Reads the rows that have some values in columns that need not be unique.
//!
//! A page is normally all the rows of some of the values, read by one statement. It then needs no order, and a row that
//! is updated meanwhile cannot slip between two pages. If the rows are too many, fewer values are tried.

use retention_core::Value;
use retention_core::store::{Cursor, Lookup, Page, Result};

use crate::scan::{Layout, Term, page, whole_order};
use crate::sql::Sql;
use crate::sql::syntax::{Lock, Syntax};
use crate::{Connection, keyless, ranges};

/// The most rows in a page that has several values.
const MOST_ROWS: usize = 20_000;

/// Which of the values a page is for. The cursor has these two numbers, and then any position among their rows.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    count: usize,
}

impl Span {
    fn cursor(self, position: Vec<Value>) -> Cursor {
        let numbers = [self.start, self.count].map(|number| Value::Int(number as i64));
        Cursor(numbers.into_iter().chain(position).collect())
    }
}

pub(crate) async fn lookup(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    lookup: Lookup<'_>,
    lock: Lock,
) -> Result<Page> {
    let (mut span, position) = match lookup.paging.after.map(|cursor| cursor.0.as_slice()) {
        Some([Value::Int(start), Value::Int(count), position @ ..]) => {
            (Span { start: *start as usize, count: (*count).max(1) as usize }, position)
        }
        Some(_) | None => (Span { start: 0, count: syntax.most_keys() }, &[][..]),
    };
    loop {
        let Some(values) = lookup.values.get(span.start..).and_then(|rest| rest.chunks(span.count).next())
        else {
            return Ok(Page::default());
        };
        let mut part = lookup;
        part.values = values;
        let Some(found) = read(syntax, connection, part, position, lock).await? else {
            span.count = values.len().div_ceil(4);
            continue;
        };
        let growth = if found.rows.len() < MOST_ROWS / 4 { 2 } else { 1 };
        let rest =
            Span { start: span.start + values.len(), count: (span.count * growth).min(syntax.most_keys()) };
        let next = match found.next {
            Some(position) => Some(span.cursor(position.0)),
            None => (rest.start < lookup.values.len()).then(|| rest.cursor(Vec::new())),
        };
        return Ok(Page { rows: found.rows, next });
    }
}

/// Reads the rows of all of the lookup's values, or one page of them. Returns `None` if there should be fewer values.
async fn read(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    lookup: Lookup<'_>,
    position: &[Value],
    lock: Lock,
) -> Result<Option<Page>> {
    let Lookup { target, values, columns, paging, .. } = lookup;
    let is_existence = columns == target.key;
    let order = if is_existence { Vec::new() } else { order(syntax, lookup, lock)? };
    let mut sql = Sql::new(syntax, if is_existence { "SELECT DISTINCT " } else { "SELECT " });
    let layout = Layout::select(sql.select_named("t", target.table, columns), &order);
    sql.push(" FROM ").table(target.table).push(" AS t WHERE ");
    // One range is much cheaper than its values, and a scan's page often has consecutive keys.
    match ranges::spanning(syntax, "t", target, values) {
        Some(range) => sql.push(&range),
        None => sql.has_key("t", target, values),
    };
    if !order.is_empty() {
        return page(connection, sql, (&order, position), layout, paging, lock).await.map(Some);
    }
    let is_bounded = values.len() > 1;
    if is_bounded {
        sql.push(&format!(" LIMIT {}", MOST_ROWS + 1));
    }
    sql.push(syntax.lock(if is_existence { Lock::None } else { lock }));
    let rows = connection.select(&mut sql, usize::MAX).await?.rows;
    Ok((!is_bounded || rows.len() <= MOST_ROWS).then_some(Page { rows, next: None }))
}

/// Returns the order in which to page through the rows, or nothing if one statement is to read them all.
fn order(syntax: &dyn Syntax, lookup: Lookup<'_>, lock: Lock) -> Result<Vec<Term>> {
    let table = lookup.target.table;
    // Identical rows get their made-up keys from their order.
    if keyless::position(lookup.columns).is_some() {
        return whole_order(syntax, table);
    }
    if lookup.values.len() > 1 || table.row_order.is_empty() {
        return Ok(Vec::new());
    }
    let order = whole_order(syntax, table)?;
    Ok(if lock != Lock::None && order.iter().any(Term::moves_on_update) { Vec::new() } else { order })
}
