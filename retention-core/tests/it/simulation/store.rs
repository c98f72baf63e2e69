//! A store whose calls take a random time, and fail before or after they take effect.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use retention_core::audit::{Entry, Event};
use retention_core::store::*;
use retention_core::{Key, Value};

use super::world::World;

#[derive(Clone)]
pub struct Flaky(pub MemoryStore, pub Arc<Mutex<World>>);

struct Watched {
    inner: Box<dyn Transaction>,
    store: Flaky,
    deleted: Vec<i64>,
    evidence: u64,
}

impl Flaky {
    /// tokio's clock is paused, so this only decides which task goes next.
    async fn pause(&self) {
        let time = self.1.lock().unwrap().below(8);
        tokio::time::sleep(Duration::from_millis(time)).await;
    }

    /// `weight` makes the calls that are few, and matter most, fail more often.
    fn fault(&self, weight: u64, kinds: &[ErrorKind]) -> Result<()> {
        let mut world = self.1.lock().unwrap();
        let odds = world.odds;
        if odds == 0 || world.below(odds) >= weight {
            return Ok(());
        }
        world.faults += 1;
        Err(StoreError::new(kinds[world.below(kinds.len() as u64) as usize], "simulated"))
    }
}

const ANY: [ErrorKind; 4] = [ErrorKind::Unavailable, ErrorKind::Busy, ErrorKind::Contended, ErrorKind::Other];

#[async_trait]
impl Store for Flaky {
    async fn catalog(&self) -> Result<Catalog> {
        self.fault(1, &ANY)?;
        self.0.catalog().await
    }

    async fn migrate(&self) -> Result<()> {
        self.fault(1, &ANY)
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        self.pause().await;
        self.fault(2, &ANY)?;
        Ok(Box::new(Watched {
            inner: self.0.begin(access).await?,
            store: self.clone(),
            deleted: Vec::new(),
            evidence: 0,
        }))
    }

    async fn reclaim(&self, _: bool) -> Result<Option<Space>> {
        self.fault(1, &ANY).map(|()| None)
    }
}

#[async_trait]
impl Transaction for Watched {
    async fn commit(self: Box<Self>) -> Result<()> {
        let Watched { inner, store, deleted, evidence } = *self;
        store.pause().await;
        store.fault(10, &ANY)?;
        inner.commit().await?;
        store.1.lock().unwrap().commit(&deleted, evidence);
        store.pause().await;
        store.fault(20, &[ErrorKind::Unavailable])
    }
}

/// Passes each call on, and may fail after it. Within a transaction, that covers failing before it too.
macro_rules! pass_on {
    ($trait:ident, $own:ident; $($name:ident($($argument:ident: $type:ty),*) -> $result:ty $(= $note:expr)?;)*) => {
        #[async_trait]
        impl $trait for Watched {$(
            async fn $name(&mut self, $($argument: $type),*) -> Result<$result> {
                let $own = self;
                let result = $own.inner.$name($($argument),*).await?;
                $($note;)?
                $own.store.fault(1, &ANY).map(|()| result)
            }
        )*}
    };
}

fn id(key: &Key) -> i64 {
    let [Value::Int(id)] = key.parts() else { panic!("{key:?}") };
    *id
}

fn disposed_of(entry: &StoredEntry) -> u64 {
    if let Event::Disposal(disposal) = serde_json::from_str::<Entry>(&entry.body).unwrap().event {
        disposal.count
    } else {
        0
    }
}

pass_on! { Records, own;
    scan(scan: Scan<'_>) -> Page;
    claim_page(scan: Scan<'_>) -> Option<Page>;
    count(table: &Table, filter: &Filter) -> u64;
    fetch(target: Target<'_>, keys: &[Key], columns: &[String]) -> Vec<Row>;
    join(join: Join<'_>) -> Page;
    delete(target: Target<'_>, keys: &[Key]) -> () = own.deleted.extend(keys.iter().map(id));
    update(target: Target<'_>, update: Update<'_>) -> ();
}

pass_on! { State, own;
    documents(kind: &str, only_open: bool) -> Vec<Document>;
    document(kind: &str, id: &str) -> Option<Document>;
    put_document(kind: &str, document: &Document) -> ();
    remove_document(kind: &str, id: &str) -> ();
    marks(scope: &str, keys: &[Vec<u8>]) -> Vec<Mark>;
    put_marks(scope: &str, marks: &[Mark]) -> ();
    remove_marks(scope: &str, keys: &[Vec<u8>]) -> ();
}

pass_on! { Trail, own;
    head() -> Option<Head>;
    append(entry: &StoredEntry) -> () = own.evidence += disposed_of(entry);
    entries(query: EntryQuery<'_>) -> Vec<StoredEntry>;
    remove_entries(through: u64) -> ();
}
