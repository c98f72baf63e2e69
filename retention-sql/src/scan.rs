//! Queries that are read a page at a time, resuming after the last row and never by offset.

use retention_core::Value;
use retention_core::store::{
    Column, Cursor, Direction, ErrorKind, Filter, Join, PAGE_BYTES, Page, Paging, Result, Scan, StoreError,
    Table,
};

use crate::Connection;
use crate::dialect::{Lock, Syntax};
use crate::sql::{Sql, column_of};

/// One term of the order in which rows are read.
struct Term {
    alias: &'static str,
    sql: String,
    column: Column,
}

/// The indexed time column that a filter bounds, and conditions for the ranges of it to read, NULL first.
pub(crate) fn index_ranges<'a>(
    syntax: &dyn Syntax,
    table: &Table,
    filter: &'a Filter,
) -> Option<(&'a str, Vec<String>)> {
    let (column, unit, cutoff) =
        filter.time_bound().filter(|bound| table.indexed.iter().any(|indexed| indexed == bound.0))?;
    let described = table.column(column)?;
    let term = format!("t.{}", syntax.quote(column));
    // In a column that cannot be NULL, MySQL takes `IS NULL` to mean a zero date, which the next range has too.
    let nulls = if described.nullable { format!("{term} IS NULL") } else { "1 = 0".to_owned() };
    let ranges =
        syntax.time_ranges(described, unit, cutoff)?.into_iter().map(|range| format!("{term} {range}"));
    Some((column, std::iter::once(nulls).chain(ranges).collect()))
}

/// A scan's cursor is the number of an index range, then the position in that range, if it has been begun.
pub(crate) async fn scan(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    scan: Scan<'_>,
) -> Result<Page> {
    let (range, position) = match scan.paging.after.map(|cursor| cursor.0.as_slice()) {
        Some([Value::Int(range), position @ ..]) => (usize::try_from(*range).unwrap_or(usize::MAX), position),
        Some(_) | None => (0, &[][..]),
    };
    let index = index_ranges(syntax, scan.table, scan.filter);
    let leading = index.as_ref().map(|(column, _)| *column).filter(|_| range > 0);
    let order = terms(syntax, "t", scan.table, leading)?;
    let mut sql = Sql::new(syntax, "SELECT ");
    select_terms(sql.select_named("t", scan.table, scan.columns), &order);
    sql.push(" FROM ").table(scan.table).push(" AS t WHERE ").filter(scan.table, scan.filter);
    if let Some(condition) = index.as_ref().and_then(|(_, ranges)| ranges.get(range)) {
        sql.push(" AND ").push(condition);
    }
    let mut page = page(connection, sql, (&order, position), scan.paging, Lock::None).await?;
    let cursor =
        |range: usize, position: Vec<Value>| Cursor([vec![Value::Int(range as i64)], position].concat());
    page.next = match page.next {
        Some(Cursor(position)) => Some(cursor(range, position)),
        None => index.filter(|(_, ranges)| range + 1 < ranges.len()).map(|_| cursor(range + 1, Vec::new())),
    };
    Ok(page)
}

pub(crate) async fn join(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    join: Join<'_>,
    lock: Lock,
) -> Result<Page> {
    if join.keys.is_empty() {
        return Ok(Page::default());
    }
    let order: Vec<Term> = match join.columns {
        [] => Vec::new(),
        _ => terms(syntax, "t", join.table, None)?
            .into_iter()
            .chain(terms(syntax, "k", join.known.table, None)?)
            .collect(),
    };
    let mut sql = Sql::new(syntax, if order.is_empty() { "SELECT DISTINCT " } else { "SELECT " });
    select_terms(
        sql.select_named("k", join.known.table, join.known.key).select_named("t", join.table, join.columns),
        &order,
    );
    sql.push(" FROM ").table(join.known.table).push(" AS k JOIN ").table(join.table).push(" AS t ON ");
    let (known, wanted) = ((join.known.table, join.known_columns), (join.table, join.on));
    sql.push(&link(syntax, known, wanted, join.direction))
        .push(" WHERE ")
        .has_key("k", join.known, join.keys);
    if order.is_empty() {
        return Ok(Page { rows: connection.select(&mut sql, usize::MAX).await?.rows, next: None });
    }
    let position = join.paging.after.map_or(&[][..], |cursor| &cursor.0);
    if let (Some(term), Some(value)) = (order.first(), position.first()) {
        // Implied by the position, but an index cannot serve a comparison that spans two tables.
        sql.push(" AND ").push(&term.sql).push(" >= ").value_for(&term.column, value);
    }
    let mut paging = join.paging;
    paging.reverse = false;
    page(connection, sql, (&order, position), paging, lock).await
}

/// The condition that joins columns of the table aliased `k` to columns of the one aliased `t`.
pub(crate) fn link(
    syntax: &dyn Syntax,
    known: (&Table, &[String]),
    wanted: (&Table, &[String]),
    direction: Direction,
) -> String {
    let pair = |(own, other): (&String, &String)| {
        let (own, other) = (column_of(known.0, own), column_of(wanted.0, other));
        match direction {
            Direction::Referrers => syntax.refers(("k", &own), ("t", &other), direction),
            Direction::Referenced => syntax.refers(("t", &other), ("k", &own), direction),
        }
    };
    known.1.iter().zip(wanted.1).map(pair).collect::<Vec<_>>().join(" AND ")
}

fn terms(
    syntax: &dyn Syntax,
    alias: &'static str,
    table: &Table,
    leading: Option<&str>,
) -> Result<Vec<Term>> {
    if table.row_order.is_empty() {
        let message =
            format!("the rows of `{}` have no order to read them in; give it a primary key", table.name);
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    let rest = table.row_order.iter().map(String::as_str).filter(|name| Some(*name) != leading);
    let term = |name: &str| {
        let (sql, column) =
            syntax.order_term(format!("{alias}.{}", syntax.quote(name)), column_of(table, name));
        Term { alias, sql, column }
    };
    Ok(leading.into_iter().chain(rest).map(term).collect())
}

fn select_terms(sql: &mut Sql<'_>, order: &[Term]) {
    for term in order {
        sql.select(term.alias, [term.column.clone()]);
    }
}

/// Writes the condition that a row comes after a position.
fn beyond(sql: &mut Sql<'_>, order: &[Term], position: &[Value], operator: &str) {
    let pairs = || order.iter().zip(position);
    if sql.syntax.compares_rows() {
        sql.push("(").list(", ", order, |sql, term| sql.push(&term.sql)).push(")").push(operator).push("(");
        sql.list(", ", pairs(), |sql, (term, value)| sql.value_for(&term.column, value)).push(")");
        return;
    }
    sql.push("(").list(" OR ", 0..order.len(), |sql, last| {
        sql.list(" AND ", pairs().take(last + 1).enumerate(), |sql, (at, (term, value))| {
            sql.push(&term.sql).push(if at == last { operator } else { " = " }).value_for(&term.column, value)
        })
    });
    sql.push(")");
}

/// Finishes and runs a query whose last columns are the terms of the order, and takes those off again.
async fn page(
    connection: &mut dyn Connection,
    mut sql: Sql<'_>,
    (order, after): (&[Term], &[Value]),
    paging: Paging<'_>,
    lock: Lock,
) -> Result<Page> {
    if order.iter().zip(after).any(|(term, value)| !sql.syntax.can_say(value, &term.column)) {
        return Err(StoreError::new(
            ErrorKind::Other,
            "a key holds a value, such as NaN, that a scan cannot resume from; correct that row",
        ));
    }
    let (operator, direction) = if paging.reverse { (" < ", " DESC") } else { (" > ", "") };
    if !after.is_empty() {
        beyond(sql.push(" AND "), order, after, operator);
    }
    let lock = sql.syntax.lock(lock);
    sql.push(" ORDER BY ").list(", ", order, |sql, term| sql.push(&term.sql).push(direction));
    sql.push(&format!(" LIMIT {}{lock}", paging.limit.min(i32::MAX as usize)));
    let mut found = connection.select(&mut sql, PAGE_BYTES).await?;
    let has_more = found.cut_short || found.rows.len() >= paging.limit;
    let width = found.rows.first().map_or(0, |row| row.len().saturating_sub(order.len()));
    let next = found
        .rows
        .last()
        .filter(|_| has_more)
        .and_then(|row| row.get(width..))
        .map(|position| Cursor(position.to_vec()));
    found.rows.iter_mut().for_each(|row| row.truncate(width));
    Ok(Page { rows: found.rows, next })
}
