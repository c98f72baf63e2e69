//! Keyset pagination: each page of a query resumes after the last row of the page before, and never at an offset.

use retention_core::Value;

use retention_core::store::{
    Column, ColumnKind, Cursor, Direction, ErrorKind, Filter, Join, PAGE_BYTES, Page, Paging, Result, Row,
    Scan, StoreError, Table,
};

use crate::connection::RowExt;
use crate::sql::syntax::{Lock, Syntax};
use crate::sql::{Sql, column_of, term_of};
use crate::{Connection, keyless};

/// One term of a query's `ORDER BY`.
pub(crate) struct Term {
    /// The expression to select.
    source: String,
    /// The expression to sort and compare by.
    sql: String,
    column: Column,
}

impl Term {
    /// Returns whether a row gets another value of this term when it is updated.
    pub(crate) fn moves_on_update(&self) -> bool {
        self.column.name == "ctid"
    }
}

/// Returns the indexed time column that a filter bounds, and a condition for each range of that index to read. The
/// first range holds the NULLs.
pub(crate) fn index_ranges<'a>(
    syntax: &dyn Syntax,
    table: &Table,
    filter: &'a Filter,
) -> Option<(&'a str, Vec<String>)> {
    let (column, unit, cutoff) =
        filter.time_bound().filter(|bound| table.indexed.iter().any(|indexed| indexed == bound.0))?;
    let described = table.column(column)?;
    let term = format!("t.{}", syntax.quote(column));
    // On a NOT NULL column, MySQL makes `IS NULL` match zero dates. The next range has those too, so
    // they would be read twice.
    let may_be_null = described.nullable || described.unvalidated;
    let nulls = if may_be_null { format!("{term} IS NULL") } else { "1 = 0".to_owned() };
    let ranges =
        syntax.time_ranges(described, unit, cutoff)?.into_iter().map(|range| format!("{term} {range}"));
    Some((column, std::iter::once(nulls).chain(ranges).collect()))
}

/// Works like [`index_ranges`], for reading all of a table whose rows have neither a key nor an address. Any index is
/// better than none for that, because it saves digesting the whole table for each page.
fn locator_ranges<'a>(syntax: &dyn Syntax, scan: Scan<'a>) -> Option<(&'a str, Vec<String>)> {
    let table = scan.table;
    let reads_all = table.row_order.is_empty() && matches!(scan.filter, Filter::All | Filter::NotNull(_));
    let column = syntax.locator(table).filter(|column| reads_all && table.indexed.contains(&column.name))?;
    let term = format!("t.{}", syntax.quote(&column.name));
    let nulls = if column.nullable { format!("{term} IS NULL") } else { "1 = 0".to_owned() };
    Some((&column.name, vec![nulls, format!("{term} IS NOT NULL")]))
}

/// Works like [`index_ranges`], for a search for a few ids in an indexed column. No range has NULLs.
fn value_ranges<'a>(
    syntax: &dyn Syntax,
    table: &Table,
    filter: &'a Filter,
) -> Option<(&'a str, Vec<String>)> {
    match filter {
        Filter::And(all) => all.iter().find_map(|part| value_ranges(syntax, table, part)),
        Filter::Among(column, values) if table.indexed.contains(column) => {
            Some((column, syntax.value_ranges(table.column(column)?, values)?))
        }
        _ => None,
    }
}

/// Returns the condition that a row has NULL in one of the table's order columns, or `None` if no row can.
fn null_in_order(syntax: &dyn Syntax, table: &Table) -> Option<String> {
    let may_be_null = |name: &&String| table.column(name).is_some_and(|own| own.nullable || own.unvalidated);
    let nullable = table.row_order.iter().filter(may_be_null);
    let tests: Vec<String> = nullable.map(|name| format!("t.{} IS NULL", syntax.quote(name))).collect();
    (!tests.is_empty() && !syntax.row_address().is_empty()).then(|| format!("({})", tests.join(" OR ")))
}

/// The progress of a scan. Its cursor holds the number of an index range, followed by the position in that range once
/// the range has been started.
struct ScanState<'a> {
    /// The conditions for the index ranges. It is empty if no index serves the filter.
    ranges: Vec<String>,
    range: usize,
    order: Vec<Term>,
    position: &'a [Value],
}

impl<'a> ScanState<'a> {
    fn of(syntax: &dyn Syntax, scan: Scan<'a>) -> Result<ScanState<'a>> {
        let (range, position) = match scan.paging.after.map(|cursor| cursor.0.as_slice()) {
            Some([Value::Int(range), position @ ..]) => {
                (usize::try_from(*range).unwrap_or(usize::MAX), position)
            }
            Some(_) | None => (0, &[][..]),
        };
        let by_value = value_ranges(syntax, scan.table, scan.filter);
        let is_by_value = by_value.is_some();
        let by_time =
            || index_ranges(syntax, scan.table, scan.filter).or_else(|| locator_ranges(syntax, scan));
        let (column, ranges) = by_value.or_else(by_time).unzip();
        let mut ranges = ranges.unwrap_or_default();
        let mut order = terms(syntax, "t", scan.table, column.filter(|_| range > 0 || is_by_value))?;
        // A comparison never matches a row with NULL in an order column. Those rows get a final range of their own,
        // ordered by physical address.
        if let Some(has_null) = null_in_order(syntax, scan.table) {
            ranges.resize(ranges.len().max(1), "1 = 1".to_owned());
            ranges.iter_mut().for_each(|range| *range += &format!(" AND NOT {has_null}"));
            if range == ranges.len() {
                order = address(syntax, "t", scan.table);
            }
            ranges.push(has_null);
        }
        Ok(ScanState { ranges, range, order, position })
    }

    /// Writes `FROM` and the start of `WHERE`, to select the rows of the current range that match the filter.
    fn rows(&self, sql: &mut Sql<'_>, table: &Table, filter: &Filter) {
        sql.push(" FROM ").table(table).push(" AS t WHERE ").filter(table, filter);
        if let Some(condition) = self.ranges.get(self.range) {
            sql.push(" AND ").push(condition);
        }
    }

    /// Returns the cursor for a position in the current range. Given `None`, it returns the cursor for the start of the
    /// next range, if there is one.
    fn cursor(&self, position: Option<Vec<Value>>) -> Option<Cursor> {
        let range = self.range.saturating_add(usize::from(position.is_none()));
        (position.is_some() || range < self.ranges.len())
            .then(|| Cursor([vec![Value::Int(range as i64)], position.unwrap_or_default()].concat()))
    }
}

pub(crate) async fn scan(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    scan: Scan<'_>,
) -> Result<Page> {
    let first = scan_range(syntax, connection, scan).await?;
    // This saves a transaction, because the first range of a search by value is nearly always empty.
    if first.rows.is_empty()
        && first.next.is_some()
        && value_ranges(syntax, scan.table, scan.filter).is_some()
    {
        let mut rest = scan;
        rest.paging.after = first.next.as_ref();
        return scan_range(syntax, connection, rest).await;
    }
    Ok(first)
}

/// Reads one page, from the range that the cursor is in.
async fn scan_range(syntax: &dyn Syntax, connection: &mut dyn Connection, scan: Scan<'_>) -> Result<Page> {
    let state = ScanState::of(syntax, scan)?;
    let last_time = end_of_window(syntax, connection, &state, scan).await?;
    let mut sql = Sql::new(syntax, "SELECT ");
    let layout = Layout::select(sql.select_named("t", scan.table, scan.columns), &state.order);
    state.rows(&mut sql, scan.table, scan.filter);
    push_after(&mut sql, &state.order[..1], last_time.as_slice(), !scan.paging.reverse, true)?;
    let page = page(connection, sql, (&state.order, state.position), layout, scan.paging, Lock::None).await?;
    // A made-up key starts with a hexadecimal digit, so this sorts after every key in the scan's direction.
    let past_all = Value::from(if scan.paging.reverse { "" } else { "g" });
    let position = page.next.map(|position| position.0).or(last_time.map(|time| vec![time, past_all]));
    Ok(Page { rows: page.rows, next: state.cursor(position) })
}

/// For a scan in order of an indexed column and the made-up key, returns a value of that column about one page ahead, if the range goes that far.
///
/// No index has that order. Without such a bound, the server would digest and sort the rest of the range for each page.
async fn end_of_window(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    state: &ScanState<'_>,
    scan: Scan<'_>,
) -> Result<Option<Value>> {
    let [time, key] = state.order.as_slice() else { return Ok(None) };
    if key.column.name != Table::ROW_KEY {
        return Ok(None);
    }
    let mut sql = Sql::new(syntax, "SELECT ");
    sql.select_once(&time.source, &time.column);
    state.rows(&mut sql, scan.table, &Filter::All);
    let time = std::slice::from_ref(time);
    push_after(&mut sql, time, state.position.get(..1).unwrap_or_default(), scan.paging.reverse, false)?;
    order_by(&mut sql, time, scan.paging.reverse);
    sql.push(&format!(" LIMIT 1 OFFSET {}", scan.paging.limit.clamp(1, i32::MAX as usize) - 1));
    Ok(connection.select(&mut sql, usize::MAX).await?.rows.into_iter().flatten().next())
}

/// Reads and locks one page. It first finds where the page ends, without locking, and then locks the rows up to there.
///
/// The end must not come from the locking read. PostgreSQL sorts before it locks, and returns a row that has just been
/// updated with its new values. If that were the last row, the cursor would jump to its new position.
pub(crate) async fn claim(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    scan: Scan<'_>,
    lock: Lock,
) -> Result<Option<Page>> {
    let state = ScanState::of(syntax, scan)?;
    let order = &state.order;
    if keyless::position(scan.columns).is_some()
        || order.iter().any(|term| term.column.name == Table::ROW_KEY)
    {
        return Ok(None);
    }
    let mut sql = Sql::new(syntax, "SELECT ");
    let reverse = scan.paging.reverse;
    let end = end_of_page(syntax, connection, &state, scan).await?;
    state.rows(sql.select_named("t", scan.table, scan.columns), scan.table, scan.filter);
    push_after(&mut sql, order, state.position, reverse, false)?;
    push_after(&mut sql, order, end.as_deref().unwrap_or_default(), !reverse, true)?;
    let found = connection.select_page(sql.push(syntax.lock(lock)), scan.paging.limit, PAGE_BYTES).await?;
    Ok((!found.cut_short).then(|| Page { rows: found.rows, next: state.cursor(end) }))
}

/// Returns the position at which the page ends. It is at most `limit` rows ahead, and seldom much fewer. Returns `None`
/// if the range ends before that.
async fn end_of_page(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    state: &ScanState<'_>,
    scan: Scan<'_>,
) -> Result<Option<Row>> {
    const TIES: usize = 32;
    let limit = scan.paging.limit.clamp(1, i32::MAX as usize);
    let reverse = scan.paging.reverse;
    let start = |order: &[Term]| {
        let mut sql = Sql::new(syntax, "SELECT ");
        for term in order {
            sql.select_term(term.source.clone(), term.column.clone());
        }
        state.rows(&mut sql, scan.table, &Filter::All);
        sql
    };
    // Skipping rows by time alone reads only the index. That finds a good end unless many rows share the last time.
    let time = &state.order[..1];
    let mut last = None;
    if state.range > 0 && state.order.len() > 1 && limit >= 32 * TIES {
        let mut sql = start(time);
        push_after(&mut sql, time, state.position.get(..1).unwrap_or_default(), reverse, true)?;
        order_by(&mut sql, time, reverse);
        sql.push(&format!(" LIMIT {TIES} OFFSET {}", limit - TIES));
        let mut times = connection.select(&mut sql, usize::MAX).await?.rows;
        last = (times.len() == TIES && times.first() != times.last()).then(|| times.pop()).flatten();
    }
    let mut sql = start(&state.order);
    push_after(&mut sql, &state.order, state.position, reverse, false)?;
    push_after(&mut sql, time, last.as_deref().unwrap_or_default(), reverse, true)?;
    order_by(&mut sql, &state.order, reverse);
    sql.push(&format!(" LIMIT 1 OFFSET {}", if last.is_some() { 0 } else { limit - 1 }));
    Ok(connection.select(&mut sql, usize::MAX).await?.rows.pop())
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
    if join.columns.is_empty() {
        return join_page(syntax, connection, join, (&[], None), lock).await;
    }
    let has_null = null_in_order(syntax, join.table);
    let mut position = join.paging.after.map_or(&[][..], |cursor| &cursor.0);
    // As in a scan, the rows with NULL in an order column get a range of their own. The cursor starts with its number.
    let mut range = None;
    let mut condition = None;
    let mut order = match has_null.map(|has_null| (has_null, key_among(syntax, "t", join.table, join.on))) {
        None => terms(syntax, "t", join.table, None)?,
        Some((_, Some(key))) => key,
        Some((has_null, None)) => {
            let is_last = position.first() == Some(&Value::Int(1));
            position = position.get(1..).unwrap_or_default();
            range = Some(i64::from(is_last));
            condition = Some(if is_last { has_null } else { format!("NOT {has_null}") });
            if is_last { address(syntax, "t", join.table) } else { terms(syntax, "t", join.table, None)? }
        }
    };
    let can_move = lock != Lock::None && order.iter().any(Term::moves_on_update);
    let known = join.known.table;
    order.extend(match null_in_order(syntax, known) {
        None => terms(syntax, "k", known, None)?,
        Some(_) => {
            key_among(syntax, "k", known, join.known.key).unwrap_or_else(|| address(syntax, "k", known))
        }
    });
    let after = Cursor(position.to_vec());
    let mut request = join;
    request.paging.after = Some(&after);
    let rows = (order.as_slice(), condition.as_deref());
    let mut page = join_page(syntax, connection, request, rows, lock).await?;
    // If PostgreSQL has waited for the last row, it returns that row's new address, and the cursor would skip the rows
    // in between. The rows are locked now, so the page is read until it ends in the same place twice.
    while can_move && page.next.is_some() {
        let end = page.next;
        page = join_page(syntax, connection, request, rows, lock).await?;
        if page.next == end {
            break;
        }
    }
    let next = match (range, page.next) {
        (Some(range), Some(position)) => Some(Cursor([vec![Value::Int(range)], position.0].concat())),
        (Some(0), None) => Some(Cursor(vec![Value::Int(1)])),
        (_, next) => next,
    };
    Ok(Page { rows: page.rows, next })
}

/// Reads one page of a join in this order, with a further condition if one is given. With no order, it reads only the
/// keys of the known rows that have a match.
async fn join_page(
    syntax: &dyn Syntax,
    connection: &mut dyn Connection,
    join: Join<'_>,
    (order, condition): (&[Term], Option<&str>),
    lock: Lock,
) -> Result<Page> {
    let mut sql = Sql::new(syntax, if order.is_empty() { "SELECT DISTINCT " } else { "SELECT " });
    sql.select_named("k", join.known.table, join.known.key).select_named("t", join.table, join.columns);
    let layout = Layout::select(&mut sql, order);
    sql.push(" FROM ").table(join.known.table).push(" AS k JOIN ").table(join.table).push(" AS t ON ");
    let known = (join.known.table, join.known_columns);
    let wanted = (join.table, join.on);
    sql.push(&link(syntax, known, wanted, join.direction))
        .push(" WHERE ")
        .has_key("k", join.known, join.keys);
    if order.is_empty() {
        return Ok(Page { rows: connection.select(&mut sql, usize::MAX).await?.rows, next: None });
    }
    if let Some(condition) = condition {
        sql.push(" AND ").push(condition);
    }
    let position = join.paging.after.map_or(&[][..], |cursor| &cursor.0);
    let mut paging = join.paging;
    paging.reverse = false;
    page(connection, sql, (order, position), layout, paging, lock).await
}

/// Returns the condition that joins columns of the table aliased `k` to columns of the one aliased `t`.
pub(crate) fn link(
    syntax: &dyn Syntax,
    known: (&Table, &[String]),
    wanted: (&Table, &[String]),
    direction: Direction,
) -> String {
    let pair = |(own, other): (&String, &String)| {
        let own = column_of(known.0, own);
        let other = column_of(wanted.0, other);
        match direction {
            Direction::Referrers => syntax.refers(("k", &own), ("t", &other), direction),
            Direction::Referenced => syntax.refers(("t", &other), ("k", &own), direction),
        }
    };
    known.1.iter().zip(wanted.1).map(pair).collect::<Vec<_>>().join(" AND ")
}

fn terms(syntax: &dyn Syntax, alias: &str, table: &Table, leading: Option<&str>) -> Result<Vec<Term>> {
    let mut names: Vec<&str> = table.row_order.iter().map(String::as_str).collect();
    if names.is_empty() {
        names.extend(syntax.row_address());
    }
    if names.is_empty() {
        let message = format!("`{}` has no key to paginate by; give it a primary key", table.name);
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    let rest = names.into_iter().filter(|name| Some(*name) != leading);
    Ok(leading.into_iter().chain(rest).map(|name| term(syntax, alias, table, name)).collect())
}

/// Returns an order in which no row has a NULL.
pub(crate) fn whole_order(syntax: &dyn Syntax, table: &Table) -> Result<Vec<Term>> {
    if null_in_order(syntax, table).is_some() {
        Ok(address(syntax, "t", table))
    } else {
        terms(syntax, "t", table, None)
    }
}

fn address(syntax: &dyn Syntax, alias: &str, table: &Table) -> Vec<Term> {
    syntax.row_address().iter().map(|name| term(syntax, alias, table, name)).collect()
}

/// Returns the terms of a unique key that is among these columns. A query that compares them all returns no row with
/// NULL in one, so that key orders all of its rows.
fn key_among(syntax: &dyn Syntax, alias: &str, table: &Table, columns: &[String]) -> Option<Vec<Term>> {
    let key = table.unique_keys().find(|key| key.iter().all(|name| columns.contains(name)))?;
    table.includes.is_empty().then(|| key.iter().map(|name| term(syntax, alias, table, name)).collect())
}

fn term(syntax: &dyn Syntax, alias: &str, table: &Table, name: &str) -> Term {
    let source = term_of(syntax, alias, table, name);
    let (sql, column) = syntax.order_term(source.clone(), column_of(table, name));
    Term { source, sql, column }
}

/// The positions of the order terms in a result row.
pub(crate) struct Layout {
    /// How many columns the caller asked for. Any further columns were selected only as order terms.
    width: usize,
    terms: Vec<usize>,
    /// The position of the number of identical rows, if the query returns one row for all of them.
    copies: Option<usize>,
    /// The position of the made-up key among the columns that the caller asked for.
    made_up: Option<usize>,
}

impl Layout {
    /// Adds the order terms that are missing from the select list, and records the position of every term.
    pub(crate) fn select(sql: &mut Sql<'_>, order: &[Term]) -> Layout {
        let width = sql.selected().len();
        let terms = order.iter().map(|term| sql.select_once(&term.source, &term.column)).collect();
        let made_up = sql.selected().iter().position(|column| column.name == Table::ROW_KEY);
        // No position lies between identical rows, so a page must have all of them or none.
        let copies = (made_up.is_some() && sql.syntax.numbers_copies())
            .then(|| sql.select_term("count(*)".to_owned(), Column::new("copies", ColumnKind::Integer)));
        Layout { width, terms, copies, made_up: made_up.filter(|&at| at < width) }
    }

    /// Turns the query's rows into those that the caller asked for.
    fn finish(&self, mut rows: Vec<Row>) -> Vec<Row> {
        let Some(copies) = self.copies else {
            rows.iter_mut().for_each(|row| row.truncate(self.width));
            return rows;
        };
        let mut all = Vec::with_capacity(rows.len());
        for row in rows {
            for number in (1..=row.int(copies)).rev() {
                let mut copy: Row = row.iter().take(self.width).cloned().collect();
                if let Some(key) = self.made_up.and_then(|at| copy.get_mut(at)) {
                    *key = keyless::numbered(key, number);
                }
                all.push(copy);
            }
        }
        all
    }
}

/// Adds the condition that a row comes after `position`, or with `or_at`, at or after it. An empty
/// position adds nothing.
fn push_after(
    sql: &mut Sql<'_>,
    order: &[Term],
    position: &[Value],
    reverse: bool,
    or_at: bool,
) -> Result<()> {
    let pairs = || order.iter().zip(position);
    if pairs().any(|(term, value)| !sql.syntax.can_bind(value, &term.column)) {
        return Err(StoreError::new(
            ErrorKind::Other,
            "a key holds a value, such as NaN, that a scan cannot resume from; correct that row",
        ));
    }
    let Some((first, value)) = pairs().next() else { return Ok(()) };
    let (strict, loose) = if reverse { (" < ", " <= ") } else { (" > ", " >= ") };
    let last_operator = if or_at { loose } else { strict };
    if order.len() > 1 {
        // The full comparison below implies this one. But the planner can estimate this one, and can use it when the
        // order spans two tables.
        sql.push(" AND ").compare(&first.sql, &first.column, loose, value);
    }
    sql.push(" AND (");
    if sql.syntax.compares_rows() {
        sql.list(", ", order, |sql, term| sql.push(&term.sql)).push(")").push(last_operator).push("(");
        sql.list(", ", pairs(), |sql, (term, value)| sql.constant_for(&term.column, value));
    } else {
        sql.list(" OR ", 0..order.len(), |sql, last| {
            let operator = if last + 1 == order.len() { last_operator } else { strict };
            sql.list(" AND ", pairs().take(last + 1).enumerate(), |sql, (at, (term, value))| {
                sql.compare(&term.sql, &term.column, if at == last { operator } else { " = " }, value)
            })
        });
    }
    sql.push(")");
    Ok(())
}

fn order_by(sql: &mut Sql<'_>, order: &[Term], reverse: bool) {
    sql.push(" ORDER BY ")
        .list(", ", order, |sql, term| sql.push(&term.sql).push(if reverse { " DESC" } else { "" }));
}

/// Completes and runs the query for one page, and removes the columns that were selected only for the order.
pub(crate) async fn page(
    connection: &mut dyn Connection,
    mut sql: Sql<'_>,
    (order, after): (&[Term], &[Value]),
    layout: Layout,
    paging: Paging<'_>,
    lock: Lock,
) -> Result<Page> {
    push_after(&mut sql, order, after, paging.reverse, false)?;
    if layout.copies.is_some() {
        sql.push(" GROUP BY ").list(", ", &layout.terms, |sql, at| sql.push(&(at + 1).to_string()));
    }
    order_by(&mut sql, order, paging.reverse);
    let lock = sql.syntax.lock(lock);
    sql.push(&format!(" LIMIT {}{lock}", paging.limit.min(i32::MAX as usize)));
    let found = connection.select_page(&mut sql, paging.limit, PAGE_BYTES).await?;
    let has_more = found.cut_short || found.rows.len() >= paging.limit;
    let position = |row: &Row| Cursor(layout.terms.iter().filter_map(|&at| row.get(at).cloned()).collect());
    let next = found.rows.last().filter(|_| has_more).map(position);
    Ok(Page { rows: layout.finish(found.rows), next })
}
