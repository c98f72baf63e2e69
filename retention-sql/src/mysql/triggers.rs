//! Checking from their source text that triggers write only to the tables and columns in `side_effects`.

use std::collections::BTreeSet;

use retention_core::store::{Result, Row};

use super::catalog::name_at;
use super::{MySql, catalog, column_effects};
use crate::Connection;
use crate::connection::RowExt;
use crate::dialect::{Write, WriteKind};
use crate::sql::syntax::Syntax;

/// Returns whether the triggers that may have fired name only the listed tables, and no other table,
/// view or routine. Their text is the only evidence, so a trigger fails the check if its text is
/// hidden, or if it merely reads another table. It is an error if they may do more to a table than change its listed
/// columns.
pub(super) async fn stays_within_side_effects(
    dialect: &MySql,
    connection: &mut dyn Connection,
    write: &Write<'_>,
) -> Result<bool> {
    const NAMES: &str = "SELECT table_schema, table_name, database() FROM information_schema.tables
                         WHERE table_schema NOT IN ('information_schema', 'performance_schema', 'sys', 'mysql')";
    let target = write.target;
    if target.side_effects.is_empty() && target.column_effects.is_empty() {
        return Ok(false);
    }
    let partly: Vec<String> =
        target.column_effects.iter().map(|effect| effect.table.path.join(".")).collect();
    let is_listed = |row: &Row| {
        partly.contains(&name_at(row, 0))
            || target.side_effects.contains(&name_at(row, 0))
            || (row.text(0) == row.text(2) && target.side_effects.contains(&row.text(1)))
    };
    let (listed, others): (Vec<Row>, Vec<Row>) =
        connection.all(NAMES).await?.into_iter().partition(is_listed);
    let grants: Vec<String> = connection.all("SHOW GRANTS").await?.iter().map(|row| row.text(0)).collect();
    if !listed
        .iter()
        .all(|row| sees_triggers(&grants, &dialect.quote(&row.text(0)), &dialect.quote(&row.text(1))))
    {
        return Ok(false);
    }
    let listed: BTreeSet<String> = listed.iter().map(|row| name_at(row, 0)).collect();
    let own = target.table.path.join(".");
    let event = match write.kind {
        WriteKind::Insert { .. } => "INSERT",
        WriteKind::Update => "UPDATE",
        WriteKind::Delete => "DELETE",
    };
    let is_own = |row: &Row| name_at(row, 0) == own && row.text(4) == event;
    let mut triggers = catalog::triggers(connection).await?;
    let may_fire = |row: &Row| {
        listed.contains(&name_at(row, 0)) && (row.text(4) == "UPDATE" || !partly.contains(&name_at(row, 0)))
    };
    triggers.retain(|row| is_own(row) || may_fire(row));
    for effect in target.column_effects {
        column_effects::verify(connection, effect, &triggers).await?;
    }
    let is_safe = |trigger: &Row| {
        let body = trigger.text(3).to_lowercase();
        !body.is_empty()
            && !mentions(&body, "call")
            && calls_only_built_ins(&body, &listed)
            && !others.iter().any(|other| mentions(&body, &other.text(1).to_lowercase()))
    };
    let references = dialect.references.get(connection).await?;
    // No foreign key refers to a listed column, so only the tables that are listed whole can start a cascade.
    let is_whole = |table: String| listed.contains(&table) && !partly.contains(&table);
    let cascades_out =
        references.iter().any(|key| is_whole(name_at(&key[0], 4)) && !is_whole(name_at(&key[0], 0)));
    Ok(triggers.iter().any(is_own) && triggers.iter().all(is_safe) && !cascades_out)
}

/// Returns whether a name occurs in the body, other than as part of a longer name or as a column of `OLD` or `NEW`.
fn mentions(body: &str, name: &str) -> bool {
    let continues = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let name = name.replace('`', "``");
    body.match_indices(&name).any(|(at, _)| {
        let before = &body[..at];
        !before.ends_with(continues)
            && !body[at + name.len()..].starts_with(continues)
            && !before.ends_with(" old.")
            && !before.ends_with(" new.")
    })
}

/// Returns whether every word before a `(` is a known keyword, a built-in function or a listed table. This needs an
/// allowlist, because the catalog hides routines that the user may not run but that a trigger may.
fn calls_only_built_ins(body: &str, tables: &BTreeSet<String>) -> bool {
    const KNOWN: &str = "and or not in if elseif then when else where set values select exists coalesce ifnull nullif \
                         greatest least abs count sum min max now utc_timestamp current_timestamp date concat";
    let is_word = |c: char| c.is_alphanumeric() || "_$`.".contains(c);
    body.match_indices('(').all(|(at, _)| {
        let before = body[..at].trim_end();
        let word = before.rsplit(|c| !is_word(c)).next().unwrap_or_default();
        let is_table = || {
            tables.iter().any(|table| table.to_lowercase().ends_with(&format!(".{}", word.trim_matches('`'))))
        };
        !before.ends_with(['/', '"'])
            && (word.is_empty() || KNOWN.split_whitespace().any(|known| known == word) || is_table())
    })
}

/// Returns whether the lines of `SHOW GRANTS` grant `TRIGGER` on a table. Both names must be quoted. Without that
/// privilege, the table appears to have no triggers. A grant on a pattern of database names is not recognised.
fn sees_triggers(grants: &[String], database: &str, table: &str) -> bool {
    let has = |verb: &str, scope: &str| {
        grants.iter().filter_map(|line| line.strip_prefix(verb)?.split_once(" ON ")).any(
            |(privileges, rest)| {
                rest.strip_prefix(scope).is_some_and(|rest| rest.starts_with(' '))
                    && privileges.split(", ").any(|one| matches!(one, "TRIGGER" | "ALL PRIVILEGES"))
            },
        )
    };
    let whole = format!("{database}.*");
    has("GRANT ", &format!("{database}.{table}"))
        || has("GRANT ", &whole)
        || has("GRANT ", &whole.replace('_', "\\_"))
        || (has("GRANT ", "*.*") && !has("REVOKE ", &whole))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_grant_that_reaches_the_table_shows_its_triggers() {
        for (grants, expected) in [
            ("GRANT SELECT, TRIGGER ON `a_b`.`t` TO `u`@`%`", true),
            ("GRANT ALL PRIVILEGES ON `a_b`.* TO `u`@`%`", true),
            ("GRANT TRIGGER ON `a\\_b`.* TO `role`", true),
            ("GRANT TRIGGER ON *.* TO `u`@`%`\nREVOKE TRIGGER ON `other`.* FROM `u`@`%`", true),
            ("GRANT TRIGGER ON *.* TO `u`@`%`\nREVOKE INSERT, TRIGGER ON `a_b`.* FROM `u`@`%`", false),
            ("GRANT SELECT ON `a_b`.* TO `u`@`%`\nGRANT TRIGGER ON `a_b`.`t``2` TO `u`@`%`", false),
            ("GRANT SELECT (`x`, `TRIGGER`) ON `a_b`.`t` TO `u`@`%`", false),
        ] {
            let lines: Vec<String> = grants.lines().map(str::to_owned).collect();
            assert_eq!(super::sees_triggers(&lines, "`a_b`", "`t`"), expected, "{grants}");
        }
    }
}
