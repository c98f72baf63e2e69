//! The further servers on which the conformance suite and a dialect's own cases run.

use std::cell::Cell;

use crate::db::Kind;

/// A server that speaks the dialect of one [`Kind`], but is not the usual server of that kind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Server {
    NewestPostgres,
    /// MySQL itself. The usual server of `Kind::MySql` is MariaDB.
    OracleMySql,
    /// A cluster of two MariaDB nodes. A database is made on the first.
    Galera,
}

tokio::task_local! {
    /// The server of the running test, and whether the test has asked for it.
    static CHOSEN: (Server, Cell<bool>);
}

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run scripts/test"))
}

impl Server {
    pub fn kind(self) -> Kind {
        match self {
            Server::NewestPostgres => Kind::Postgres,
            Server::OracleMySql | Server::Galera => Kind::MySql,
        }
    }

    /// An administrator's URL for each node.
    pub fn admin_urls(self) -> Vec<String> {
        let name = match self {
            Server::NewestPostgres => "RETENTION_TEST_NEWEST_POSTGRES",
            Server::OracleMySql => "RETENTION_TEST_ORACLE_MYSQL",
            Server::Galera => "RETENTION_TEST_GALERA",
        };
        variable(name).split(' ').map(str::to_owned).collect()
    }

    /// Runs a test so that `Db::new` makes the databases of this server's kind here.
    pub async fn run<T>(self, test: impl Future<Output = T>) -> T {
        let checked = async {
            let output = test.await;
            assert!(CHOSEN.with(|(_, is_used)| is_used.get()), "the test never used {self:?}");
            output
        };
        CHOSEN.scope((self, Cell::new(false)), checked).await
    }

    /// An administrator's URL for the server that the running test has chosen for this kind, if it has.
    pub fn chosen_url(kind: Kind) -> Option<String> {
        let url = CHOSEN.try_with(|(server, is_used)| {
            (server.kind() == kind).then(|| {
                is_used.set(true);
                server.admin_urls().remove(0)
            })
        });
        url.ok().flatten()
    }
}
