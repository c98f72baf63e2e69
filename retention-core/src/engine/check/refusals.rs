//! The checks that refuse every disposal, whichever command asks for it.

use crate::Error;
use crate::audit::agreement;
use crate::engine::read::Reader;
use crate::engine::secrets::Secrets;
use crate::engine::{Result, flags, places, registers, samples};
use crate::problem::Problems;
use crate::store::Access;

/// Refuses if a hold or a locked minimum may no longer protect what it did, or if the engine's own tables, a store or
/// the keyring is not the one from before. It writes nothing.
pub(in crate::engine) async fn require_safe(reader: &Reader<'_>, warnings: &mut Problems) -> Result<()> {
    let Reader { engine, schema, .. } = *reader;
    let mut tx = engine.store.begin(Access::Read).await?;
    if let Err(disagreement) = agreement::require(&mut *tx).await {
        let is_emptied = Secrets::read(&mut *tx).await?.is_none();
        return Err(if is_emptied {
            Error::damaged("`retention_state` has lost its rows")
        } else {
            disagreement
        });
    }
    drop(tx);
    registers::locks::check(&mut *reader.open(Access::Read).await?.tx, schema).await?;
    engine.outside.check_apart(&engine.policy)?;
    flags::check(engine, schema).await?;
    samples::check(reader, warnings).await?;
    places::stores::verify(engine, schema).await?;
    places::keyring::verify(engine).await.map(drop)
}
