//! Loads records for the evaluator, together with their ancestors, their descendants and the rows that refer to them.
//!
//! A [`Reader`] lasts for one operation. It opens a [`View`] for each transaction, and records are loaded through that
//! view. A family that fits in memory is loaded as a [`CascadeGraph`]. A larger one is read in pieces by a [`Walk`].

mod archived_people;
pub(crate) mod cascade;
pub(crate) mod coarsen;
mod covers;
mod equality;
mod holders;
mod joins;
pub(crate) mod linked_files;
mod links;
mod lookup;
pub(crate) mod members;
mod order;
mod orphans;
mod overlay;
mod owned;
mod owners;
mod pager;
mod ranks;
pub(crate) mod rewrite;
mod root;
pub(crate) mod snapshots;
mod survey;
pub(crate) mod upward;
pub(crate) mod view;
mod walk;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::audit::{Recorder, agreement};
use crate::base::{Actor, Instant};
use crate::engine::context::Engine;
use crate::engine::registers::{Control, ERASURES, EXCEPTIONS, HOLDS};
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::eval::{EvalContext, HoldIndex, KnownIdentifiers, LoadedRecord, Now, Reach, RunMode};
use crate::model::Scope;
use crate::policy::{Action, DatasetId};
use crate::store::{Access, Document, Filter, State};
use cascade::keys::Archived;
use view::objects::Found;

pub(crate) use cascade::{CascadeGraph, Detachment, LoadOptions};
pub(crate) use lookup::{find, readings, subject_not_found};
pub(crate) use order::Order;
pub(crate) use orphans::count_orphans;
pub(crate) use overlay::DryRunOverlay;
pub(crate) use owned::SubjectWalk;
pub(crate) use pager::{Pager, column_values, first_values};
pub(crate) use root::RootRecord;
pub(crate) use survey::{FamilySurvey, assess, survey};
pub(crate) use view::{Extra, View, check_width};
pub(crate) use walk::{Piece, Walk};

/// Opens the transactions in which records are evaluated, and caches what can be reused between them.
pub(crate) struct Reader<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) schema: &'a Schema,
    pub(crate) as_of: Instant,
    holds: Mutex<HoldSource>,
    /// Every value that a held person has been seen to have, in any of this reader's transactions.
    identifiers: Mutex<KnownIdentifiers>,
    overlay: Mutex<DryRunOverlay>,
    /// The revision of the locked minimum retention periods that the policy was last checked against.
    locks: AtomicU64,
    /// The rankings of whole datasets, by dataset and rule.
    rankings: Mutex<foldhash::HashMap<(DatasetId, usize), Arc<ranks::Rankings>>>,
    archived_keys: Mutex<Archived>,
    archived_owned: Mutex<archived_people::OwnedKeys>,
    other_names: Mutex<BTreeMap<LinkId, Arc<linked_files::OtherNames>>>,
    mode: Mutex<RunMode>,
}

/// Identifies a column of linked files by its dataset, its store and its position.
type LinkId = (DatasetId, String, usize);

/// Where a reader gets its holds from.
#[derive(Clone)]
enum HoldSource {
    /// The register in the database. The index from the last read is reused while the registers are unchanged.
    Register(Option<(Arc<Registers>, Arc<HoldIndex>)>),
    /// Holds that the caller supplied.
    Fixed(Arc<HoldIndex>),
}

/// A snapshot of the registers, with just enough in it to tell whether they have changed.
#[derive(PartialEq)]
struct Registers {
    holds: Vec<Document>,
    exceptions: Vec<Document>,
    awaited: Vec<Document>,
    events: Option<u64>,
    erasures: Option<u64>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<'a> Reader<'a> {
    pub(crate) fn new(engine: &'a Engine, schema: &'a Schema, as_of: Instant) -> Self {
        Reader {
            engine,
            schema,
            as_of,
            holds: Mutex::new(HoldSource::Register(None)),
            identifiers: Mutex::default(),
            overlay: Mutex::default(),
            locks: AtomicU64::new(0),
            rankings: Mutex::default(),
            archived_keys: Mutex::default(),
            archived_owned: Mutex::default(),
            other_names: Mutex::default(),
            mode: Mutex::default(),
        }
    }

    /// Creates a reader that uses these holds instead of those in the register. It is only for counting: its views are
    /// never fenced, so nothing can be disposed of through them.
    pub(crate) fn with_holds(engine: &'a Engine, schema: &'a Schema, mut holds: HoldIndex) -> Self {
        holds.follow_orphans(&schema.compiled);
        Reader {
            holds: Mutex::new(HoldSource::Fixed(Arc::new(holds))),
            ..Reader::new(engine, schema, engine.clock.now())
        }
    }

    /// Begins a transaction. It takes the fence if `access` requires it, and only then reads the holds and the clock.
    /// Under the fence, a hold is therefore either seen here or placed after this transaction has ended.
    pub(crate) async fn open(&self, access: Access) -> Result<View<'_>> {
        let mut tx = self.engine.store.begin(access).await?;
        let now = self.engine.clock.now();
        if access == Access::Dispose {
            self.schema.permit_disposal()?;
            Control::read(&mut tx).await?.permit_disposal(&self.engine.policy)?;
            let revision = registers::locks::revision(&mut tx).await?;
            if revision != self.locks.load(Ordering::Relaxed) {
                registers::locks::check(&mut tx, self.schema).await?;
                self.locks.store(revision, Ordering::Relaxed);
            }
        }
        let source = lock(&self.holds).clone();
        let is_fenced = access != Access::Read && matches!(source, HoldSource::Register(_));
        let holds = match source {
            HoldSource::Fixed(holds) => holds,
            HoldSource::Register(last) => Box::pin(self.read_holds(&mut tx, last, now)).await?,
        };
        // If the clock has been put back since the run began, the earlier reading is the safe one.
        let rules = if access == Access::Read { self.as_of } else { self.as_of.min(now) };
        Ok(View {
            tx,
            reader: self,
            fenced: is_fenced.then(|| (Arc::clone(&holds), now)),
            holds,
            now: Now { rules, holds: now },
            access,
            archived_files: Default::default(),
            claimed: Found::default(),
            mode: self.mode(),
        })
    }

    /// Returns the index of the registers. `last` is reused if neither they nor the held people's identifiers have changed.
    async fn read_holds(
        &self,
        tx: &mut Tx,
        last: Option<(Arc<Registers>, Arc<HoldIndex>)>,
        now: Instant,
    ) -> Result<Arc<HoldIndex>> {
        let current = Registers {
            holds: HOLDS.documents(tx, true).await?,
            exceptions: EXCEPTIONS.documents(tx, true).await?,
            awaited: tx.documents(registers::awaited::KIND, true).await?,
            events: registers::events::revision(tx, self.schema).await?,
            erasures: ERASURES.revision(tx).await?,
        };
        if let Some((_, holds)) = last.filter(|(previous, _)| **previous == current)
            && !self.learn_identifiers(tx, &holds).await?
        {
            return Ok(holds);
        }
        let mut index = registers::holds::index(tx, &current.holds, self.schema, now).await?;
        registers::exceptions::index(tx, &current.exceptions, self.schema, now, &mut index).await?;
        if current.events.is_some() {
            registers::events::index(tx, self.schema, &mut index).await?;
        }
        if current.erasures.is_some() {
            index.erasures = registers::erasures::index(tx).await?;
        }
        index.awaited = registers::awaited::index(&current.awaited)?;
        self.learn_identifiers(tx, &index).await?;
        let scopes: Vec<&Scope> = index.scopes().map(|(_, scope)| scope).collect();
        // While an archive of people cannot be read, any address may be a held person's.
        if let Ok(archived) = Box::pin(self.archived_identifiers(tx, &scopes)).await {
            let mut known = lock(&self.identifiers);
            registers::identifiers::merge(&mut known, archived);
            index.add_identifiers(&known);
        }
        index.follow_orphans(&self.schema.compiled);
        let holds = Arc::new(index);
        *lock(&self.holds) = HoldSource::Register(Some((Arc::new(current), Arc::clone(&holds))));
        Ok(holds)
    }

    /// Reads what the held people are and were known by, and returns whether any of that is new to this reader.
    async fn learn_identifiers(&self, tx: &mut Tx, holds: &HoldIndex) -> Result<bool> {
        if holds.is_empty()
            || !self.schema.compiled.identifiers.iter().any(|identifier| identifier.is_matched)
        {
            return Ok(false);
        }
        let scopes: Vec<&Scope> = holds.scopes().map(|(_, scope)| scope).collect();
        let mut found = registers::identifiers::current(tx, self.schema, &scopes, Reach::Equal).await?;
        registers::identifiers::merge(&mut found, registers::identifiers::stored(tx).await?);
        Ok(registers::identifiers::merge(&mut lock(&self.identifiers), found))
    }

    pub(crate) fn mode(&self) -> RunMode {
        *lock(&self.mode)
    }

    /// Sets what makes actions due in the transactions that follow.
    pub(crate) fn set_mode(&self, mode: RunMode) {
        *lock(&self.mode) = mode;
    }

    /// Returns whether the action can become due on the dataset: by a rule, or in an erasure by its `on_erasure`.
    pub(crate) fn schedules(&self, dataset: DatasetId, action: Action) -> bool {
        match self.mode() {
            RunMode::Rules => self.schema.compiled.schedules(dataset, action),
            RunMode::Erasures | RunMode::Erasure(_) => {
                self.schema.compiled.erasure_timing(dataset, action).is_some()
            }
        }
    }

    /// Returns a context for evaluating records after their transaction has ended.
    pub(crate) fn context<'j>(&'j self, holds: &'j HoldIndex, now: Now) -> EvalContext<'j> {
        EvalContext { compiled: &self.schema.compiled, holds, now, mode: self.mode() }
    }

    /// Visits every record of a dataset, with one transaction for each page.
    pub(crate) async fn each_page(
        &self,
        dataset: DatasetId,
        mut visit: impl FnMut(&View<'_>, &[Arc<LoadedRecord>]) + Send,
    ) -> Result<()> {
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let mut view = self.open(Access::Read).await?;
            let (records, next) = view.scan(dataset, &Filter::All, paging, Extra::None).await?;
            visit(&view, &records);
            pager.advance(next);
        }
        Ok(())
    }

    /// Returns the number of records in a dataset.
    pub(crate) async fn count(&self, dataset: DatasetId) -> Result<u64> {
        if self.schema.compiled.source(dataset).is_none() {
            return Ok(self
                .engine
                .store
                .begin(Access::Read)
                .await?
                .count(&self.schema.bound[dataset].table, &Filter::All)
                .await?);
        }
        let mut count = 0;
        Reader::new(self.engine, self.schema, self.as_of)
            .each_page(dataset, |_, records| count += records.len() as u64)
            .await?;
        Ok(count)
    }

    pub(crate) fn archived_keys(&self) -> MutexGuard<'_, Archived> {
        lock(&self.archived_keys)
    }

    /// Returns the deletions and detachments that a plan has simulated so far.
    pub(crate) fn overlay(&self) -> MutexGuard<'_, DryRunOverlay> {
        lock(&self.overlay)
    }
}

impl Engine {
    /// Does the same as [`Engine::begin_exclusive`], for a decision that needs to evaluate records.
    pub(crate) async fn begin_exclusive_view<'a>(
        &'a self,
        reader: &'a Reader<'a>,
        actor: &'a Actor,
    ) -> Result<(View<'a>, Recorder<'a>)> {
        self.store.migrate().await?;
        let mut view = reader.open(Access::Exclusive).await?;
        Control::read(&mut view.tx).await?.require_active(&self.policy)?;
        agreement::settle(&mut view.tx).await?;
        Ok((view, self.recorder(actor)))
    }
}
