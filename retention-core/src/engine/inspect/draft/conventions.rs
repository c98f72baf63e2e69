//! What Rails, Django, Laravel and Prisma put in a schema, and what the schema does not say about it.

use super::guess;
use crate::base::TimeUnit;
use crate::store::{Catalog, Column, ColumnKind, Table};

/// The tables in which migration tools note what they have applied, in lower case.
const MIGRATION_TABLES: [&str; 17] = [
    "schema_migrations",
    "data_migrations",
    "django_migrations",
    "_prisma_migrations",
    "__diesel_schema_migrations",
    "__drizzle_migrations",
    "__efmigrationshistory",
    "_sqlx_migrations",
    "alembic_version",
    "databasechangelog",
    "databasechangeloglock",
    "flyway_schema_history",
    "goose_db_version",
    "knex_migrations",
    "knex_migrations_lock",
    "schema_version",
    "sequelizemeta",
];

/// A framework, recognised by the tables that it makes for itself.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Framework {
    Rails,
    Django,
    Laravel,
    Prisma,
}

impl Framework {
    pub(super) fn of(catalog: &Catalog) -> Option<Framework> {
        catalog.tables.iter().find_map(|table| match guess::bare_name(table) {
            "ar_internal_metadata" => Some(Framework::Rails),
            "django_migrations" => Some(Framework::Django),
            "_prisma_migrations" => Some(Framework::Prisma),
            _ => is_laravel_migrations(table).then_some(Framework::Laravel),
        })
    }

    /// Returns what the reader of a draft has to look up in the application's code.
    pub(super) fn advice(self) -> &'static str {
        match self {
            Framework::Rails => {
                "This looks like a Rails application. The schema does not show a model's `dependent:`. Write `:destroy` as `parent` or `cascade`, and `:nullify` as `detach`."
            }
            Framework::Django => {
                "This looks like a Django application. The schema does not show a field's `on_delete`. Write `CASCADE` as `parent` or `cascade`, and `SET_NULL` as `detach`."
            }
            Framework::Laravel => {
                "This looks like a Laravel application. The schema does not show what a model's `deleting` event removes. Write that as `parent` or `cascade`."
            }
            Framework::Prisma => {
                "This looks like a Prisma application. With `relationMode = \"prisma\"`, the schema does not show `onDelete`. Write `Cascade` as `parent` or `cascade`, and `SetNull` as `detach`."
            }
        }
    }

    /// Returns the unit of a column in which the framework itself stores times as numbers.
    pub(super) fn time_unit(self, table: &Table, column: &Column) -> Option<TimeUnit> {
        let is_laravels =
            ["sessions", "jobs", "job_batches", "cache", "cache_locks"].contains(&guess::bare_name(table));
        (self == Framework::Laravel && is_laravels && column.kind == ColumnKind::Integer)
            .then_some(TimeUnit::UnixSeconds)
    }

    /// Returns whether the framework's usual way to soft-delete sets this column.
    pub(super) fn soft_deletes_with(self, column: &Column) -> bool {
        matches!(
            (self, column.name.as_str()),
            (Framework::Rails | Framework::Laravel, "deleted_at") | (Framework::Rails, "discarded_at")
        )
    }

    /// Returns whether the column signs a person in, although its name does not say so.
    pub(super) fn is_secret(self, table: &Table, column: &Column) -> bool {
        matches!(
            (self, guess::bare_name(table), column.name.as_str()),
            (Framework::Rails, "sessions", "session_id" | "data")
                | (Framework::Laravel, "sessions", "id" | "payload")
                | (Framework::Django, "django_session", "session_data")
                | (Framework::Django, "authtoken_token", "key")
        )
    }

    /// Returns whether Django made the table for a `ManyToManyField`. It always deletes such a row with either end.
    pub(super) fn is_join_table(self, table: &Table) -> bool {
        let is_reference = |name: &String| table.foreign_keys.iter().any(|key| key.columns.contains(name));
        self == Framework::Django
            && table.columns.len() == 3
            && table.primary_key == ["id"]
            && table.unique.iter().any(|pair| pair.len() == 2 && pair.iter().all(is_reference))
    }

    /// Returns the template of the paths of the files that the table's rows stand for.
    pub(super) fn file_path(self, table: &Table) -> Option<&'static str> {
        (self == Framework::Rails && guess::bare_name(table) == "active_storage_blobs")
            .then_some("{key:0..2}/{key:2..4}/{key}")
    }
}

fn is_laravel_migrations(table: &Table) -> bool {
    guess::bare_name(table) == "migrations"
        && table.column("migration").is_some()
        && table.column("batch").is_some()
}

/// Returns the reason to ignore a table that describes the application itself, and has none of its data.
pub(super) fn bookkeeping(table: &Table) -> Option<&'static str> {
    match guess::bare_name(table).to_ascii_lowercase().as_str() {
        "ar_internal_metadata" => Some("the name of the Rails environment"),
        "django_content_type" => Some("Django's list of models"),
        "auth_permission" if table.column("codename").is_some() => Some("Django's list of permissions"),
        "spatial_ref_sys" => Some("PostGIS's list of coordinate systems"),
        name => (MIGRATION_TABLES.contains(&name) || is_laravel_migrations(table))
            .then_some("the history of migrations"),
    }
}

/// Returns the column that says which table `column` refers to, if `column` is a polymorphic reference.
///
/// Rails and Laravel pair `owner_id` with `owner_type`. Django pairs `object_id` with `content_type_id`.
pub(super) fn type_column<'a>(table: &'a Table, column: &Column) -> Option<&'a Column> {
    let name = guess::before_id(column)?;
    let has_foreign_key = table.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
    if has_foreign_key || guess::key(table) == [column.name.as_str()] {
        return None;
    }
    table.columns.iter().find(|other| {
        let words = guess::words(&other.name);
        words.split_last().is_some_and(|(last, start)| last == "type" && start == name)
            || (name == ["object"] && words == ["content", "type", "id"])
    })
}
