//! The places where SQLite keeps copies of a table's values.

use retention_core::store::{Catalog, CopyKind, CopyPlace, Result, Table};

use super::Sqlite;
use super::locking::PAUSE;
use crate::connection::RowExt;
use crate::sql::syntax::Syntax;
use crate::trigger_text::TriggerText;
use crate::{Connection, Statement};

/// Lists the virtual tables that store data. They store it in shadow tables, whose names start with their own.
const VIRTUAL_TABLES: &str = "
    SELECT v.name, v.sql FROM main.sqlite_master AS v WHERE v.type = 'table' AND v.rootpage = 0 AND EXISTS (
        SELECT 1 FROM main.sqlite_master AS s
        WHERE s.type = 'table' AND s.rootpage > 0 AND substr(s.name, 1, length(v.name) + 1) = v.name || '_')
    ORDER BY v.name";

const TRIGGERS: &str = "SELECT tbl_name, sql FROM main.sqlite_master WHERE type = 'trigger' ORDER BY name";

/// The tables in which `ANALYZE` keeps samples of each index's values.
const SAMPLES: [&str; 2] = ["sqlite_stat4", "sqlite_stat3"];

pub(super) async fn read(connection: &mut dyn Connection, catalog: &Catalog) -> Result<Vec<CopyPlace>> {
    let triggers = connection.all(TRIGGERS).await?;
    let triggers: Vec<(&Table, TriggerText)> = triggers
        .iter()
        .filter_map(|row| Some((catalog.table(&row.text(0))?, TriggerText::new(&row.text(1)))))
        .collect();
    let mut places: Vec<CopyPlace> =
        triggers.iter().flat_map(|(table, text)| text.copies(table, catalog)).collect();
    for row in connection.all(VIRTUAL_TABLES).await? {
        places.extend(virtual_table(&row.text(0), &TriggerText::new(&row.text(1)), &triggers, catalog));
    }
    for name in SAMPLES {
        let exists = Statement::new("SELECT count(*) FROM main.sqlite_master WHERE name = ?", [name.into()]);
        if connection.number(exists).await? == 0 {
            continue;
        }
        let remedy = "an erasure clears it; after other disposals, run `ANALYZE`";
        for row in connection.all(format!("SELECT DISTINCT tbl FROM main.{name}").as_str()).await? {
            places.extend(catalog.table(&row.text(0)).map(|table| {
                CopyPlace::new(name, CopyKind::Statistics, Some(table.name.clone()), remedy)
                    .cleared_by(vec![row.text(0)])
            }));
        }
    }
    Ok(places)
}

/// Returns one place for each table that feeds a virtual table. If the schema does not show which tables do, it returns
/// a single place with no source, which applies to all tables.
fn virtual_table(
    name: &str,
    definition: &TriggerText,
    triggers: &[(&Table, TriggerText)],
    catalog: &Catalog,
) -> Vec<CopyPlace> {
    const ADD_TRIGGERS: &str = "if it holds their content, give their table triggers that remove that content on delete and on update";
    let module =
        ["fts5", "fts4", "fts3"].into_iter().find(|module| definition.names_after(&["using"], module));
    let mut places = Vec::new();
    for table in &catalog.tables {
        let own = || triggers.iter().filter(|(own, text)| own.name == table.name && text.names(name));
        if own().next().is_none() && !definition.names_after(&["content"], &table.name) {
            continue;
        }
        // FTS4 finds the words to remove by reading the row from its content table, which must still have it.
        let reads_row = module == Some("fts4") && definition.has_phrase(&["content"]);
        let is_in_sync = |text: &TriggerText| {
            let indexed = table.columns.iter().map(|column| column.name.as_str());
            text.always_fires(indexed.filter(|column| definition.names(column)))
                && removes_from(text, name)
                && !(reads_row && text.has_phrase(&["after"]))
        };
        let follows = |event: &str| own().any(|(_, text)| text.event() == Some(event) && is_in_sync(text));
        let remedy = if module.is_some() && follows("delete") && follows("update") {
            format!(
                "an erasure clears it; after other disposals, run `INSERT INTO {name} ({name}) VALUES ('optimize')`"
            )
        } else {
            ADD_TRIGGERS.to_owned()
        };
        let mut place = CopyPlace::new(name, CopyKind::SearchIndex, Some(table.name.clone()), remedy);
        place.clears_deleted = follows("delete");
        place.clears_overwritten = follows("update");
        place.path.extend(module.map(str::to_owned));
        places.push(place);
    }
    if places.is_empty() {
        places.push(CopyPlace::new(name, CopyKind::SearchIndex, None, ADD_TRIGGERS));
    }
    places
}

/// Returns whether a trigger removes entries from a virtual table. A full-text index that does not store its own text
/// is told of a deletion by an `INSERT` of the word `delete`.
fn removes_from(trigger: &TriggerText, table: &str) -> bool {
    trigger.names_after(&["delete", "from"], table)
        || trigger.names_after(&["update"], table)
        || trigger.names_after(&["replace", "into"], table)
        || (trigger.names_after(&["into"], table) && trigger.has_phrase(&["values", "delete"]))
        || (trigger.names_after(&["into"], table) && trigger.has_phrase(&["select", "delete"]))
}

/// Removes deleted values from index statistics or from a search index, and returns whether it did. A full-text index
/// only marks the words of a deleted row as deleted, until its segments are merged into one.
pub(super) async fn clear(
    syntax: &Sqlite,
    connection: &mut dyn Connection,
    place: &CopyPlace,
) -> Result<bool> {
    /// How many pages one merge step writes. Other writers are blocked during a step.
    const STEP: i64 = 500;
    let name = syntax.quote(&place.name);
    match (place.kind, place.path.first().map(String::as_str)) {
        (CopyKind::Statistics, Some(table)) => {
            let sql = format!("DELETE FROM main.{name} WHERE tbl = ?");
            connection.execute(vec![Statement::new(sql, [table.into()])]).await?;
        }
        (CopyKind::SearchIndex, Some("fts5")) => {
            // A negative page count starts a merge of all segments. A step with nothing left to do
            // counts as one change.
            for pages in std::iter::once(-STEP).chain(std::iter::repeat(STEP)) {
                let before = connection.number("SELECT total_changes()").await?;
                connection
                    .script(&format!("INSERT INTO main.{name} ({name}, rank) VALUES ('merge', {pages})"))
                    .await?;
                if connection.number("SELECT total_changes()").await?.wrapping_sub(before) < 2 {
                    break;
                }
                tokio::time::sleep(PAUSE).await;
            }
        }
        (CopyKind::SearchIndex, Some(_)) => {
            connection.script(&format!("INSERT INTO main.{name} ({name}) VALUES ('optimize')")).await?;
        }
        // Other virtual tables delete in place.
        (CopyKind::SearchIndex, None) => {}
        _ => return Ok(false),
    }
    Ok(true)
}
