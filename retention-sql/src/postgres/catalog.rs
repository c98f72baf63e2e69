//! Reading the schema.
//!
//! A partitioned table or an inheritance parent includes the rows of all its descendants. A foreign key or trigger can
//! be defined on just one partition or child, so each is also listed on that table's ancestors.

use std::collections::BTreeMap;

use retention_core::store::{
    Catalog, Column, ColumnKind, CopyPlace, ForeignKey, OnDelete, Result, Row, Table,
};

use super::copies;
use crate::connection::RowExt;
use crate::trigger_text::TriggerText;
use crate::{Connection, server};

const TABLES: &str = "
    SELECT c.oid::bigint, n.nspname::text, c.relname::text, c.relispartition, pg_table_is_visible(c.oid),
           row_security_active(c.oid), c.relkind::text, c.relforcerowsecurity
    FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'f') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'";

const PARENTS: &str = "SELECT inhrelid::bigint, inhparent::bigint FROM pg_catalog.pg_inherits";

/// Lists the columns of every table. A column of a domain type is described by the domain's base type.
const COLUMNS: &str = "
    WITH RECURSIVE domains (oid, base, modifier, not_null) AS (
        SELECT oid, typbasetype, typtypmod, typnotnull FROM pg_catalog.pg_type WHERE typtype = 'd'
        UNION ALL
        SELECT d.oid, t.typbasetype, greatest(d.modifier, t.typtypmod), d.not_null OR t.typnotnull
        FROM domains AS d JOIN pg_catalog.pg_type AS t ON t.oid = d.base AND t.typtype = 'd'
    )
    SELECT a.attrelid::bigint, a.attname::text, format_type(t.oid, -1), t.typcategory::text,
           a.attnotnull OR coalesce(d.not_null, false), greatest(a.atttypmod, d.modifier),
           a.attgenerated <> '' OR a.attidentity = 'a', nullif(a.attcollation, 0)::regcollation::text, a.attidentity = 'a',
           t.typname = 'citext' OR a.attcollation IN (SELECT oid FROM pg_catalog.pg_collation WHERE NOT collisdeterministic)
    FROM pg_catalog.pg_attribute AS a
    JOIN pg_catalog.pg_class AS c ON c.oid = a.attrelid AND c.relkind IN ('r', 'p', 'f') AND NOT c.relispartition
    LEFT JOIN domains AS d ON d.oid = a.atttypid
    JOIN pg_catalog.pg_type AS t ON t.oid = coalesce(d.base, a.atttypid) AND t.typtype <> 'd'
    WHERE a.attnum > 0 AND NOT a.attisdropped AND c.oid >= 16384 ORDER BY a.attrelid, a.attnum";

/// Lists the columns that may hold NULL although their table, or one of its ancestors, declares them NOT NULL.
const UNVALIDATED: &str = "
    SELECT c.conrelid::bigint, a.attname::text FROM pg_catalog.pg_constraint AS c
    JOIN pg_catalog.pg_attribute AS a ON a.attrelid = c.conrelid AND a.attnum = c.conkey[1]
    WHERE c.contype = 'n' AND NOT c.convalidated
    UNION
    SELECT i.inhparent::bigint, a.attname::text FROM pg_catalog.pg_inherits AS i
    JOIN pg_catalog.pg_class AS c ON c.oid = i.inhrelid AND NOT c.relispartition
    JOIN pg_catalog.pg_attribute AS a ON a.attrelid = i.inhrelid AND a.attinhcount > 0 AND NOT a.attnotnull";

/// Lists the columns of B-tree indexes and of unique indexes. The only unique index that is not a
/// B-tree is that of a temporal key.
const INDEXES: &str = "
    SELECT x.indrelid::bigint, x.indexrelid::bigint, x.indisprimary, x.indisunique, a.attname::text, x.indisexclusion
    FROM pg_catalog.pg_index AS x
    JOIN pg_catalog.pg_class AS i ON i.oid = x.indexrelid
    JOIN pg_catalog.pg_am AS m ON m.oid = i.relam AND (m.amname = 'btree' OR x.indisunique)
    CROSS JOIN unnest(x.indkey::smallint[]) WITH ORDINALITY AS k (number, position)
    LEFT JOIN pg_catalog.pg_attribute AS a ON a.attrelid = x.indrelid AND a.attnum = k.number
    WHERE x.indisvalid AND x.indpred IS NULL AND k.position <= x.indnkeyatts AND x.indrelid >= 16384
    ORDER BY x.indexrelid, k.position";

const FOREIGN_KEYS: &str = "
    SELECT c.conrelid::bigint, c.oid::bigint, c.confrelid::bigint, a.attname::text, b.attname::text, c.confdeltype::text
    FROM pg_catalog.pg_constraint AS c
    CROSS JOIN unnest(c.conkey, c.confkey) WITH ORDINALITY AS k (own, other, position)
    JOIN pg_catalog.pg_attribute AS a ON a.attrelid = c.conrelid AND a.attnum = k.own
    JOIN pg_catalog.pg_attribute AS b ON b.attrelid = c.confrelid AND b.attnum = k.other
    WHERE c.contype = 'f' AND c.conparentid = 0 ORDER BY c.oid, k.position";

/// Lists the triggers and rules that a delete or an update fires.
const TRIGGERS: &str = "
    SELECT tgrelid::bigint, tgname::text FROM pg_catalog.pg_trigger WHERE NOT tgisinternal AND tgtype & 24 <> 0
    UNION SELECT ev_class::bigint, rulename::text FROM pg_catalog.pg_rewrite WHERE ev_type IN ('2', '4') ORDER BY 2";

/// Lists the source of each trigger's function, of the application's functions that it calls, and of each rule.
const TRIGGER_TEXTS: &str = "
    WITH RECURSIVE called (relation, source) AS (
        SELECT t.tgrelid, p.prosrc FROM pg_catalog.pg_trigger AS t
        JOIN pg_catalog.pg_proc AS p ON p.oid = t.tgfoid WHERE NOT t.tgisinternal AND t.tgparentid = 0
        UNION
        SELECT called.relation, p.prosrc FROM called JOIN pg_catalog.pg_proc AS p
        ON p.oid >= 16384 AND p.probin IS NULL AND strpos(lower(called.source), lower(p.proname::text) || '(') > 0
    )
    SELECT relation::bigint, source FROM called
    UNION
    SELECT ev_class::bigint, pg_get_ruledef(oid) FROM pg_catalog.pg_rewrite WHERE ev_type <> '1' AND oid >= 16384";

/// Lists the columns that may refer to large objects, and whether a trigger removes the objects with their rows.
const LARGE_OBJECTS: &str = "
    SELECT a.attrelid::bigint, a.attname::text, EXISTS (
        SELECT FROM pg_catalog.pg_trigger AS g JOIN pg_catalog.pg_proc AS p ON p.oid = g.tgfoid
        WHERE g.tgrelid = a.attrelid AND g.tgenabled IN ('O', 'A') AND g.tgtype & 8 <> 0
          AND ((p.proname = 'lo_manage' AND g.tgargs = convert_to(a.attname::text, getdatabaseencoding()) || decode('00', 'hex'))
               OR (strpos(p.prosrc, 'lo_unlink') > 0 AND strpos(p.prosrc, a.attname::text) > 0)))
    FROM pg_catalog.pg_attribute AS a JOIN pg_catalog.pg_type AS t ON t.oid = a.atttypid
    WHERE a.attrelid >= 16384 AND a.attnum > 0 AND NOT a.attisdropped
      AND ((t.typname = 'lo' OR ('oid'::regtype IN (t.oid, t.typbasetype) AND EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata)))
           OR (a.attrelid, convert_to(a.attname::text, getdatabaseencoding()) || decode('00', 'hex')) IN (
               SELECT g.tgrelid, g.tgargs FROM pg_catalog.pg_trigger AS g
               JOIN pg_catalog.pg_proc AS p ON p.oid = g.tgfoid WHERE p.proname = 'lo_manage'))";

struct Schema {
    /// The tables by oid, not including partitions.
    tables: BTreeMap<i64, Table>,
    parents: BTreeMap<i64, Vec<i64>>,
}

pub(super) async fn read(connection: &mut dyn Connection) -> Result<Catalog> {
    let relations = connection.all(TABLES).await?;
    let mut schema = Schema {
        tables: relations.iter().filter(|row| row.int(3) == 0).map(|row| (row.int(0), table(row))).collect(),
        parents: BTreeMap::new(),
    };
    for row in connection.all(PARENTS).await? {
        schema.parents.entry(row.int(0)).or_default().push(row.int(1));
    }
    for row in connection.all(COLUMNS).await? {
        schema.tables.entry(row.int(0)).and_modify(|table| table.columns.push(column(&row)));
    }
    for row in connection.all(UNVALIDATED).await? {
        schema.for_lineage(row.int(0), |table| {
            column_mut(table, &row.text(1)).into_iter().for_each(|own| own.unvalidated = !own.nullable)
        });
    }
    for index in connection.all(INDEXES).await?.chunk_by(|left, right| left.int(1) == right.int(1)) {
        schema.tables.entry(index[0].int(0)).and_modify(|table| add_index(table, index));
    }
    for key in connection.all(FOREIGN_KEYS).await?.chunk_by(|left, right| left.int(1) == right.int(1)) {
        schema.add_foreign_key(key);
    }
    for row in connection.all(TRIGGERS).await? {
        schema.for_lineage(row.int(0), |table| {
            table.triggers.extend(Some(row.text(1)).filter(|name| !table.triggers.contains(name)))
        });
    }
    for row in &relations {
        schema.add_relation(row);
    }
    for table in schema.tables.values_mut() {
        table.row_order = server::row_order(table);
        // A key is unique within one table, but not across those that inherit from it.
        table.row_order.extend(
            (!table.includes.is_empty() && !table.row_order.is_empty()).then(|| "tableoid".to_owned()),
        );
    }
    let mut places = Vec::new();
    for row in connection.all(LARGE_OBJECTS).await? {
        schema.tables.entry(row.int(0)).and_modify(|table| places.extend(add_large_object(table, &row)));
    }
    for row in connection.all(copies::PLACES).await? {
        let tables = schema.lineage(row.int(0)).into_iter().take(1).filter_map(|oid| schema.tables.get(&oid));
        places.extend(tables.map(|table| copies::place(&row, table)));
    }
    let mut texts = Vec::new();
    for row in connection.all(TRIGGER_TEXTS).await? {
        let tables = schema.lineage(row.int(0)).into_iter().take(1).filter_map(|oid| schema.tables.get(&oid));
        texts.extend(tables.map(|table| (table.name.clone(), TriggerText::new(&row.text(1)))));
    }
    let mut tables: Vec<Table> = schema.tables.into_values().collect();
    tables.sort_by(|left, right| left.name.cmp(&right.name));
    let mut catalog = Catalog::new(tables);
    for (table, text) in texts {
        places.extend(catalog.table(&table).into_iter().flat_map(|table| text.copies(table, &catalog)));
    }
    catalog.copies = places;
    Ok(catalog)
}

fn column_mut<'a>(table: &'a mut Table, name: &str) -> Option<&'a mut Column> {
    table.columns.iter_mut().find(|column| column.name == name)
}

/// Marks a column so that reading it returns the content of its large objects. A key column is not marked, because rows
/// are looked up by its numbers. Returns a place for the objects if they outlive their rows.
fn add_large_object(table: &mut Table, row: &Row) -> Option<CopyPlace> {
    let name = row.text(1);
    let is_managed = row.int(2) != 0;
    let is_key = table.primary_key.contains(&name)
        || table.row_order.contains(&name)
        || table.foreign_keys.iter().any(|key| key.columns.contains(&name));
    column_mut(table, &name)?.large_object = !is_key;
    if is_key && is_managed {
        let why = format!(
            "`{name}` is part of a key, so an archive would lack the large objects that go with its rows"
        );
        table.unusable = Some((why, "give the table a key that does not include this column".to_owned()));
    }
    (!is_managed).then(|| copies::large_objects(table, &name))
}

impl Schema {
    /// Returns the oids of the relation and its ancestors, leaving out any that are not in `tables`.
    fn lineage(&self, oid: i64) -> Vec<i64> {
        let mut all = vec![oid];
        let mut next = 0;
        while let Some(oid) = all.get(next) {
            all.extend(self.parents.get(oid).into_iter().flatten());
            next += 1;
        }
        all.into_iter().filter(|oid| self.tables.contains_key(oid)).collect()
    }

    fn for_lineage(&mut self, oid: i64, mut change: impl FnMut(&mut Table)) {
        for oid in self.lineage(oid) {
            self.tables.entry(oid).and_modify(&mut change);
        }
    }

    fn add_foreign_key(&mut self, rows: &[Row]) {
        let names = |at: usize| -> Vec<String> { rows.iter().map(|row| row.text(at)).collect() };
        let has = |table: &Table, names: &[String]| {
            names.iter().all(|name| table.columns.iter().any(|column| column.name == *name))
        };
        let targets = self.lineage(rows[0].int(2)).into_iter().filter_map(|oid| self.tables.get(&oid));
        let keys: Vec<ForeignKey> = targets
            .filter(|target| has(target, &names(4)))
            .map(|target| {
                ForeignKey::new(names(3), &target.name, names(4)).with_on_delete(on_delete(&rows[0].text(5)))
            })
            .collect();
        self.for_lineage(rows[0].int(0), |table| {
            for key in &keys {
                if has(table, &key.columns) && !table.foreign_keys.contains(key) {
                    table.foreign_keys.push(key.clone());
                }
            }
        });
    }

    /// Records a relation on its ancestors. An inheritance child is added to their `includes`, and a foreign table
    /// makes itself and them unusable.
    fn add_relation(&mut self, row: &Row) {
        let name = table(row).name;
        self.for_lineage(row.int(0), |table| {
            if row.int(3) == 0 && table.name != name {
                table.includes.push(name.clone());
            }
            if row.text(6) == "f" {
                let why = format!("`{name}` is a foreign table, whose rows cannot be deleted in this database's transactions");
                table.unusable = Some((why, "enforce the policy in the database that holds them".to_owned()));
            }
        });
    }
}

/// Reads the code in `pg_constraint.confdeltype`.
fn on_delete(code: &str) -> Option<OnDelete> {
    match code {
        "a" => Some(OnDelete::NoAction),
        "r" => Some(OnDelete::Restrict),
        "c" => Some(OnDelete::Cascade),
        "n" => Some(OnDelete::SetNull),
        "d" => Some(OnDelete::SetDefault),
        _ => None,
    }
}

fn table(row: &Row) -> Table {
    let mut table = Table::new(format!("{}.{}", row.text(1), row.text(2)));
    table.path = vec![row.text(1), row.text(2)];
    table.has_row_keys = true;
    table.alias = (row.int(4) != 0).then(|| row.text(2));
    table.obscured = (row.int(5) != 0).then(|| {
        let remedy = match row.int(7) {
            0 => "connect as its owner or with BYPASSRLS",
            _ => "it is forced on the owner too, so connect as a role with BYPASSRLS",
        };
        format!("row-level security may hide rows of `{}` from this role; {remedy}", table.short_name())
    });
    table
}

fn column(row: &Row) -> Column {
    let declared = row.text(2);
    let kind = match declared.as_str() {
        "boolean" => ColumnKind::Bool,
        "smallint" | "integer" | "bigint" => ColumnKind::Integer,
        "real" | "double precision" | "numeric" => ColumnKind::Fraction,
        "bytea" => ColumnKind::Blob,
        "uuid" => ColumnKind::Uuid,
        "date" => ColumnKind::Date,
        "timestamp without time zone" => ColumnKind::LocalTime,
        "timestamp with time zone" => ColumnKind::Time,
        // Strings and enums.
        _ if matches!(row.text(3).as_str(), "S" | "E") => ColumnKind::Text,
        _ => ColumnKind::Other,
    };
    let mut column = Column::new(row.text(1), kind);
    column.nullable = row.int(4) == 0;
    column.generated = row.int(6) != 0;
    column.identity = row.int(8) != 0;
    column.compares_loosely = kind == ColumnKind::Text && row.int(9) != 0;
    // The server has already quoted the collation's name.
    column.collation = row.is_set(7).then(|| row.text(7));
    match declared.as_str() {
        // The type modifier includes a header of four bytes.
        "character varying" | "bpchar" => column.max_length = usize::try_from(row.int(5) - 4).ok(),
        "smallint" => column.max_integer = Some(i16::MAX.into()),
        "integer" => column.max_integer = Some(i32::MAX.into()),
        _ => {}
    }
    column.declared = declared;
    column
}

fn add_index(table: &mut Table, terms: &[Row]) {
    // An index part with no column name is an expression.
    let columns: Option<Vec<String>> =
        terms.iter().map(|term| term.is_set(4).then(|| term.text(4))).collect();
    let is_temporal = terms[0].int(3) != 0 && terms[0].int(5) != 0;
    if let Some(period) =
        terms.last().filter(|_| is_temporal).and_then(|term| column_mut(table, &term.text(4)))
    {
        period.period = true;
    }
    table.indexed.extend(terms[0].is_set(4).then(|| terms[0].text(4)));
    if terms[0].int(2) != 0 {
        table.primary_key = columns.unwrap_or_default();
    } else if terms[0].int(3) != 0 {
        table.unique.extend(columns);
    }
}
