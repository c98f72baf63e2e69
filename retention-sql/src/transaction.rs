//! The transaction type of [`SqlStore`](crate::SqlStore).

use std::sync::Arc;

use async_trait::async_trait;
use retention_core::store::{Access, Partitions, Result, Transaction};

use crate::Connection;
use crate::dialect::Dialect;

pub(crate) struct SqlTransaction {
    pub(crate) connection: Box<dyn Connection>,
    pub(crate) dialect: Arc<dyn Dialect>,
    pub(crate) access: Access,
    /// The schema prefix of the engine's tables, or `None` if they do not exist yet.
    pub(crate) home: Option<String>,
}

#[async_trait]
impl Transaction for SqlTransaction {
    async fn commit(mut self: Box<Self>) -> Result<()> {
        match self.access {
            Access::Read => self.connection.commit().await,
            Access::Dispose | Access::Exclusive => self.dialect.commit_write(&mut *self.connection).await,
        }
    }

    fn yields_to_holds(&self) -> bool {
        self.dialect.is_clustered()
    }

    fn partitions(&mut self) -> Option<&mut dyn Partitions> {
        if self.dialect.drops_partitions() { Some(self) } else { None }
    }
}

impl Drop for SqlTransaction {
    fn drop(&mut self) {
        if self.access == Access::Dispose {
            self.dialect.end_turn();
        }
    }
}
