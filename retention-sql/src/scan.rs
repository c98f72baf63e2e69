//! Queries that are read a page at a time, resuming after the last row and never by offset.

use retention_core::Value;
use retention_core::store::{
    Cursor, Direction, ErrorKind, Join, PAGE_BYTES, Page, Paging, Result, Scan, StoreError, Table,
};

use crate::Connection;
use crate::dialect::Dialect;
use crate::sql::Sql;

/// A scan's cursor is the number of an index range, then the position in that range, if it has been begun.
pub(crate) async fn scan(
    dialect: &dyn Dialect,
    connection: &mut dyn Connection,
    scan: Scan<'_>,
) -> Result<Page> {
    let (range, position) = match scan.paging.after.map(|cursor| cursor.0.as_slice()) {
        Some([Value::Int(range), position @ ..]) => (usize::try_from(*range).unwrap_or(usize::MAX), position),
        Some(_) | None => (0, &[][..]),
    };
    let index = dialect.index_ranges(scan.table, scan.filter);
    let mut order = terms("t", scan.table)?;
    if let Some(index) = index.as_ref().filter(|_| range > 0) {
        order.insert(0, format!("t.{}", dialect.quote(index.column)));
    }
    let mut sql = Sql::new(dialect, "SELECT ");
    sql.list("", scan.columns, |sql, column| sql.column("t", column).push(", ")).push(&order.join(", "));
    sql.push(" FROM ").table(scan.table).push(" AS t WHERE ").filter(scan.table, scan.filter);
    if let Some(condition) = index.as_ref().and_then(|index| index.ranges.get(range)) {
        sql.push(" AND ").push(condition);
    }
    let mut page = page(connection, sql, &order, position, scan.paging).await?;
    let cursor =
        |range: usize, position: Vec<Value>| Cursor([vec![Value::Int(range as i64)], position].concat());
    page.next = match page.next {
        Some(Cursor(position)) => Some(cursor(range, position)),
        None => index.filter(|index| range + 1 < index.ranges.len()).map(|_| cursor(range + 1, Vec::new())),
    };
    Ok(page)
}

pub(crate) async fn join(
    dialect: &dyn Dialect,
    connection: &mut dyn Connection,
    join: Join<'_>,
) -> Result<Page> {
    if join.keys.is_empty() {
        return Ok(Page::default());
    }
    let order = [terms("t", join.table)?, terms("k", join.known.table)?].concat();
    let mut sql = Sql::new(dialect, if join.columns.is_empty() { "SELECT DISTINCT " } else { "SELECT " });
    sql.list(", ", join.known.key, |sql, column| sql.column("k", column));
    if !join.columns.is_empty() {
        sql.list("", join.columns, |sql, column| sql.push(", ").column("t", column))
            .push(", ")
            .push(&order.join(", "));
    }
    sql.push(" FROM ").table(join.known.table).push(" AS k JOIN ").table(join.table).push(" AS t ON ");
    sql.push(&links(dialect, join)?.join(" AND ")).push(" WHERE ").has_key("k", join.known, join.keys);
    if join.columns.is_empty() {
        return Ok(Page { rows: connection.all(sql.finish()).await?, next: None });
    }
    let position = join.paging.after.map_or(&[][..], |cursor| &cursor.0);
    if let (Some(term), Some(value)) = (order.first(), position.first()) {
        // Implied by the position, but an index cannot serve a comparison that spans two tables.
        sql.push(" AND ").push(term).push(" >= ").value(value.clone());
    }
    let mut paging = join.paging;
    paging.reverse = false;
    page(connection, sql, &order, position, paging).await
}

fn links(dialect: &dyn Dialect, join: Join<'_>) -> Result<Vec<String>> {
    let link = |(known, wanted): (&String, &String)| {
        let (known, wanted) = (("k", join.known.table.column(known)?), ("t", join.table.column(wanted)?));
        Some(match join.direction {
            Direction::Referrers => dialect.refers(known, wanted, join.direction),
            Direction::Referenced => dialect.refers(wanted, known, join.direction),
        })
    };
    let links: Option<Vec<String>> = join.known_columns.iter().zip(join.on).map(link).collect();
    links.ok_or_else(|| {
        StoreError::new(ErrorKind::Other, "a reference names a column that is not in the catalog")
    })
}

fn terms(alias: &str, table: &Table) -> Result<Vec<String>> {
    if table.row_order.is_empty() {
        let message =
            format!("the rows of `{}` have no order to read them in; give it a primary key", table.name);
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    Ok(table.row_order.iter().map(|term| format!("{alias}.{term}")).collect())
}

/// Finishes and runs a query whose last columns are the terms of `order`, and takes those off again.
async fn page(
    connection: &mut dyn Connection,
    mut sql: Sql<'_>,
    order: &[String],
    after: &[Value],
    paging: Paging<'_>,
) -> Result<Page> {
    let (beyond, direction) = if paging.reverse { (") < (", " DESC") } else { (") > (", "") };
    if !after.is_empty() {
        sql.push(" AND (")
            .push(&order.join(", "))
            .push(beyond)
            .list(", ", after, |sql, value| sql.value(value.clone()))
            .push(")");
    }
    sql.push(" ORDER BY ").list(", ", order, |sql, term| sql.push(term).push(direction));
    sql.push(&format!(" LIMIT {}", paging.limit.min(i32::MAX as usize)));
    let mut found = connection.query(sql.finish(), PAGE_BYTES).await?;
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
