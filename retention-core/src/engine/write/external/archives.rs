//! Removes an archive that has expired, that an erasure has replaced, or whose keys have been destroyed.
//!
//! An archive that an erasure replaces has an intent in the journal. For the other two, the archive's state in the
//! register serves as the intent.

use std::collections::BTreeMap;

use super::folders::{destroy_keys, remove_files};
use super::{ExternalAction, Outcomes};
use crate::audit::{Disposal, Event, KeyForm, Method};
use crate::base::{ArchiveId, Error, Key, Reason, finite};
use crate::engine::Result;
use crate::engine::external::{Folder, Intent, Item, RecordSnapshot, Task, journal};
use crate::engine::load::{Reader, View};
use crate::engine::registers::{ARCHIVES, Losses};
use crate::engine::schema::Schema;
use crate::engine::write::cleared::{Affected, Effect, Permit, WriterEffect, clear, require_unheld};
use crate::engine::write::evidence::{Draft, Evidence};
use crate::engine::write::grounds::Grounds;
use crate::engine::write::handles::Tx;
use crate::engine::write::{ArchiveCopy, Step, Writer, archives, evidence};
use crate::eval::Status;
use crate::model::{Archive, ArchiveState};
use crate::store::{Absence, Access, KeyBlock, Removal, Trail};

/// Removes an archive that is in the state [`ArchiveState::Expiring`].
struct Expiry<'a> {
    archive: Archive,
    snapshot: Option<&'a RecordSnapshot>,
    losses: &'a Losses,
}

/// Removes the files of an archive whose keys have been destroyed.
struct ShreddedRemoval<'a>(&'a Archive);

/// Destroys an archive that an erasure has replaced.
struct SupersededRemoval(Archive);

impl Writer<'_> {
    /// Removes an archive whose expiry has been committed. The view must have [locked the journal](journal::lock).
    pub(crate) async fn expire_archive(
        &mut self,
        view: View<'_>,
        archive: Archive,
        snapshot: Option<&RecordSnapshot>,
        losses: &Losses,
    ) -> Result<()> {
        clear(view, Expiry { archive, snapshot, losses }).await?.commit(self).await
    }

    /// Removes the files of a shredded archive. The view must have [locked the journal](journal::lock).
    pub(crate) async fn remove_shredded_archive(&mut self, view: View<'_>, archive: &Archive) -> Result<()> {
        clear(view, ShreddedRemoval(archive)).await?.commit(self).await
    }

    /// Lists the archive that replaces an old one, if any records remain for it, and commits the intent to destroy the
    /// old one. The steps have the records that were left out. It returns the intent's id.
    pub(crate) async fn supersede_archive(
        &self,
        mut view: View<'_>,
        old: &Archive,
        steps: &[Step],
        new: &mut [ArchiveCopy],
    ) -> Result<Option<String>> {
        require_unheld(&mut view, Affected::Records(steps.iter().flat_map(Step::loaded).collect())).await?;
        let grounds = Grounds::obtain(&mut view, steps, true).await?;
        view.tx.head().await?;
        if ARCHIVES.find(&mut view.tx, old.id).await?.as_ref() != Some(old) {
            return Ok(None);
        }
        let intent = intent_to_destroy(self, &view, old, steps, &grounds)?;
        intent.put(&mut view.tx).await?;
        archives::list(&mut view, self.actor, new).await?;
        let replaced_by = new.first().map(|copy| copy.archive.id);
        ARCHIVES
            .put(&mut view.tx, &Archive { state: ArchiveState::Superseded, replaced_by, ..old.clone() })
            .await?;
        view.tx.commit().await?;
        Ok(Some(intent.header.id))
    }

    /// Completes the intent of [`Writer::supersede_archive`].
    ///
    /// A hold or an exception placed since then may cover a record that only the old archive has. The archive is then
    /// kept, and its id is returned with the reasons.
    pub(crate) async fn destroy_superseded_archive(
        &mut self,
        reader: &Reader<'_>,
        id: &str,
    ) -> Result<Option<(ArchiveId, Status, Vec<Reason>)>> {
        let mut view = reader.open(Access::Dispose).await?;
        journal::lock(&mut view.tx).await?;
        let Some(intent) = journal::get(&mut view.tx, id).await? else { return Ok(None) };
        let name = intent.items.first().map_or("", |item| &item.name);
        let archive = ARCHIVES
            .find(&mut view.tx, name.parse()?)
            .await?
            .filter(|archive| archive.state == ArchiveState::Superseded)
            .ok_or_else(|| Error::damaged("an intent names an archive that has not been superseded"))?;
        let restraints = intent
            .records
            .restraints(&mut view, false)
            .await?
            .ok_or_else(|| intent.records.policy_mismatch())?;
        if let Some((status, reasons)) = restraints.into_iter().flatten().flatten().next() {
            return Ok(Some((archive.id, status, reasons)));
        }
        self.complete(view, intent, SupersededRemoval(archive)).await.map(|()| None)
    }
}

impl Effect for Expiry<'_> {
    fn affected(&self) -> Affected<'_> {
        Affected::Archive { archive: &self.archive, snapshot: self.snapshot }
    }
}

impl WriterEffect for Expiry<'_> {
    type Receipt = ();

    async fn apply(
        self,
        view: &mut View<'_>,
        writer: &Writer<'_>,
        permit: &Permit,
    ) -> Result<(Evidence, ())> {
        let folder = Folder::of(view.reader.engine, &self.archive)?;
        let absence = remove_files(&folder, Some(&mut view.tx), permit).await?;
        self.losses.record(&mut view.tx).await?;
        let drafts =
            expiry_drafts(view, &self.archive, self.snapshot, absence, KeyForm::Digested(&writer.key));
        set_state(&mut view.tx, &self.archive, ArchiveState::Expired).await?;
        Ok((Evidence::Disposals(drafts), ()))
    }
}

impl Effect for ShreddedRemoval<'_> {
    fn affected(&self) -> Affected<'_> {
        Affected::Archive { archive: self.0, snapshot: None }
    }
}

impl WriterEffect for ShreddedRemoval<'_> {
    type Receipt = ();

    async fn apply(self, view: &mut View<'_>, _: &Writer<'_>, permit: &Permit) -> Result<(Evidence, ())> {
        remove_files(&Folder::of(view.reader.engine, self.0)?, Some(&mut view.tx), permit).await?;
        set_state(&mut view.tx, self.0, ArchiveState::Erased).await?;
        Ok((Evidence::Event(Box::new(Event::ArchiveCleared { archive: self.0.id })), ()))
    }
}

impl ExternalAction for SupersededRemoval {
    type Receipt = ();

    fn affected<'e>(&'e self, intent: &'e Intent) -> Affected<'e> {
        let positions = intent.items.iter().map(|item| item.record).collect();
        Affected::Copies { snapshot: &intent.records, positions, objects: Vec::new() }
    }

    async fn act(&mut self, view: &mut View<'_>, intent: &mut Intent, permit: &Permit) -> Result<Outcomes> {
        let archive = &self.0;
        let folder = Folder::of(view.reader.engine, archive)?;
        let absence = if archive.encrypted {
            destroy_keys(&folder, permit).await?;
            // With the keys destroyed, files that are locked or cannot be removed can wait for a later run.
            if folder.is_locked() {
                None
            } else {
                remove_files(&folder, Some(&mut view.tx), permit).await.ok()
            }
        } else {
            Some(remove_files(&folder, Some(&mut view.tx), permit).await?)
        };
        let (state, method) = match absence {
            Some(_) => (ArchiveState::Erased, Method::DeleteCopy),
            None => (ArchiveState::Shredded, Method::ShredCopy),
        };
        intent.drafts.iter_mut().for_each(|(draft, _)| draft.method = method);
        self.0.state = state;
        Ok(Outcomes::from_iter([(
            self.0.id.to_string(),
            Removal::Gone(absence.unwrap_or(Absence::Verified)),
        )]))
    }

    async fn record(self, view: &mut View<'_>, _: &Intent, _: &Outcomes) -> Result<(Vec<Item>, ())> {
        set_state(&mut view.tx, &self.0, self.0.state).await?;
        Ok((Vec::new(), ()))
    }
}

async fn set_state(tx: &mut Tx, archive: &Archive, state: ArchiveState) -> Result<()> {
    tx.head().await?;
    ARCHIVES.put(tx, &Archive { state, ..archive.clone() }).await
}

fn intent_to_destroy(
    writer: &Writer<'_>,
    view: &View<'_>,
    archive: &Archive,
    steps: &[Step],
    grounds: &Grounds,
) -> Result<Intent> {
    let schema = view.schema();
    let mut intent = Intent::new(
        Task::Archive,
        steps.first().map_or("", |step| &schema.compiled.datasets[step.dataset].table),
    )?;
    for (draft, records) in evidence::drafts(writer, view, steps, grounds) {
        for loaded in &records {
            let draft = intent.drafts.len();
            let record = intent.records.add(view, loaded, None);
            intent.items.push(Item {
                draft,
                record,
                name: archive.id.to_string(),
                stores: Vec::new(),
                seen: None,
                archived: None,
            });
        }
        let disposal = Disposal {
            method: Method::DeleteCopy,
            place: Some(archive.store.clone()),
            archives: vec![archive.id],
            late: 0,
            tenants: BTreeMap::new(),
            ..draft.disposal
        };
        intent
            .drafts
            .push((disposal, records.iter().any(|loaded| schema.bound[loaded.dataset].personal_key)));
    }
    Ok(intent)
}

fn expiry_drafts(
    view: &View<'_>,
    archive: &Archive,
    records: Option<&RecordSnapshot>,
    absence: Absence,
    digested: KeyForm<'_>,
) -> Vec<Draft> {
    let schema: &Schema = view.schema();
    let draft = |(table, count): (&String, &u64)| {
        let dataset = schema.compiled.by_table(table);
        let parts = records.iter().flat_map(|snapshot| &snapshot.parts);
        let parts = parts.filter(|part| part.whole && part.table == *table);
        let keys: Vec<Key> =
            parts.flat_map(|part| (0..part.parents.len()).map(|row| part.key(row))).collect();
        let is_plain = dataset.is_some_and(|dataset| !schema.bound[dataset].personal_key);
        let keys = KeyBlock::new(table, &keys, if is_plain { KeyForm::Plain } else { digested });
        let name = dataset.map_or(table, |dataset| &schema.compiled.datasets[dataset].name);
        let disposal = Disposal {
            place: Some(archive.store.clone()),
            absence: Some(absence),
            archives: vec![archive.id],
            rule: Some(archive.rule.clone()),
            count: *count,
            trigger_dates: archive.trigger_dates,
            retention_ended: archive.expires_at.and_then(finite).map(|end| (end, end)),
            keys: keys.digest(),
            ..Disposal::new(name, table, Method::DeleteCopy, view.now.rules)
        };
        Draft { disposal, keys }
    };
    archive.records.iter().map(draft).collect()
}
