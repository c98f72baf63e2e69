//! The session settings that affect values or safety.

use retention_core::store::Result;

use crate::connection::RowExt;
use crate::{Connection, Statement};

/// Saves the application's `TimeZone` and `DateStyle`, and switches to UTC and ISO dates. The text of a time range
/// depends on both settings, and a hold on such a key must match no matter who runs the policy.
pub(super) const READ_IN_UTC: &str = "
    SELECT set_config('retention.zone', current_setting('TimeZone'), true),
           set_config('retention.dates', current_setting('DateStyle'), true);
    SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, MDY';";

/// Runs statements with the application's settings, which its triggers and defaults expect. Returns how
/// many rows they changed.
pub(super) async fn execute_as_application(
    connection: &mut dyn Connection,
    statements: Vec<Statement>,
) -> Result<u64> {
    const OWN: &str = "SELECT set_config('TimeZone', current_setting('retention.zone'), true),
                              set_config('DateStyle', current_setting('retention.dates'), true)";
    connection.script(OWN).await?;
    let changed = connection.execute(statements).await?;
    // A trigger can defer other triggers again. Those would run at the commit, after the side effects are checked.
    connection.script(&format!("SET CONSTRAINTS ALL IMMEDIATE; {READ_IN_UTC}")).await?;
    Ok(changed)
}

/// Returns a message with a remedy if disposal is unsafe in this session. `home` is the quoted schema
/// name followed by a dot.
pub(super) async fn unsafe_because(connection: &mut dyn Connection, home: &str) -> Result<Option<String>> {
    const QUERY: &str = "
        SELECT current_setting('session_replication_role') = 'replica', EXISTS (
            SELECT FROM pg_catalog.pg_subscription_rel AS s
            JOIN pg_catalog.pg_class AS c ON c.oid = s.srrelid AND c.relname = 'retention_state'
            JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
            WHERE '\"' || replace(n.nspname, '\"', '\"\"') || '\".' = $1)";
    const CAUSES: [&str; 2] = [
        "`session_replication_role` is `replica`, so neither triggers nor foreign keys would act; reset it for this role",
        "a subscription replicates the holds from another server, so one placed there may not have arrived; run on the \
         publisher, or drop the subscription",
    ];
    let row = connection.all(Statement::new(QUERY, [home.into()])).await?.pop().unwrap_or_default();
    Ok((0..CAUSES.len()).find(|&at| row.int(at) != 0).map(|at| CAUSES[at].to_owned()))
}
