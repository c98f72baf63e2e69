//! A store made of a driver and a dialect.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use retention_core::store::{Access, Catalog, Result, Space, Store, Transaction};

use crate::dialect::Dialect;
use crate::sqlite::Sqlite;
use crate::{Connection, Driver, migrations};

/// A [`Store`] on a SQL database. It is cheap to clone.
#[derive(Clone)]
pub struct SqlStore {
    driver: Arc<dyn Driver>,
    dialect: Arc<dyn Dialect>,
}

pub(crate) struct SqlTransaction {
    pub(crate) connection: Box<dyn Connection>,
    pub(crate) dialect: Arc<dyn Dialect>,
    /// Whether the engine's tables exist.
    pub(crate) migrated: bool,
    access: Access,
}

impl SqlStore {
    /// A store on SQLite, which waits up to `busy_timeout` for a lock. The driver's connections must
    /// have run [`sqlite::SETUP`](crate::sqlite::SETUP).
    pub fn sqlite(driver: impl Driver, busy_timeout: Duration) -> SqlStore {
        SqlStore { driver: Arc::new(driver), dialect: Arc::new(Sqlite::new(busy_timeout)) }
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlStore").finish_non_exhaustive()
    }
}

#[async_trait]
impl Store for SqlStore {
    async fn catalog(&self) -> Result<Catalog> {
        let mut connection = self.driver.connect().await?;
        self.dialect.begin(&mut *connection, Access::Read).await?;
        let mut catalog = self.dialect.catalog(&mut *connection).await?;
        catalog
            .tables
            .retain(|table| !migrations::TABLES.iter().any(|own| own.eq_ignore_ascii_case(&table.name)));
        Ok(catalog)
    }

    async fn migrate(&self) -> Result<()> {
        migrations::migrate(&*self.dialect, &mut *self.driver.connect().await?).await
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        if access == Access::Dispose {
            self.dialect.await_turn().await;
        }
        let mut connection = self.driver.connect().await?;
        self.dialect.begin(&mut *connection, access).await?;
        // Checked every time, because a newer program may migrate the tables in the middle of a run.
        let migrated = migrations::version(&*self.dialect, &mut *connection).await? > 0;
        Ok(Box::new(SqlTransaction { connection, dialect: Arc::clone(&self.dialect), migrated, access }))
    }

    async fn reclaim(&self, compact: bool) -> Result<Option<Space>> {
        self.dialect.reclaim(&mut *self.driver.connect().await?, compact).await
    }
}

#[async_trait]
impl Transaction for SqlTransaction {
    async fn commit(mut self: Box<Self>) -> Result<()> {
        self.connection.script("COMMIT").await
    }
}

impl Drop for SqlTransaction {
    fn drop(&mut self) {
        if self.access == Access::Dispose {
            self.dialect.end_turn();
        }
    }
}
