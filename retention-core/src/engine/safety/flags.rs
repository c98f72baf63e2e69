//! Detects when a policy drops a `hold_flag` that is still raised on some record.

use std::collections::BTreeSet;

use crate::base::Refusal;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Pager, column_values};
use crate::engine::registers::documents;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::is_raised;
use crate::store::{Access, Table};

const KIND: &str = "flags";
const ID: &str = "known";

/// Pairs of a table and its flag column.
type Flags = BTreeSet<(String, String)>;

fn declared(schema: &Schema) -> Flags {
    let datasets = schema.compiled.datasets.iter();
    datasets.filter_map(|spec| Some((spec.table.clone(), spec.hold_flag.as_ref()?.name.clone()))).collect()
}

/// Returns whether a run could change the table, either as a dataset or through a trigger.
fn is_in_reach(schema: &Schema, table: &str) -> bool {
    schema.triggers_may_change(table) || schema.compiled.datasets.iter().any(|spec| spec.table == table)
}

/// Refuses if a flag that an earlier run honoured is still raised, and this policy would ignore it.
pub(crate) async fn check(engine: &Engine, schema: &Schema) -> Result<()> {
    let known: Option<Flags> = documents::get(&mut engine.store.begin(Access::Read).await?, KIND, ID).await?;
    for (table, column) in known.unwrap_or_default().difference(&declared(schema)) {
        let exposed = schema
            .catalog
            .table(table)
            .filter(|catalog_table| is_in_reach(schema, table) && catalog_table.spell(column).is_some());
        if let Some(catalog_table) = exposed
            && any_raised(engine, catalog_table, column).await?
        {
            return Err(Refusal::FlagWouldLapse { table: table.clone(), column: column.clone() }.into());
        }
    }
    Ok(())
}

/// Stores the policy's flags.
///
/// A flag that the policy has dropped is forgotten, because [`check`] found it lowered. If its table is out of the
/// policy's reach, it was not checked and stays on the list.
pub(crate) async fn record(tx: &mut Tx, schema: &Schema) -> Result<()> {
    let known: Flags = documents::get(tx, KIND, ID).await?.unwrap_or_default();
    let mut flags = declared(schema);
    flags.extend(known.iter().filter(|(table, _)| !is_in_reach(schema, table)).cloned());
    // The list is written even if unchanged, so that a run on a read-only database fails at its start.
    documents::put(tx, KIND, ID, false, &flags).await
}

async fn any_raised(engine: &Engine, table: &Table, column: &String) -> Result<bool> {
    let mut pager = Pager::default();
    while let Some(paging) = pager.page() {
        let (values, next) =
            column_values(&mut engine.store.begin(Access::Read).await?, table, column, paging).await?;
        if values.iter().any(is_raised) {
            return Ok(true);
        }
        pager.advance(next);
    }
    Ok(false)
}
