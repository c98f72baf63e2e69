//! A store whose calls take a random time, and fail before or after they take effect.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use retention_core::Key;
use retention_core::audit::Entry;
use retention_core::store::*;

use super::world::{World, Writes, id_of};

#[derive(Clone)]
pub struct Flaky(pub MemoryStore, pub Arc<Mutex<World>>);

struct Watched {
    inner: Box<dyn Transaction>,
    store: Flaky,
    writes: Writes,
}

/// tokio's clock is paused, so this only decides which task goes next.
pub async fn pause(world: &Mutex<World>) {
    let time = world.lock().unwrap().below(8);
    tokio::time::sleep(Duration::from_millis(time)).await;
}

impl Flaky {
    /// `weight` makes the calls that are few, and matter most, fail more often.
    fn fault(&self, weight: u64, kinds: &[ErrorKind]) -> Result<()> {
        let mut world = self.1.lock().unwrap();
        if !world.fails(weight) {
            return Ok(());
        }
        world.tally.store_faults += 1;
        Err(StoreError::new(kinds[world.below(kinds.len() as u64) as usize], "simulated"))
    }

    fn note_document(&self, kind: &str, document: &Document) {
        if kind == INTENTS {
            self.1.lock().unwrap().intents.push(document.id.clone());
        }
    }

    /// The ids of intents are random. Putting them in order of age lets a seed replay exactly.
    fn sort_documents(&self, kind: &str, documents: &mut [Document]) {
        if kind == INTENTS {
            let world = self.1.lock().unwrap();
            documents.sort_by_key(|document| world.intents.iter().position(|id| *id == document.id));
        }
    }
}

const INTENTS: &str = "intent";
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
        pause(&self.1).await;
        self.fault(2, &ANY)?;
        Ok(Box::new(Watched {
            inner: self.0.begin(access).await?,
            store: self.clone(),
            writes: Writes::default(),
        }))
    }

    async fn reclaim(&self, _: bool) -> Result<Option<Space>> {
        self.fault(1, &ANY).map(|()| None)
    }
}

#[async_trait]
impl Transaction for Watched {
    async fn commit(self: Box<Self>) -> Result<()> {
        let Watched { inner, store, writes } = *self;
        pause(&store.1).await;
        store.fault(10, &ANY)?;
        inner.commit().await?;
        store.1.lock().unwrap().commit(&writes);
        pause(&store.1).await;
        store.fault(20, &[ErrorKind::Unavailable])
    }
}

/// Passes each call on, and may fail after it. Within a transaction, that covers failing before it too.
macro_rules! pass_on {
    ($trait:ident, $own:ident, $answer:ident; $($name:ident($($argument:ident: $type:ty),*) -> $result:ty $(= $note:expr)?;)*) => {
        #[async_trait]
        impl $trait for Watched {$(
            async fn $name(&mut self, $($argument: $type),*) -> Result<$result> {
                let $own = self;
                #[allow(unused_mut)]
                let mut $answer = $own.inner.$name($($argument),*).await?;
                $($note;)?
                $own.store.fault(1, &ANY).map(|()| $answer)
            }
        )*}
    };
}

pass_on! { Records, own, answer;
    scan(scan: Scan<'_>) -> Page;
    claim_page(scan: Scan<'_>) -> Option<Page>;
    count(table: &Table, filter: &Filter) -> u64;
    fetch(target: Target<'_>, keys: &[Key], columns: &[String]) -> Vec<Row>;
    join(join: Join<'_>) -> Page;
    delete(target: Target<'_>, keys: &[Key]) -> () =
        own.writes.deleted.extend(keys.iter().map(|key| (target.table.name.clone(), id_of(key.parts()))));
    update(target: Target<'_>, update: Update<'_>) -> () =
        own.writes.updated.extend(update.rows.iter().map(|(key, _)| id_of(key.parts())));
    insert(target: Target<'_>, columns: &[String], rows: &[Row]) -> () =
        own.writes.inserted.extend(rows.iter().map(|row| (target.table.name.clone(), row.clone())));
}

pass_on! { State, own, answer;
    documents(kind: &str, only_open: bool) -> Vec<Document> = own.store.sort_documents(kind, &mut answer);
    document(kind: &str, id: &str) -> Option<Document>;
    put_document(kind: &str, document: &Document) -> () = own.store.note_document(kind, document);
    remove_document(kind: &str, id: &str) -> ();
    marks(scope: &str, keys: &[Vec<u8>]) -> Vec<Mark>;
    put_marks(scope: &str, marks: &[Mark]) -> ();
    remove_marks(scope: &str, keys: &[Vec<u8>]) -> ();
}

pass_on! { Trail, own, answer;
    head() -> Option<Head>;
    append(entry: &StoredEntry) -> () = own.writes.events.push(serde_json::from_str::<Entry>(&entry.body).unwrap().event);
    entries(query: EntryQuery<'_>) -> Vec<StoredEntry>;
    remove_entries(through: u64) -> ();
}
