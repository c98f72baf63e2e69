//! Noticing when a policy drops a `hold_flag` that is still raised somewhere.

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

/// Tables and their flag columns.
type Flags = BTreeSet<(String, String)>;

fn declared(schema: &Schema) -> Flags {
    let datasets = schema.compiled.datasets.iter();
    datasets.filter_map(|spec| Some((spec.table.clone(), spec.hold_flag.as_ref()?.name.clone()))).collect()
}

fn is_in_reach(schema: &Schema, table: &str) -> bool {
    schema.exposes(table) || schema.compiled.datasets.iter().any(|spec| spec.table == table)
}

/// Refuses if a flag that an earlier run honoured is raised, and this policy would not see it.
pub(crate) async fn check(engine: &Engine, schema: &Schema) -> Result<()> {
    let known: Option<Flags> = documents::get(&mut engine.store.begin(Access::Read).await?, KIND, ID).await?;
    for (table, column) in known.unwrap_or_default().difference(&declared(schema)) {
        let exposed = schema
            .catalog
            .table(table)
            .filter(|own| is_in_reach(schema, table) && own.column(column).is_some());
        if let Some(own) = exposed
            && any_raised(engine, own, column).await?
        {
            return Err(Refusal::FlagWouldLapse { table: table.clone(), column: column.clone() }.into());
        }
    }
    Ok(())
}

/// Notes the policy's flags. Those that it has dropped are forgotten, since [`check`] found them lowered.
pub(crate) async fn record(tx: &mut Tx, schema: &Schema) -> Result<()> {
    let known: Flags = documents::get(tx, KIND, ID).await?.unwrap_or_default();
    let mut flags = declared(schema);
    flags.extend(known.iter().filter(|(table, _)| !is_in_reach(schema, table)).cloned());
    // Written even if unchanged, so that a database that cannot be written refuses the run at its start.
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
