//! Writes the `CREATE INDEX` statement that is suggested for a missing index.

use crate::store::{Catalog, Table};

pub(crate) fn create_index(catalog: &Catalog, table: &Table, columns: &[String]) -> String {
    let mark = catalog.quote.unwrap_or('"').to_string();
    let quote = |name: &str| format!("{mark}{}{mark}", name.replace(&mark, &mark.repeat(2)));
    let last = table.path.last().unwrap_or(&table.name);
    let path = if table.short_name() == last {
        quote(last)
    } else {
        table.path.iter().map(|part| quote(part)).collect::<Vec<_>>().join(".")
    };
    let column = |name: &String| {
        // MySQL indexes only the start of a TEXT or a BLOB.
        let is_long = table.column(name).is_some_and(|found| {
            ["text", "blob"].iter().any(|kind| found.declared.to_lowercase().ends_with(kind))
        });
        quote(name) + if is_long && catalog.quote == Some('`') { "(191)" } else { "" }
    };
    let name: String = format!("{last}_{}_idx", columns.join("_")).chars().take(60).collect();
    format!(
        "CREATE INDEX {} ON {path} ({});",
        quote(&name),
        columns.iter().map(column).collect::<Vec<_>>().join(", ")
    )
}
