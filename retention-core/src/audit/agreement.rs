//! Checks that the audit trail, its head, the registers and the per-record marks are all from the same moment.
//!
//! They are four tables, and one could be restored from a backup without the others. To detect that, each new entry
//! also writes a *stamp*, which is a copy of the new head, to the registers and to the marks.
//!
//! A database may have entries that were written without stamps. If entries follow the last stamp, the registers are
//! compared with what those entries say.

use std::collections::BTreeMap;

use serde_json::{Value as Json, json};

use super::{Entry, Event, trusted};
use crate::base::fault::{Fault, FaultKind};
use crate::base::{Error, HoldState, Instant, Refusal};
use crate::model::Hold;
use crate::store::{Document, EntryQuery, Head, Mark, State, Trail};

const STAMP: &str = "head";

/// The head that the registers and the marks were last written with.
#[derive(PartialEq)]
struct Stamps {
    registers: Option<String>,
    marks: Option<String>,
}

fn stamp(head: &Head) -> String {
    json!(head).to_string()
}

impl Stamps {
    async fn read(tx: &mut (impl State + Trail + ?Sized)) -> Result<Stamps, Error> {
        let registers = tx.document(STAMP, STAMP).await?.map(|document| document.body);
        let marks = tx.marks(STAMP, &[STAMP.into()]).await?.pop();
        Ok(Stamps { registers, marks: marks.map(|mark| String::from_utf8_lossy(&mark.value).into_owned()) })
    }

    async fn write(tx: &mut (impl State + Trail + ?Sized), head: &Head) -> Result<(), Error> {
        tx.put_document(STAMP, &Document { id: STAMP.to_owned(), open: false, body: stamp(head) }).await?;
        Ok(tx.put_marks(STAMP, &[Mark { key: STAMP.into(), value: stamp(head).into() }]).await?)
    }
}

fn disagreement(seq: u64) -> Fault {
    Fault { seq, kind: FaultKind::TablesDisagree }
}

/// Moves the stamps from the old head to the new one. Stamps that were already behind the head stay there until
/// [`settle`] has checked the entries in between.
pub(super) async fn advance(
    tx: &mut (impl State + Trail + ?Sized),
    from: Option<&Head>,
    to: &Head,
) -> Result<(), Error> {
    let stamps = Stamps::read(tx).await?;
    if stamps.registers != stamps.marks {
        return Err(Refusal::Unsound(disagreement(to.seq - 1)).into());
    }
    if stamps.registers == from.map(stamp) {
        Stamps::write(tx, to).await?;
    }
    Ok(())
}

/// Fails unless the tables agree. It writes nothing.
pub(crate) async fn require(tx: &mut (impl State + Trail + ?Sized)) -> Result<(), Error> {
    fault(tx, Expected::default()).await?.map_or(Ok(()), |fault| Err(Refusal::Unsound(fault).into()))
}

/// Checks the tables as [`require`] does, and then brings the stamps up to the head. It needs a write transaction, in
/// which reading the head locks it.
pub(crate) async fn settle(tx: &mut (impl State + Trail + ?Sized)) -> Result<(), Error> {
    let head = tx.head().await?;
    let stamps = Stamps::read(tx).await?;
    if let Some(fault) = compare(tx, head.as_ref(), &stamps, Expected::default()).await? {
        return Err(Refusal::Unsound(fault).into());
    }
    match head {
        Some(head) if stamps.registers != Some(stamp(&head)) => Stamps::write(tx, &head).await,
        Some(_) | None => Ok(()),
    }
}

/// Returns a fault if the tables disagree. `expected` has what the entries that were already read say about the
/// registers.
pub(super) async fn fault(
    tx: &mut (impl State + Trail + ?Sized),
    expected: Expected,
) -> Result<Option<Fault>, Error> {
    let head = tx.head().await?;
    let stamps = Stamps::read(tx).await?;
    let Some(fault) = compare(tx, head.as_ref(), &stamps, expected).await? else { return Ok(None) };
    // No lock is held, so a commit may have happened between the reads. The fault is then ignored, because the writer
    // of that commit has checked the tables.
    let is_unchanged = Stamps::read(tx).await? == stamps && tx.head().await? == head;
    Ok(is_unchanged.then_some(fault))
}

async fn compare(
    tx: &mut (impl State + Trail + ?Sized),
    head: Option<&Head>,
    stamps: &Stamps,
    mut expected: Expected,
) -> Result<Option<Fault>, Error> {
    let seq = head.map_or(0, |head| head.seq);
    let last = tx.entries(EntryQuery { after: Some(seq.saturating_sub(1)), about: None }).await?;
    let last: Vec<Head> = last.into_iter().map(|entry| Head { seq: entry.seq, hash: entry.hash }).collect();
    let stamped: Option<Head> = stamps.registers.as_deref().and_then(|body| serde_json::from_str(body).ok());
    let stamped_at = stamped.as_ref().map_or(0, |stamped| stamped.seq);
    let is_stamp_ahead_or_different = stamped_at >= seq && stamped.as_ref() != head;
    if last.iter().ne(head) || stamps.registers != stamps.marks || is_stamp_ahead_or_different {
        return Ok(Some(disagreement(seq)));
    }
    let mut after = if expected.through > 0 { expected.through } else { stamped_at };
    while after < seq {
        let page = tx.entries(EntryQuery { after: Some(after), about: None }).await?;
        after = page.last().map_or(seq, |entry| entry.seq);
        // Damaged entries are skipped here, because `audit verify` reports them.
        page.iter().filter_map(|stored| trusted(stored).ok()).for_each(|entry| expected.add(&entry));
    }
    Ok(expected.first_unmet(tx).await?.map(disagreement))
}

/// What the registers must contain, according to the entries that have been added.
#[derive(Default)]
pub(super) struct Expected {
    /// The number of the last entry that was added.
    through: u64,
    /// For each register, the highest id that has been issued, and the number of the entry that shows it.
    numbers: BTreeMap<&'static str, (u64, u64)>,
    /// For each kind of document, id and JSON pointer, the expected value and the number of the entry that set it.
    fields: BTreeMap<(&'static str, String, &'static str), (Wanted, u64)>,
}

/// What a field of a document must be.
enum Wanted {
    Exactly(Json),
    /// Not null if this is `true`, and null if it is `false`.
    Set(bool),
    /// A hold that ends at this time.
    HoldEnding(Instant),
}

impl Expected {
    pub(super) fn add(&mut self, entry: &Entry) {
        self.through = entry.seq;
        if let Some((hold, end)) = entry.event.hold_end() {
            self.item("hold", hold.0, "/hold", Wanted::HoldEnding(end));
        }
        match &entry.event {
            Event::HoldRebound { hold, .. } => {
                self.item("hold", hold.0, "/bound_at", Wanted::Exactly(json!(entry.seq)))
            }
            Event::ExceptionRequested { exception } => self.number("exception", exception.id.0),
            Event::ExceptionChanged { exception, state, .. } => {
                self.item("exception", exception.0, "/exception/state", Wanted::Exactly(json!(state)))
            }
            Event::EventRecorded { event, .. } => self.number("event", event.0),
            Event::EventWithdrawn { event, .. } => {
                self.item("event", event.0, "/event/withdrawn", Wanted::Set(true))
            }
            Event::SubjectRequestChanged { request, state, .. } => {
                self.item("subject request", request.0, "/state", Wanted::Exactly(json!(state)))
            }
            Event::ApprovalRequested { approval } => self.number("approval", approval.id.0),
            Event::ArchiveCreated { archive } => self.number("archive", archive.id.0),
            Event::LegalRequestChanged { request, .. } => self.number("legal request", request.0),
            Event::PolicySwitched { enabled, .. } => {
                self.field("control", "policy", "/disabled", Wanted::Set(!enabled))
            }
            Event::PolicyActivated { version } => {
                self.field("control", "policy", "/active/0", Wanted::Exactly(json!(version)))
            }
            Event::Disposal(_) => self.field("secret", "keys", "/own", Wanted::Set(true)),
            _ => {}
        }
    }

    fn number(&mut self, register: &'static str, number: u64) {
        let highest = self.numbers.entry(register).or_default();
        *highest = (number, self.through).max(*highest);
    }

    fn item(&mut self, register: &'static str, number: u64, pointer: &'static str, wanted: Wanted) {
        self.number(register, number);
        self.field(register, &format!("{number:012}"), pointer, wanted);
    }

    fn field(&mut self, kind: &'static str, id: &str, pointer: &'static str, wanted: Wanted) {
        self.fields.insert((kind, id.to_owned(), pointer), (wanted, self.through));
    }

    /// Returns the number of the first entry that the registers contradict.
    async fn first_unmet(&self, tx: &mut (impl State + Trail + ?Sized)) -> Result<Option<u64>, Error> {
        let mut unmet = Vec::new();
        for (register, (number, seq)) in &self.numbers {
            let counted = read(tx, "counter", register).await?.as_u64();
            let exists = tx.document(register, &format!("{number:012}")).await?.is_some();
            unmet.extend((counted < Some(*number) && !exists).then_some(*seq));
        }
        for ((kind, id, pointer), (wanted, seq)) in &self.fields {
            let document = read(tx, kind, id).await?;
            // A single lost hold or exception is handled elsewhere: it keeps every record until someone ends it.
            let is_lost =
                matches!(*kind, "hold" | "exception") && (document.is_null() || document["bound_at"] == 0);
            unmet.extend(
                (!is_lost && !wanted.is_met(document.pointer(pointer).unwrap_or(&Json::Null)))
                    .then_some(*seq),
            );
        }
        Ok(unmet.into_iter().min())
    }
}

impl Wanted {
    fn is_met(&self, found: &Json) -> bool {
        match self {
            Wanted::Exactly(value) => found == value,
            Wanted::Set(is_set) => found.is_null() != *is_set,
            Wanted::HoldEnding(end) => {
                serde_json::from_value(found.clone()).is_ok_and(|hold: Hold| match hold.state {
                    HoldState::Expired => hold.expires_at == Some(*end),
                    HoldState::Active | HoldState::Extended | HoldState::Released => hold.ends() == *end,
                })
            }
        }
    }
}

/// Returns a document as JSON, or `null` if it is missing or cannot be parsed.
async fn read(tx: &mut (impl State + Trail + ?Sized), kind: &str, id: &str) -> Result<Json, Error> {
    Ok(tx
        .document(kind, id)
        .await?
        .and_then(|document| serde_json::from_str(&document.body).ok())
        .unwrap_or_default())
}
