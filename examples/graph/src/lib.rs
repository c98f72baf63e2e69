//! A store of your own: a tiny property graph in memory, which passes the conformance suite.
//!
//! The engine sees a label as a table, a node as a row and a property as a column. An edge is a property that names
//! another node, and is declared as a foreign key.

mod graph;
mod records;
mod registers;

use std::sync::Arc;

use async_trait::async_trait;
use retention_core::store::{
    Access, Catalog, ErrorKind, Result, Space, Store, StoreError, Table, Transaction,
};
use tokio::sync::{Mutex, OwnedMutexGuard};

pub use graph::{Graph, Node};
use registers::Registers;

/// A graph that the application and the engine share.
#[derive(Clone)]
pub struct GraphStore(Arc<Mutex<Contents>>);

/// The engine's state lives beside the nodes, so that both commit together.
#[derive(Clone, Default)]
struct Contents {
    graph: Arc<Graph>,
    registers: Arc<Registers>,
}

/// It has the one lock, which serves as the fence, and works on a copy until it commits.
struct Session {
    committed: OwnedMutexGuard<Contents>,
    draft: Contents,
    access: Access,
}

impl GraphStore {
    /// An empty graph whose nodes can have these labels.
    pub fn new(labels: Vec<Table>) -> Self {
        GraphStore(Arc::new(Mutex::new(Contents {
            graph: Arc::new(Graph::new(labels)),
            ..Contents::default()
        })))
    }

    /// The application's own way to the graph.
    pub async fn with<T>(&self, work: impl FnOnce(&mut Graph) -> T) -> T {
        work(Arc::make_mut(&mut self.0.lock().await.graph))
    }
}

impl Session {
    fn writable(&mut self) -> Result<&mut Contents> {
        match self.access {
            Access::Read => Err(StoreError::new(ErrorKind::ReadOnly, "the transaction only reads")),
            Access::Dispose | Access::Exclusive => Ok(&mut self.draft),
        }
    }
}

#[async_trait]
impl Store for GraphStore {
    async fn catalog(&self) -> Result<Catalog> {
        Ok(Catalog::new(self.0.lock().await.graph.labels.clone()))
    }

    async fn migrate(&self) -> Result<()> {
        Ok(())
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        let committed = Arc::clone(&self.0).lock_owned().await;
        Ok(Box::new(Session { draft: committed.clone(), committed, access }))
    }

    async fn reclaim(&self, _compact: bool) -> Result<Option<Space>> {
        Ok(None)
    }
}

#[async_trait]
impl Transaction for Session {
    async fn commit(mut self: Box<Self>) -> Result<()> {
        *self.committed = self.draft;
        Ok(())
    }
}
