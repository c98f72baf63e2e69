//! [`SqlStore`], which combines a driver with a dialect.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use retention_core::store::{
    Access, Catalog, CopyPlace, ErrorKind, Result, Space, Store, StoreError, Transaction,
};

use crate::dialect::Dialect;
use crate::mysql::MySql;
use crate::postgres::Postgres;
use crate::sqlite::Sqlite;
use crate::transaction::SqlTransaction;
use crate::{Connection, Driver, Timeouts, migrations};

/// A [`Store`] on a SQL database. It is cheap to clone.
#[derive(Clone)]
pub struct SqlStore {
    driver: Arc<dyn Driver>,
    dialect: Arc<dyn Dialect>,
}

impl SqlStore {
    /// Creates a store on SQLite, which waits up to `busy_timeout` for a lock.
    pub fn sqlite(driver: impl Driver, busy_timeout: Duration) -> SqlStore {
        SqlStore { driver: Arc::new(driver), dialect: Arc::new(Sqlite::new(busy_timeout)) }
    }

    /// Creates a store on PostgreSQL. Without a `home_schema`, it searches for the schema that has the engine's tables.
    pub fn postgres(driver: impl Driver, timeouts: Timeouts, home_schema: Option<String>) -> SqlStore {
        SqlStore { driver: Arc::new(driver), dialect: Arc::new(Postgres { timeouts, home_schema }) }
    }

    /// Creates a store on MySQL or MariaDB.
    pub fn mysql(driver: impl Driver, timeouts: Timeouts) -> SqlStore {
        SqlStore { driver: Arc::new(driver), dialect: Arc::new(MySql::new(timeouts)) }
    }

    /// Takes a connection, starts a transaction on it, and takes the fence as `access` requires.
    async fn open(&self, access: Access) -> Result<Box<dyn Connection>> {
        let mut connection = self.driver.connect().await?;
        match self.dialect.begin(&mut *connection, access).await {
            // `Contended` would make the engine try a smaller batch. That would not help, because no
            // row is involved yet.
            Err(error) if error.kind() == ErrorKind::Contended => Err(StoreError::new(
                ErrorKind::Busy,
                format!(
                    "timed out waiting for the fence (the lock that orders holds and disposals): {error}"
                ),
            )
            .caused_by(error)),
            begun => begun.map(|()| connection),
        }
    }

    /// Marks a table as unusable if it is in another schema or database that has retention tables of its own. The holds
    /// stored there are not visible to this store.
    async fn exclude_other_homes(
        &self,
        connection: &mut dyn Connection,
        catalog: &mut Catalog,
    ) -> Result<()> {
        // On MySQL, a name with no schema is in the connection's own database, so it is this store's own table.
        let registers = catalog.tables.iter().filter(|table| {
            table.name != migrations::TABLES[0]
                && table.path.last().is_some_and(|name| name == migrations::TABLES[0])
        });
        let mut homes: Vec<String> = registers.filter_map(|table| table.path.first().cloned()).collect();
        if homes.is_empty() {
            return Ok(());
        }
        let own = self.dialect.home(connection).await?.prefix;
        homes.retain(|home| self.dialect.quote(home) + "." != own);
        for table in &mut catalog.tables {
            if let Some(home) = table.path.first().filter(|schema| homes.contains(schema)) {
                let why = format!(
                    "`{home}` has retention tables of its own, whose holds this connection does not see"
                );
                table.unusable = Some((
                    why,
                    format!("enforce this table's policy with `{home}` as the home schema or database"),
                ));
            }
        }
        Ok(())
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
        let connection = &mut *self.open(Access::Read).await?;
        let mut catalog = self.dialect.catalog(connection).await?;
        self.exclude_other_homes(connection, &mut catalog).await?;
        let is_own = |name: &String| migrations::TABLES.iter().any(|own| own.eq_ignore_ascii_case(name));
        catalog.tables.retain(|table| !table.path.last().is_some_and(is_own));
        Ok(catalog)
    }

    async fn migrate(&self) -> Result<()> {
        // The version is checked without the fence first. Otherwise every call would take the fence for nothing.
        let (version, _) = migrations::version(&*self.dialect, &mut *self.open(Access::Read).await?).await?;
        if version == self.dialect.migrations().len() {
            return Ok(());
        }
        migrations::migrate(&*self.dialect, &mut *self.open(Access::Exclusive).await?).await
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        if access == Access::Dispose {
            self.dialect.await_turn(&*self.driver).await;
        }
        let mut connection = self.open(access).await?;
        // The version is checked for every transaction, because a newer program may migrate the tables during a run.
        let (version, prefix) = migrations::version(&*self.dialect, &mut *connection).await?;
        if version == 0 && access != Access::Read {
            return Err(StoreError::new(
                ErrorKind::Damaged,
                "the retention tables no longer exist; restore them from a backup",
            ));
        }
        Ok(Box::new(SqlTransaction {
            connection,
            dialect: Arc::clone(&self.dialect),
            access,
            home: (version > 0).then_some(prefix),
        }))
    }

    async fn reclaim(&self, compact: bool) -> Result<Option<Space>> {
        self.dialect.reclaim(&*self.driver, compact).await
    }

    async fn replica_lag(&self) -> Result<Option<Duration>> {
        self.dialect.replica_lag(&mut *self.driver.connect().await?).await
    }

    async fn clear_copies(&self, place: &CopyPlace) -> Result<bool> {
        self.dialect.clear_copies(&mut *self.driver.connect().await?, place).await
    }
}

/// Implements `Store` for a type by handing each call to the [`SqlStore`] in its field `store`.
/// Further methods of the trait can follow the type.
#[macro_export]
macro_rules! delegate_store {
    ($type:ty $(, $($more:tt)*)?) => {
        #[async_trait::async_trait]
        impl retention_core::store::Store for $type {
            async fn catalog(&self) -> retention_core::store::Result<retention_core::store::Catalog> {
                self.store.catalog().await
            }

            async fn migrate(&self) -> retention_core::store::Result<()> {
                self.store.migrate().await
            }

            async fn begin(
                &self,
                access: retention_core::store::Access,
            ) -> retention_core::store::Result<Box<dyn retention_core::store::Transaction>> {
                self.store.begin(access).await
            }

            async fn reclaim(&self, compact: bool) -> retention_core::store::Result<Option<retention_core::store::Space>> {
                self.store.reclaim(compact).await
            }

            async fn clear_copies(&self, place: &retention_core::store::CopyPlace) -> retention_core::store::Result<bool> {
                self.store.clear_copies(place).await
            }

            $($($more)*)?
        }
    };
}
