//! Ways for a workflow to write without the write path, none of which may compile.
//!
//! `scripts/compile-fail` builds this file, and expects exactly the errors that the comments name.

use crate::engine::context::Engine;
use crate::engine::external::{NewObject, Writing};
use crate::engine::load::View;
use crate::engine::write::handles::{KeyringHandle, NamedStore, Tx};
use crate::engine::write::{self, Writer};
use crate::store::{Object, Partition, Table, Target, Update};

async fn a_workflow_cannot_change_rows(tx: &mut Tx, target: Target<'_>, update: Update<'_>) {
    tx.delete(todo!(), target, &[]).await; // error E0624
    tx.update(todo!(), target, update).await; // error E0624
    tx.insert(todo!(), target, &[], &[]).await; // error E0624
}

async fn a_workflow_cannot_drop_a_partition(tx: &mut Tx, table: &Table, partition: &Partition) {
    let Some(mut partitions) = tx.partitions() else { return };
    partitions.remove(todo!(), table, partition).await; // error E0624
}

async fn a_workflow_cannot_change_objects_or_keys(
    store: NamedStore<'_>,
    object: &Object,
    keyring: KeyringHandle<'_>,
) {
    store.remove(todo!(), &[]).await; // error E0624
    store.set_class(todo!(), object, "GLACIER").await; // error E0624
    store.finish_class_change(todo!(), "path", "version").await; // error E0624
    keyring.destroy(todo!(), "name").await; // error E0624
}

fn a_workflow_cannot_unwrap_a_handle(
    engine: &Engine,
    tx: Tx,
    store: NamedStore<'_>,
    keyring: KeyringHandle<'_>,
) {
    let _ = &engine.store.0; // error E0616
    let _ = &engine.external.stores; // error E0616
    let _ = tx.0; // error E0616
    let _ = store.store; // error E0616
    let _ = keyring.0; // error E0616
}

async fn a_workflow_cannot_commit_evidence_of_its_own(writer: &mut Writer<'_>, view: View<'_>) {
    writer.commit(view, todo!()).await; // error E0624
}

async fn a_workflow_cannot_commit_restored_rows_without_their_evidence(tx: Tx) {
    let Ok(added) = write::add_rows(tx, todo!(), &[]).await else { return };
    added.tx.commit().await; // error E0616
}

fn a_workflow_cannot_claim_to_have_the_fence(view: &mut View<'_>) {
    view.fenced = Some((view.holds.clone(), view.now.holds)); // error E0616
}

async fn a_workflow_cannot_take_back_an_object_that_it_did_not_write(store: NamedStore<'_>) -> NewObject<'_> {
    let mut written = Writing::new(store, "own", None).await.unwrap().finish_new().await.unwrap();
    written.path = "another".to_owned(); // error E0616
    written
}
