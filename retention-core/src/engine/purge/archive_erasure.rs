//! Taking a person's records out of an archive.
//!
//! The rest is written to a new archive with no fence. One transaction then judges the records again, lists the
//! new archive and commits the intent to destroy the old. Another checks the holds once more, destroys it and
//! writes the evidence.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use super::gate::{Clearance, Party};
use super::removal::Outcomes;
use super::step::{Cause, Operation, Step};
use super::{Sweeper, archiving, evidence, expiry};
use crate::audit::{Disposal, Event, Method};
use crate::base::{ArchiveId, Error, ErrorKind, StoreError, SubjectRequestId};
use crate::engine::archive::rewriting;
use crate::engine::erasure::archived;
use crate::engine::erasure::archived::Fate;
use crate::engine::external::folder::Folder;
use crate::engine::external::journal;
use crate::engine::external::journal::{Intent, Item, Task};
use crate::engine::external::snapshot::{RecordSnapshot, RowPosition};
use crate::engine::load::View;
use crate::engine::write::change;
use crate::engine::{Result, registers};
use crate::eval::Timing;
use crate::model::{Archive, ArchiveState};
use crate::policy::Action;
use crate::store::{Absence, Access, Removal};

impl Sweeper<'_> {
    pub(super) async fn erase_from_archive(
        &mut self,
        request: SubjectRequestId,
        id: ArchiveId,
    ) -> Result<()> {
        let line = archived::line_of(&mut *self.reader.engine.store.begin(Access::Read).await?, id).await?;
        let Some(archive) = line.into_iter().find(|own| own.state == ArchiveState::Kept) else {
            return Ok(());
        };
        if !self.is_selected(archive.records.keys()) || !self.await_batch().await? {
            return Ok(());
        }
        let superseded = self.supersede(request, &archive).await;
        self.finish_batch().await;
        self.nominate().await?;
        match superseded? {
            Some(intent) => self.destroy_superseded(&intent).await,
            None => Ok(()),
        }
    }

    /// Returns the id of the intent, if anything is to go.
    async fn supersede(&mut self, request: SubjectRequestId, archive: &Archive) -> Result<Option<String>> {
        let engine = self.reader.engine;
        let schema = self.reader.schema;
        let folder = Folder::of(engine, archive)?;
        let snapshot = folder.read_records().await?;
        let (_, going) =
            self.going(&mut self.reader.open(Access::Read).await?, request, &folder, &snapshot).await?;
        if going.is_empty() {
            return Ok(None);
        }
        rewriting::check_files(&folder, &schema.compiled, &snapshot).await?;
        let Some(actor) = self.writer.as_ref().map(|writer| writer.actor) else {
            self.archives.rewritten += 1;
            return Ok(None);
        };
        let rest = snapshot.without(&going);
        let mut listed = Vec::new();
        if !rest.parts.is_empty() {
            let mut view = self.begin().await?;
            let begun = rewriting::begin(&mut view, archive, &rest).await?;
            view.tx.commit().await?;
            self.begun.push(begun.clone());
            listed.push((rewriting::write(&folder, schema, &begun, rest).await?, Vec::new()));
        }

        let mut view = self.begin().await?;
        journal::lock(&mut *view.tx).await?;
        let (steps, still_going) = self.going(&mut view, request, &folder, &snapshot).await?;
        change::check_unheld(&view.context(), steps.iter().flat_map(Step::record))?;
        let clearance = Clearance::obtain(&mut view, &steps, true).await?;
        view.tx.head().await?;
        if still_going != going
            || registers::archives::find(&mut *view.tx, archive.id).await?.as_ref() != Some(archive)
        {
            let message =
                "it, or what keeps its records, changed while it was rewritten; the next run tries again";
            return Err(StoreError::new(ErrorKind::Contended, message).into());
        }
        let intent = self.intent_to_destroy(&view, archive, &steps, &clearance)?;
        intent.put(&mut *view.tx).await?;
        archiving::list(&mut view, actor, &mut listed).await?;
        let replaced_by = listed.first().map(|(new, _)| new.id);
        registers::archives::put(
            &mut *view.tx,
            &Archive { state: ArchiveState::Superseded, replaced_by, ..archive.clone() },
        )
        .await?;
        view.tx.commit().await?;
        self.archives.rewritten += 1;
        self.seal(&listed).await;
        Ok(Some(intent.header.id))
    }

    /// The records that nothing keeps and that have their approvals.
    async fn going(
        &mut self,
        view: &mut View<'_>,
        request: SubjectRequestId,
        folder: &Folder<'_>,
        snapshot: &RecordSnapshot,
    ) -> Result<(Vec<Step>, HashSet<RowPosition>)> {
        let mut families = BTreeMap::<RowPosition, (Party, Vec<RowPosition>)>::new();
        for record in archived::sift(view, request, folder, snapshot).await? {
            if let Fate::Goes { top, due } = record.fate {
                let timing = Timing { due, rule: None, trigger: None, request: Some(request) };
                let ((members, _), positions) =
                    families.entry(top).or_insert(((Vec::new(), timing), Vec::new()));
                members.push(record.record);
                positions.push(record.position);
            }
        }
        let (parties, positions): (Vec<Party>, Vec<Vec<RowPosition>>) = families.into_values().unzip();
        let mut steps = BTreeMap::<usize, Vec<_>>::new();
        let mut going = HashSet::default();
        let reviews = self.review(view, Action::Delete, &parties).await?;
        for (((members, timing), positions), review) in parties.into_iter().zip(positions).zip(reviews) {
            let Some(top) = members.first().filter(|_| review.reasons(view.schema()).is_empty()) else {
                continue;
            };
            let cause = Cause { dataset: top.dataset, timing, needs: review.needs };
            members.iter().for_each(|loaded| {
                steps.entry(loaded.dataset).or_default().push((Arc::clone(loaded), cause))
            });
            going.extend(positions);
        }
        let step = |(dataset, records)| Step { dataset, operation: Operation::Delete, records };
        Ok((steps.into_iter().map(step).collect(), going))
    }

    fn intent_to_destroy(
        &self,
        view: &View<'_>,
        archive: &Archive,
        steps: &[Step],
        clearance: &Clearance,
    ) -> Result<Intent> {
        let schema = view.schema();
        let mut intent = Intent::new(
            Task::Archive,
            steps.first().map_or("", |step| &schema.compiled.datasets[step.dataset].table),
        )?;
        for (draft, records) in
            self.writer.iter().flat_map(|writer| evidence::drafts(writer, view, steps, clearance))
        {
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

    /// It waits while a hold or an exception has come to cover one of the records that only the old archive has.
    pub(super) async fn destroy_superseded(&mut self, id: &str) -> Result<()> {
        let mut view = self.begin().await?;
        journal::lock(&mut *view.tx).await?;
        let Some(mut intent) = journal::get(&mut *view.tx, id).await? else { return Ok(()) };
        let name = intent.items.first().map(|item| item.name.clone()).unwrap_or_default();
        let archive = registers::archives::find(&mut *view.tx, name.parse()?)
            .await?
            .filter(|own| own.state == ArchiveState::Superseded);
        let archive = archive
            .ok_or_else(|| Error::damaged("an intent names an archive that has not been superseded"))?;
        let keeping =
            intent.records.keeping(&mut view, false).await?.ok_or_else(|| intent.records.unjudgeable())?;
        if let Some((status, reasons)) = keeping.into_iter().flatten().flatten().next() {
            self.archives.keep(archive.id, status, reasons, self.options.listed);
            return Ok(());
        }
        let folder = Folder::of(self.reader.engine, &archive)?;
        if archive.encrypted {
            folder.shred().await?;
        }
        let cleared = match archive.encrypted && folder.is_locked() {
            true => None,
            // Once the keys have gone, files that remain can wait for a later run.
            false => folder
                .clear(Some(&mut *view.tx))
                .await
                .map(Some)
                .or_else(|error| if archive.encrypted { Ok(None) } else { Err(error) })?,
        };
        let (state, method) = if cleared.is_some() {
            (ArchiveState::Erased, Method::DeleteCopy)
        } else {
            (ArchiveState::Shredded, Method::ShredCopy)
        };
        intent.drafts.iter_mut().for_each(|(draft, _)| draft.method = method);
        view.tx.head().await?;
        registers::archives::put(&mut *view.tx, &Archive { state, ..archive.clone() }).await?;
        let outcomes = Outcomes::from_iter([(name, Removal::Gone(cleared.unwrap_or(Absence::Verified)))]);
        self.close_intent(view, &intent, &outcomes).await
    }
}

impl Sweeper<'_> {
    /// Removes the files of an archive whose keys have been destroyed, once their lock has ended. Nobody can read them,
    /// so a hold on certain people or keys does not keep them. Any wider one does.
    pub(super) async fn remove_shredded(&mut self, archive: &Archive) -> Result<()> {
        let engine = self.reader.engine;
        let folder = Folder::of(engine, archive)?;
        if folder.is_locked() {
            return Ok(());
        }
        let mut view = self.begin().await?;
        if self.writer.is_some() {
            journal::lock(&mut *view.tx).await?;
        }
        // Another worker may have come first.
        if registers::archives::find(&mut *view.tx, archive.id)
            .await?
            .is_none_or(|now| now.state != ArchiveState::Shredded)
        {
            return Ok(());
        }
        if let Some((status, reasons)) = expiry::keeping(&mut view, archive, None).await? {
            self.archives.keep(archive.id, status, reasons, self.options.listed);
            return Ok(());
        }
        let Some(actor) = self.writer.as_ref().map(|writer| writer.actor) else { return Ok(()) };
        folder.clear(Some(&mut *view.tx)).await?;
        view.tx.head().await?;
        registers::archives::put(&mut *view.tx, &Archive { state: ArchiveState::Erased, ..archive.clone() })
            .await?;
        engine
            .recorder(actor)
            .append(&mut *view.tx, None, |_| Event::ArchiveCleared { archive: archive.id })
            .await?;
        Ok(view.tx.commit().await?)
    }
}
