//! Removing the archives whose time has come. One goes whole, once nothing keeps any of its records.

use super::Sweeper;
use super::evidence::Draft;
use crate::audit::{Disposal, Event, KeyForm, Method};
use crate::base::time::{Instant, NEVER, finite};
use crate::base::{ArchiveId, ErrorKind, Key};
use crate::engine::archive::batch::expiry;
use crate::engine::archive::writing;
use crate::engine::external::folder::Folder;
use crate::engine::external::journal;
use crate::engine::external::snapshot::{RecordSnapshot, Restraint};
use crate::engine::load::View;
use crate::engine::registers::awaited::Losses;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::Status;
use crate::model::{Archive, ArchiveState};
use crate::store::{Absence, Access, KeyBlock};

impl Sweeper<'_> {
    pub(super) async fn expire_archives(&mut self) -> Result<()> {
        let mut view = self.reader.open(Access::Read).await?;
        let mut due = registers::archives::all(&mut *view.tx, true).await?;
        let lengthened = |archive: &Archive| {
            Some((archive.id, end(&view, archive))).filter(|(_, end)| *end != archive.expires_at)
        };
        let lengthened: Vec<_> = due.iter().filter_map(lengthened).collect();
        let is_shredded = |archive: &Archive| archive.state == ArchiveState::Shredded;
        due.retain(|archive| {
            (is_due(&view, archive) || is_shredded(archive)) && self.is_selected(archive.records.keys())
        });
        drop(view);
        for (id, expires_at) in lengthened {
            let outcome = self.lengthen(id, expires_at).await;
            self.archives.fail(id, outcome);
        }
        for archive in due {
            if !self.await_batch().await? {
                break;
            }
            let expired = if is_shredded(&archive) {
                self.remove_shredded(&archive).await
            } else {
                self.expire(&archive).await
            };
            self.archives.fail(archive.id, expired);
        }
        Ok(())
    }

    /// Makes a longer `archive_for` the archive's own, so that no later policy can take it back.
    async fn lengthen(&self, id: ArchiveId, expires_at: Option<Instant>) -> Result<()> {
        let Some(writer) = &self.writer else { return Ok(()) };
        let engine = self.reader.engine;
        let mut view = self.begin().await?;
        view.tx.head().await?;
        let is_shorter = |own: &Archive| {
            own.state == ArchiveState::Kept
                && own.expires_at.is_some_and(|end| end < expires_at.unwrap_or(NEVER))
        };
        let Some(current) = registers::archives::find(&mut *view.tx, id).await?.filter(is_shorter) else {
            return Ok(());
        };
        let archive = Archive { expires_at, sealed: false, ..current };
        engine
            .recorder(writer.actor)
            .append(&mut *view.tx, None, |_| Event::ArchiveExtended { archive: id, expires_at })
            .await?;
        registers::archives::put(&mut *view.tx, &archive).await?;
        view.tx.commit().await?;
        writing::seal(engine, &archive).await
    }

    async fn expire(&mut self, archive: &Archive) -> Result<()> {
        let folder = Folder::of(self.reader.engine, archive)?;
        let records = match folder.read_records().await {
            Err(error) if error.store_kind() == Some(ErrorKind::NewerFormat) => return Err(error),
            _ if archive.aggregate => None,
            // Its floors had ended when its removal began.
            Err(_) if archive.state == ArchiveState::Expiring && folder.lacks_files().await? => None,
            records => Some(records?),
        };
        // The first turn commits the intent, and the second acts on it.
        for _ in 0..2 {
            let mut view = self.begin().await?;
            if self.writer.is_some() {
                journal::lock(&mut *view.tx).await?;
            }
            let Some(current) =
                registers::archives::find(&mut *view.tx, archive.id).await?.filter(|own| is_due(&view, own))
            else {
                return Ok(());
            };
            if let Some((status, reasons)) = keeping(&mut view, archive, records.as_ref()).await? {
                self.archives.keep(archive.id, status, reasons, self.options.listed);
                return Ok(());
            }
            let losses = losses(&mut view, records.as_ref()).await?;
            let Some(writer) = &mut self.writer else {
                self.losses.merge(losses);
                break;
            };
            if current.state == ArchiveState::Kept {
                view.tx.head().await?;
                registers::archives::put(
                    &mut *view.tx,
                    &Archive { state: ArchiveState::Expiring, ..current },
                )
                .await?;
                view.tx.commit().await?;
                continue;
            }
            let absence = folder.clear(Some(&mut *view.tx)).await?;
            losses.record(&mut *view.tx).await?;
            let drafts = drafts(&view, archive, records.as_ref(), absence, KeyForm::Digested(&writer.key));
            view.tx.head().await?;
            registers::archives::put(&mut *view.tx, &Archive { state: ArchiveState::Expired, ..current })
                .await?;
            writer.commit_with(view, drafts).await?;
            self.losses.merge(losses);
            self.archives.expired += 1;
            break;
        }
        self.archives.due += 1;
        Ok(())
    }
}

/// A later policy can lengthen the time for which an archive is kept, but not shorten it.
fn end(view: &View<'_>, archive: &Archive) -> Option<Instant> {
    let rule = view.schema().compiled.policy.model.rules.iter().find(|rule| rule.id == archive.rule);
    let by_rule = rule
        .and_then(|rule| rule.archive.as_ref())
        .map(|archival| expiry(view, archival, archive.created_at));
    finite(by_rule.into_iter().fold(archive.expires_at?, Instant::max))
}

fn is_due(view: &View<'_>, archive: &Archive) -> bool {
    end(view, archive).is_some_and(|end| end <= view.now.rules)
        && matches!(archive.state, ArchiveState::Kept | ArchiveState::Expiring)
}

/// With no records to go by, any hold or exception that could reach them keeps the archive.
pub(super) async fn keeping(
    view: &mut View<'_>,
    archive: &Archive,
    records: Option<&RecordSnapshot>,
) -> Result<Restraint> {
    let stand_ins = RecordSnapshot::unknown(archive.records.keys());
    let snapshot = records.unwrap_or(&stand_ins);
    let each = snapshot.keeping(view, records.is_some()).await?.ok_or_else(|| snapshot.unjudgeable())?;
    let own =
        snapshot.parts.iter().zip(each).filter(|(part, _)| part.whole).flat_map(|(_, each)| each).flatten();
    // An aggregate is about nobody, and nor is an archive that has been shredded.
    let is_impersonal = archive.aggregate || archive.state == ArchiveState::Shredded;
    let is_personal = |reason: &crate::base::reason::Reason| matches!(reason, crate::base::reason::Reason::Held { hold, .. } if view.holds.names_records(*hold));
    let own = own.filter(|(_, reasons)| !(is_impersonal && reasons.iter().all(is_personal)));
    Ok(own.min_by_key(|(status, _)| *status != Status::Held))
}

/// What removing an archive takes from the exports that are awaited.
async fn losses(view: &mut View<'_>, records: Option<&RecordSnapshot>) -> Result<Losses> {
    let compiled = &view.schema().compiled;
    let mut losses = Losses::default();
    let Some(snapshot) = records.filter(|_| !view.holds.awaited.all.is_empty()) else { return Ok(losses) };
    for (at, part) in snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole) {
        let Some(dataset) = compiled.by_table(&part.table) else { continue };
        let copies: Vec<_> =
            (0..part.parents.len()).filter_map(|row| snapshot.record(view, dataset, (at, row))).collect();
        view.compare_ids(&copies).await?;
        losses.merge(Losses::of(compiled, &view.holds, copies.iter().map(|record| &**record)));
    }
    Ok(losses)
}

fn drafts(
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
