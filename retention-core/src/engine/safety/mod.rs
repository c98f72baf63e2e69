//! The checks that refuse every disposal, whichever command asks for it.

pub(crate) mod flags;
pub(crate) mod places;
pub(crate) mod samples;
pub(crate) mod times;

use crate::audit::agreement;
use crate::base::{Error, Problems};
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::registers::ARCHIVES;
use crate::engine::registers::Secrets;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::store::Access;

/// Refuses if a hold or a locked minimum retention period may no longer protect the records that it did. It also
/// refuses if the engine's own tables, a store or the keyring is not the one that earlier runs used. It writes
/// nothing.
pub(crate) async fn require_safe(reader: &Reader<'_>, warnings: &mut Problems) -> Result<()> {
    let Reader { engine, schema, .. } = *reader;
    let mut tx = engine.store.begin(Access::Read).await?;
    if let Err(disagreement) = agreement::require(&mut tx).await {
        let is_emptied = Secrets::read(&mut tx).await?.is_none();
        return Err(if is_emptied {
            Error::damaged("`retention_state` has lost its rows")
        } else {
            disagreement
        });
    }
    check_owned_archives(&mut tx, schema).await?;
    drop(tx);
    registers::locks::check(&mut reader.open(Access::Read).await?.tx, schema).await?;
    places::overlap::check_apart(engine)?;
    flags::check(engine, schema).await?;
    samples::check(reader, warnings).await?;
    places::stores::verify(engine, schema).await?;
    places::keyring::verify(engine).await.map(drop)
}

/// Refuses if `owned_by` has been given to a dataset that has archived records. No hold on a person could reach those.
async fn check_owned_archives(tx: &mut Tx, schema: &Schema) -> Result<()> {
    let compiled = &schema.compiled;
    let mut problems = Problems::default();
    for dataset in compiled.declared().filter(|&dataset| compiled.is_owned(dataset)) {
        let archives = ARCHIVES.all(tx).await?;
        let mut whole = archives.iter().filter(|archive| archive.is_extant() && !archive.aggregate);
        if let Some(archive) =
            whole.find(|archive| archive.records.contains_key(&compiled.datasets[dataset].table))
        {
            let message = format!(
                "archive {} has some of these records, and `owned_by` cannot say whose they are",
                archive.id
            );
            problems.add(
                &compiled.policy.model.datasets[dataset].place,
                message,
                "remove `owned_by` until that archive has expired",
            );
        }
    }
    Ok(problems.or_ok(())?)
}

impl Engine {
    /// Reads the database's catalog again, and binds the policy to it.
    pub(crate) async fn schema(&self) -> Result<Schema> {
        match Schema::bind(&self.policy, self.store.catalog().await?) {
            Ok(schema) => Ok(schema),
            Err(error) => Err(times::advise_on_units(self, error).await.into()),
        }
    }
}
