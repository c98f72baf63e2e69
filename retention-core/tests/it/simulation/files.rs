//! What the two buckets hold, and when a linked file or an archived copy may go.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::Value;
use retention_core::audit::{Event, Method};
use retention_core::store::{Absence, Row, Sheet};
use tokio::task;

use super::world::{PHOTO, ROWS, World, Writes, child, id_of, is_past_floors, paths, time};

/// How many days an archive is kept.
pub const ARCHIVE_FOR: i64 = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// Has the linked files.
    Hot,
    /// Has the archives.
    Cold,
}

#[derive(Clone)]
pub struct Blob {
    pub version: u64,
    pub bytes: Vec<u8>,
    /// The worker that wrote it, if the clock had jumped since that worker started.
    pub late_writer: Option<task::Id>,
}

/// The engine may keep objects of its own in either bucket, so only those that the model knows are judged.
#[derive(Default)]
pub struct Files {
    pub blobs: BTreeMap<(Place, String), Blob>,
    pub writes: u64,
    /// A table of an archive is its position in this list.
    pub sheets: Vec<Sheet>,
    /// The folders of the archives that have been listed.
    folders: Vec<String>,
    /// Each parent that a rule has deleted, as it was then, and until when its copy must last.
    archived: Vec<(Row, DateTime<Utc>)>,
    /// How many linked files the trail says that a run has removed, and how many it found to be gone.
    pub verified: u64,
    pub missing: u64,
    /// How many linked files restores have written.
    pub put_back: u64,
    /// The linked files whose rows have not followed, each with the restore that put it back.
    pub unclaimed: BTreeMap<String, Option<task::Id>>,
}

pub fn content(path: &str) -> Vec<u8> {
    format!("content of {path}").into_bytes()
}

/// The files that a parent names.
pub fn named_by(row: &Row) -> Vec<String> {
    let [paper, photo] = paths(id_of(row));
    if row[PHOTO] == Value::Null { vec![paper] } else { vec![paper, photo] }
}

/// The parents that named a file at the start.
pub fn owners(path: &str) -> Vec<i64> {
    (0..ROWS).filter(|&id| paths(id).iter().any(|own| own == path)).collect()
}

impl Files {
    pub fn new() -> Files {
        let blob = |path: String| {
            ((Place::Hot, path.clone()), Blob { version: 0, bytes: content(&path), late_writer: None })
        };
        Files { blobs: (0..ROWS).flat_map(paths).map(blob).collect(), ..Files::default() }
    }

    pub fn has(&self, path: &str) -> bool {
        self.blobs.get(&(Place::Hot, path.to_owned())).is_some_and(|blob| blob.bytes == content(path))
    }

    pub fn sheet(&self, bytes: &[u8]) -> Option<&Sheet> {
        self.sheets.get(std::str::from_utf8(bytes).ok()?.strip_prefix("sheet ")?.parse::<usize>().ok()?)
    }

    /// The contents of the objects in one folder of the cold bucket.
    fn within<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let blobs = self.blobs.iter();
        blobs
            .filter(move |((place, path), _)| *place == Place::Cold && path.starts_with(folder))
            .map(|(_, blob)| blob.bytes.as_slice())
    }

    fn rows_within<'a>(&'a self, folder: &'a str) -> Vec<&'a Row> {
        self.within(folder).filter_map(|bytes| self.sheet(bytes)).flat_map(|own| &own.rows).collect()
    }

    pub fn ids_within(&self, folder: &str) -> Vec<i64> {
        let rows = self.rows_within(folder);
        (0..ROWS).filter(|&id| rows.contains(&&child(id))).collect()
    }

    /// The parents of which a listed archive has a whole copy: the row, its child and its files.
    fn copies(&self) -> Vec<Row> {
        let mut whole = Vec::new();
        for folder in &self.folders {
            let rows = self.rows_within(folder);
            let has_file = |path: &String| self.within(folder).any(|bytes| bytes == content(path));
            let is_whole = |row: &&Row| {
                rows.contains(row) && rows.contains(&&child(id_of(row))) && named_by(row).iter().all(has_file)
            };
            whole.extend(self.archived.iter().map(|(row, _)| row).filter(is_whole).cloned());
        }
        whole
    }

    fn copied_ids(&self) -> BTreeSet<i64> {
        self.copies().iter().map(|row| id_of(row)).collect()
    }

    pub fn was_archived_as(&self, row: &Row) -> bool {
        self.archived.iter().any(|(own, _)| own == row)
    }

    /// Whether a listed archive has a copy of the parent, or its photo is left.
    pub fn has_trace(&self, id: i64) -> bool {
        let [_, photo] = paths(id);
        self.copied_ids().contains(&id) || self.has(&photo) && !self.unclaimed.contains_key(&photo)
    }
}

impl World {
    pub fn files(&mut self) -> &mut Files {
        self.files.as_mut().unwrap()
    }

    /// Judges a commit. `before` has the parents as they were when it deleted them.
    pub fn judge_files(&mut self, writes: &Writes, before: &BTreeMap<i64, Row>) {
        let mut written = None;
        for event in &writes.events {
            if let Event::ArchiveCreated { archive, .. } = event {
                self.files().folders.push(archive.folder.clone());
                written = Some(archive.created_at);
            }
        }
        for disposal in writes.disposals().filter(|own| own.method == Method::DeleteFile) {
            match disposal.absence {
                Some(Absence::Missing) => self.files().missing += disposal.count,
                _ => self.files().verified += disposal.count,
            }
        }
        for (&id, row) in before.iter().filter(|(id, _)| writes.deleted.contains(&("p".to_owned(), **id))) {
            // An erasure makes no copy, and may share a batch with records that get one.
            if let Some(written) = written {
                self.files().archived.push((row.clone(), written + TimeDelta::days(ARCHIVE_FOR)));
            }
            let is_copied = self.files().copies().contains(row);
            self.require(is_copied || self.is_being_erased(id), || format!("{id} went with no copy"));
        }
        for path in self.live.values().flat_map(named_by).collect::<Vec<_>>() {
            self.files().unclaimed.remove(&path);
            let is_there = self.files().has(&path);
            self.require(is_there, || format!("a row names {path}, which is not there"));
        }
    }

    pub fn write(&mut self, place: Place, path: String, bytes: Vec<u8>) {
        self.tell(|| format!("{path} is written"));
        let late_writer = task::try_id().filter(|id| self.workers[id].saw_a_jump);
        let files = self.files();
        if place == Place::Hot && !owners(&path).is_empty() {
            files.unclaimed.insert(path.clone(), task::try_id());
            files.put_back += 1;
        }
        files.writes += 1;
        files.blobs.insert((place, path), Blob { version: files.writes, bytes, late_writer });
    }

    /// The paths in the cold bucket that hold rows or linked files, and that the engine must know of.
    ///
    /// A worker that is held up for over a day is taken for dead. Only it can then remove what it goes on to write.
    pub fn archived_paths(&self) -> Vec<String> {
        let is_data = |blob: &Blob| blob.bytes.starts_with(b"sheet") || blob.bytes.starts_with(b"content");
        let is_lost = |blob: &Blob| blob.late_writer.is_some_and(|id| self.workers[&id].is_hurt);
        let blobs = self.files.iter().flat_map(|files| &files.blobs);
        blobs
            .filter(|((place, _), blob)| *place == Place::Cold && is_data(blob) && !is_lost(blob))
            .map(|((_, path), _)| path.clone())
            .collect()
    }

    /// Judges the removal of an object at the moment that it goes.
    pub fn remove(&mut self, place: Place, path: &str) {
        self.tell(|| format!("{path} is removed"));
        let copied = self.files().copied_ids();
        self.files().blobs.remove(&(place, path.to_owned()));
        for id in &copied - &self.files().copied_ids() {
            self.lose_last_copy(id);
        }
        let owners = owners(path);
        if place == Place::Hot && !owners.is_empty() {
            let is_named = self.live.values().flat_map(named_by).any(|own| own == path);
            self.require(!is_named, || format!("{path} went while a row named it"));
            // A restore that fails takes back the copy that it has just made, which disposes of nothing.
            if self.files().unclaimed.remove(path) == Some(task::try_id()) {
                return;
            }
            // A shared file goes for the row that was the last to go, whichever that was.
            let is_held = owners.iter().all(|&id| self.is_held(id));
            self.require(!is_held, || format!("{path} went under a hold"));
            self.tally.files_removed += 1;
        }
    }

    /// Whether the parent has been archived, and the period of its newest copy has ended.
    pub fn has_expired(&mut self, id: i64) -> bool {
        let now = time(self.day);
        let ends = self.files().archived.iter().filter(|(row, _)| id_of(row) == id).map(|(_, end)| *end);
        ends.max().is_some_and(|end| end <= now)
    }

    fn lose_last_copy(&mut self, id: i64) {
        let is_permitted = (self.has_expired(id) || self.is_being_erased(id))
            && self.permits(|version| is_past_floors(id, version, self.day));
        self.require(!self.is_held(id), || format!("the copy of {id} went under a hold"));
        self.require(is_permitted, || format!("the copy of {id} went early"));
        self.tally.copies_destroyed += 1;
    }
}
