//! Builds the table that represents a dataset of objects. The table exists only in the catalog.

use crate::policy::Source;
use crate::store::{Column, ColumnKind, Table};

pub(crate) fn table(source: &Source) -> Table {
    use ColumnKind::{Bool, Integer, Text, Time};
    let built_in = Source::FIELDS.into_iter().zip([Text, Time, Integer, Text, Text, Bool]);
    let captured = source.pattern.iter().flat_map(|pattern| pattern.names().zip(pattern.kinds()));
    let table = Table::new(source.table()).with_primary_key(["path"]);
    built_in.chain(captured).fold(table, |table, (name, kind)| table.with_column(Column::new(name, kind)))
}
