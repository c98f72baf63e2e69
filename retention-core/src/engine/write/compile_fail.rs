//! Ways round the hold check from inside the write path, none of which may compile.
//!
//! `scripts/compile-fail` builds this file, and expects exactly the errors that the comments name.

use super::Writer;
use super::cleared::{Applied, Cleared, Permit, WriterEffect};
use super::handles::{KeyringHandle, NamedStore, Tx};
use super::rows::RowChanges;
use crate::engine::load::View;
use crate::store::Target;

fn a_permit_cannot_be_made() -> Permit {
    Permit(()) // error E0423
}

fn a_permit_cannot_be_taken_from_a_cleared_effect(cleared: Cleared<'_, RowChanges<'_>>) -> Permit {
    cleared.permit // error E0616
}

fn a_cleared_effect_cannot_be_exchanged<'s>(
    cleared: &mut Cleared<'_, RowChanges<'s>>,
    other: RowChanges<'s>,
) {
    cleared.effect = other; // error E0616
}

async fn nothing_is_written_without_a_permit(
    tx: &mut Tx,
    target: Target<'_>,
    store: NamedStore<'_>,
    keyring: KeyringHandle<'_>,
) {
    tx.delete(target, &[]).await; // error E0061
    store.remove(&[]).await; // error E0061
    keyring.destroy("name").await; // error E0061
}

async fn an_effect_cannot_be_applied_unchecked(
    effect: RowChanges<'_>,
    view: &mut View<'_>,
    writer: &Writer<'_>,
) {
    effect.apply(view, writer).await; // error E0061
}

async fn an_applied_effect_cannot_be_committed_without_its_evidence(applied: Applied<'_, ()>) {
    applied.view.tx.commit().await; // error E0616
}
