//! Making up keys from a row's values and its address.
//!
//! The address is the `ctid` with the oid of the table that stores the row, because two partitions can have the same
//! `ctid`.

use std::collections::BTreeMap;

use retention_core::Key;
use retention_core::store::{Column, Table};

use crate::keyless;
use crate::sql::Sql;
use crate::sql::syntax::Syntax;

/// Returns the expression for a digest of some of a row's columns, as 32 hexadecimal digits.
pub(super) fn digest<'a>(
    syntax: &dyn Syntax,
    alias: &str,
    columns: impl Iterator<Item = &'a Column>,
) -> String {
    let spelled = columns.map(|column| {
        let term = format!("{alias}.{}", syntax.quote(&column.name));
        // The text of these types depends on the session's settings.
        match column.declared.as_str() {
            "bytea" => format!("encode({term}, 'hex')"),
            "real" | "double precision" => format!("encode(float8send({term}), 'hex')"),
            "interval" => format!("encode(interval_send({term}), 'hex')"),
            "money" => format!("encode(cash_send({term}), 'hex')"),
            _ => term,
        }
    });
    let row = spelled.collect::<Vec<_>>().join(", ");
    format!("left(encode(sha256(convert_to(ROW({row})::text, getdatabaseencoding())), 'hex'), 32)")
}

pub(super) fn select(syntax: &dyn Syntax, alias: &str, table: &Table) -> String {
    let digest = digest(syntax, alias, table.columns.iter());
    format!("({digest} || '-' || {alias}.tableoid::text || '-' || translate({alias}.ctid::text, ',()', '-'))")
}

pub(super) fn has_key(sql: &mut Sql<'_>, alias: &str, keys: &[Key]) {
    let address = |key: &Key| {
        let (table, rest) = keyless::place(key)?.split_once('-')?;
        let (block, item) = rest.split_once('-')?;
        let ctid = format!("\"({},{})\"", block.parse::<u32>().ok()?, item.parse::<u16>().ok()?);
        Some((table.parse::<u32>().ok()?, ctid))
    };
    let mut tables = BTreeMap::<u32, Vec<String>>::new();
    for (table, ctid) in keys.iter().filter_map(address) {
        tables.entry(table).or_default().push(ctid);
    }
    sql.push("(false");
    for (table, ctids) in tables {
        sql.push(&format!(" OR ({alias}.tableoid = '{table}'::oid AND {alias}.ctid = ANY ((SELECT "));
        sql.value(format!("{{{}}}", ctids.join(","))).push("::text::tid[])::tid[]))");
    }
    sql.push(")");
}
