//! Loading records, with their ancestors, descendants and referrers, for the pure engine to judge.

pub(super) mod bundled;
mod covers;
mod equality;
pub(super) mod forest;
mod gone;
mod joins;
pub(super) mod links;
mod lookup;
pub(super) mod members;
mod order;
mod orphans;
mod owned;
mod ranks;
pub(super) mod rewrite;
mod survey;
pub(super) mod top;
pub(super) mod view;
mod walk;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(super) use forest::{Detachment, Forest, Gathering};
pub(super) use gone::Gone;
pub(super) use lookup::{find, readings};
pub(super) use order::Order;
pub(super) use orphans::count_orphans;
pub(super) use owned::Owned;
pub(super) use survey::{Survey, assess, survey};
pub(super) use top::Top;
pub(super) use view::{Extra, View, check_width};
pub(super) use walk::{Piece, Walk};

use super::registers::control::Control;
use super::{Engine, Result, Schema, registers};
use crate::Action;
use crate::eligibility::{Facts, HoldIndex, Judge, Mandate, Now};
use crate::store::{Access, Document, Filter, Paging};
use crate::time::Instant;
use forest::keys::Archived;
use view::objects::Found;

/// Opens transactions in which records can be judged.
pub(super) struct Reader<'a> {
    pub(super) engine: &'a Engine,
    pub(super) schema: &'a Schema,
    pub(super) as_of: Instant,
    holds: Mutex<HoldSource>,
    gone: Mutex<Gone>,
    /// The revision of the locked minimums that the policy is known to respect.
    locks: AtomicU64,
    /// By dataset and rule.
    rankings: Mutex<foldhash::HashMap<(usize, usize), Arc<ranks::Rankings>>>,
    archived_keys: Mutex<Archived>,
    other_names: Mutex<BTreeMap<LinkId, Arc<links::OtherNames>>>,
    mandate: Mutex<Mandate>,
}

/// A dataset, a store and the position of the column that links the one to the other.
type LinkId = (usize, String, usize);

#[derive(Clone)]
enum HoldSource {
    /// The register, with the index of what it held last time.
    Register(Option<(Arc<Registers>, Arc<HoldIndex>)>),
    Fixed(Arc<HoldIndex>),
}

/// Enough of the registers to tell whether they have changed.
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
    /// The rows asked for at a time.
    pub(super) const PAGE: usize = 5_000;

    pub(super) fn new(engine: &'a Engine, schema: &'a Schema, as_of: Instant) -> Self {
        Reader {
            engine,
            schema,
            as_of,
            holds: Mutex::new(HoldSource::Register(None)),
            gone: Mutex::default(),
            locks: AtomicU64::new(0),
            rankings: Mutex::default(),
            archived_keys: Mutex::default(),
            other_names: Mutex::default(),
            mandate: Mutex::default(),
        }
    }

    /// A reader that sees these holds in place of the register's. It is only for counting.
    pub(super) fn with_holds(engine: &'a Engine, schema: &'a Schema, mut holds: HoldIndex) -> Self {
        holds.follow_orphans(&schema.book);
        Reader {
            holds: Mutex::new(HoldSource::Fixed(Arc::new(holds))),
            ..Reader::new(engine, schema, engine.clock.now())
        }
    }

    /// Takes the fence that `access` calls for, and only then reads the holds and the clock. A hold
    /// is thus either seen here, or placed after this transaction has ended.
    pub(super) async fn open(&self, access: Access) -> Result<View<'_>> {
        let mut tx = self.engine.store.begin(access).await?;
        let now = self.engine.clock.now();
        if access == Access::Dispose {
            self.schema.permit_disposal()?;
            Control::read(&mut *tx).await?.permit_disposal(&self.engine.policy)?;
            let revision = registers::locks::revision(&mut *tx).await?;
            if revision != self.locks.load(Ordering::Relaxed) {
                registers::locks::check(&mut *tx, self.schema).await?;
                self.locks.store(revision, Ordering::Relaxed);
            }
        }
        let source = lock(&self.holds).clone();
        let holds = match source {
            HoldSource::Fixed(holds) => holds,
            HoldSource::Register(last) => {
                let open = Registers {
                    holds: registers::holds::open_documents(&mut *tx).await?,
                    exceptions: tx.documents(registers::exceptions::KIND, true).await?,
                    awaited: tx.documents(registers::awaited::KIND, true).await?,
                    events: registers::events::revision(&mut *tx, self.schema).await?,
                    erasures: registers::erasures::revision(&mut *tx).await?,
                };
                match last {
                    Some((documents, holds)) if *documents == open => holds,
                    Some(_) | None => {
                        let mut index =
                            registers::holds::index(&mut *tx, &open.holds, self.schema, now).await?;
                        registers::exceptions::index(
                            &mut *tx,
                            &open.exceptions,
                            self.schema,
                            now,
                            &mut index,
                        )
                        .await?;
                        if open.events.is_some() {
                            registers::events::index(&mut *tx, self.schema, &mut index).await?;
                        }
                        if open.erasures.is_some() {
                            index.erasures = registers::erasures::index(&mut *tx).await?;
                        }
                        index.awaited = registers::awaited::index(&open.awaited)?;
                        index.follow_orphans(&self.schema.book);
                        let holds = Arc::new(index);
                        *lock(&self.holds) = HoldSource::Register(Some((Arc::new(open), Arc::clone(&holds))));
                        holds
                    }
                }
            }
        };
        // If the clock has been put back since the run began, the earlier reading is the safe one.
        let rules = if access == Access::Read { self.as_of } else { self.as_of.min(now) };
        Ok(View {
            tx,
            reader: self,
            holds,
            now: Now { rules, holds: now },
            access,
            archived_files: Default::default(),
            claimed: Found::default(),
            mandate: self.mandate(),
        })
    }

    pub(super) fn mandate(&self) -> Mandate {
        *lock(&self.mandate)
    }

    /// Sets what makes actions due in the transactions that follow.
    pub(super) fn act_on(&self, mandate: Mandate) {
        *lock(&self.mandate) = mandate;
    }

    /// Whether a rule, or while erasing the dataset's `on_erasure`, can make the action due.
    pub(super) fn schedules(&self, dataset: usize, action: Action) -> bool {
        match self.mandate() {
            Mandate::Rules => self.schema.book.schedules(dataset, action),
            Mandate::Erasures | Mandate::Erasure(_) => self.schema.book.turn(dataset, action).is_some(),
        }
    }

    /// The judge of a transaction that has ended.
    pub(super) fn judge<'j>(&'j self, holds: &'j HoldIndex, now: Now) -> Judge<'j> {
        Judge { book: &self.schema.book, holds, now, mandate: self.mandate() }
    }

    /// Visits every record of a dataset, a page to a transaction.
    pub(super) async fn each_page(
        &self,
        dataset: usize,
        mut visit: impl FnMut(&View<'_>, &[Arc<Facts>]) + Send,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let mut view = self.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) = view.scan(dataset, &Filter::All, paging, Extra::None).await?;
            visit(&view, &records);
            after = next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// How many records a dataset has.
    pub(super) async fn count(&self, dataset: usize) -> Result<u64> {
        if self.schema.book.source(dataset).is_none() {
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

    pub(super) fn archived_keys(&self) -> MutexGuard<'_, Archived> {
        lock(&self.archived_keys)
    }

    /// What a plan has so far pretended to delete or detach.
    pub(super) fn gone(&self) -> MutexGuard<'_, Gone> {
        lock(&self.gone)
    }
}
