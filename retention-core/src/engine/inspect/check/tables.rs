//! Warnings about a dataset's table, from the catalog alone.

use crate::base::{Place, Problems, quoted, quoted_list};
use crate::engine::schema::{Schema, index};
use crate::policy::{DatasetId, Relation};
use crate::store::Table;

/// Adds the warnings about one dataset's table.
pub(super) fn check_schema(schema: &Schema, dataset: DatasetId, warnings: &mut Problems) {
    let compiled = &schema.compiled;
    let table = &schema.bound[dataset].table;
    let declared = &compiled.policy.model.datasets[dataset];
    if let Err(refusal) = schema.permit_disposal() {
        warnings.add(&Place::default(), "a run would be refused", refusal.to_string());
    }
    let is_purged =
        !compiled.datasets[dataset].clauses.is_empty() || compiled.erasure_action(dataset).is_some();
    if let Some(why) = schema.disposal_blocker(dataset).filter(|_| is_purged) {
        warnings.add(&declared.place, "a run will fail on this dataset", why);
    }
    if !table.triggers.is_empty()
        && !declared.announce
        && (compiled.can_delete(dataset)
            || compiled.can_change(dataset)
            || compiled.erasure_action(dataset).is_some())
    {
        let message = format!("the table has triggers ({})", quoted_list(&table.triggers));
        let remedy = "make sure that no trigger copies a record elsewhere; a disposal fails if a trigger stops it, \
                      or updates or deletes rows in a table that is not listed in `side_effects`";
        warnings.add(&declared.place, message, remedy);
    }
    let spec = &compiled.datasets[dataset];
    let searched = spec.files.iter().map(|link| &link.column).chain(spec.shred.iter().map(|key| &key.column));
    for column in searched
        .chain(spec.clauses.iter().filter_map(|clause| clause.per.as_ref()))
        .filter(|_| spec.object.is_none())
    {
        let formula = table.formula(&column.name);
        let by = formula.as_ref().map_or(Some(column.name.as_str()), |formula| table.search_column(formula));
        if let Some(by) = by.filter(|by| !table.has_index_on(by)) {
            let message = format!("each batch searches the whole table by {}", quoted(by));
            warnings.add(
                &declared.place,
                message,
                index::create_index(&schema.catalog, table, &[by.to_owned()]),
            );
        }
    }
    super::links::check(schema, dataset, warnings);
    check_flag(schema, dataset, warnings);
    check_link(schema, dataset, warnings);
    check_identifiers(schema, dataset, warnings);
    warnings.extend(schema.mistaken_ids(dataset));
}

/// Warns about a column that is the hold flag of another dataset but not of this one. That can happen when a table is
/// renamed.
fn check_flag(schema: &Schema, dataset: DatasetId, warnings: &mut Problems) {
    let compiled = &schema.compiled;
    if compiled.datasets[dataset].hold_flag.is_some() || !schema.disposes_of(dataset) {
        return;
    }
    let mut flags = compiled.datasets.iter().filter_map(|other| Some((other, other.hold_flag.as_ref()?)));
    if let Some((other, flag)) =
        flags.find(|(_, flag)| schema.bound[dataset].table.column(&flag.name).is_some())
    {
        warnings.add(
            &compiled.policy.model.datasets[dataset].place,
            format!(
                "its column {} keeps no record, though it is the `hold_flag` of {}",
                quoted(&flag.name),
                quoted(&other.name)
            ),
            "if it means the same here, give this dataset that `hold_flag` too",
        );
    }
}

/// Warns about a `parent` that the schema suggests is wrong.
fn check_link(schema: &Schema, dataset: DatasetId, warnings: &mut Problems) {
    for parent in &schema.compiled.policy.model.datasets[dataset].parents {
        if let [via] = schema.compiled.datasets[dataset].via.as_slice()
            && parent.when.is_empty()
            && let Some(message) = polymorphism(&schema.bound[dataset].table, via, true)
        {
            let remedy = "if it does, name the type in the parent's `when`: rows that belong to other tables would be deleted with this parent";
            warnings.add(&parent.dataset.place, message, remedy);
        }
        // Two tables that share their key can be parent and child either way. Any other such link has been refused.
        if parent.index.is_some_and(|parent| schema.reversed_link(dataset, parent).is_some()) {
            let message = "the foreign key runs the other way: the parent's key refers to this table";
            let remedy = "unless these records should be deleted with the rows that refer to them, put `parent` on the other dataset";
            warnings.add(&parent.dataset.place, message, remedy);
        }
    }
}

/// Warns about a subject or tenant column that may also contain ids of other things. `also_about` is not checked,
/// because it can only keep records.
fn check_identifiers(schema: &Schema, dataset: DatasetId, warnings: &mut Problems) {
    let declared = &schema.compiled.policy.model.datasets[dataset];
    let table = &schema.bound[dataset].table;
    let people = declared.people.iter().filter(|person| person.when.is_empty()).filter_map(|person| {
        let key = match person.relation {
            Relation::Subject => "subject",
            Relation::Sharer => "shared_by",
            Relation::ErasedBy => "erase_by",
            Relation::Owner | Relation::About => return None,
        };
        Some((&person.column, key, "person"))
    });
    let tenants = declared.tenant.iter().map(|name| (name, "tenant", "tenant"));
    for (name, key, whose) in people.chain(tenants) {
        let column = table.column(&name.text).filter(|column| table.primary_key != [column.name.as_str()]);
        if let Some(message) = column.and_then(|column| polymorphism(table, &column.name, false)) {
            let how =
                if key == "tenant" { "such as a generated one" } else { "or a `when` that picks its rows" };
            let remedy = format!(
                "if it does, give `{key}` a column that has only a {whose}'s id, {how}: \
                 rows of anything else with the same id would be taken for that {whose}'s"
            );
            warnings.add(&name.place, message, remedy);
        }
    }
}

/// Returns a warning if the column seems to be a polymorphic reference.
///
/// Rails, Laravel and Django let one column refer to several tables, and name the table in a second column. Unless
/// `is_reference` is set, the column's name must show that it is a reference.
pub(super) fn polymorphism(table: &Table, column: &str, is_reference: bool) -> Option<String> {
    if table.foreign_keys.iter().any(|key| key.columns.iter().any(|key_column| key_column == column)) {
        return None;
    }
    let name = column.to_ascii_lowercase();
    let stem = ["_id", "_pk", "_uuid", "id"].into_iter().find_map(|ending| name.strip_suffix(ending));
    let stem = stem.or(is_reference.then_some(&name))?;
    let mut kinds = ["_type", "type", "_type_id", "_kind"].map(|ending| format!("{stem}{ending}")).to_vec();
    kinds.retain(|_| !stem.is_empty());
    kinds.extend((is_reference || stem == "object").then(|| "content_type_id".to_owned()));
    let kind = kinds.iter().find_map(|kind| table.column(kind))?;
    Some(format!("{} may refer to several tables, depending on {}", quoted(column), quoted(&kind.name)))
}
