//! Warnings about a dataset's table, from the catalog alone.

use crate::engine::Schema;
use crate::engine::schema::index;
use crate::problem::Problems;
use crate::text::{quoted, quoted_list};

pub(super) fn check_schema(schema: &Schema, dataset: usize, warnings: &mut Problems) {
    let (book, table) = (&schema.book, &schema.bound[dataset].table);
    let declared = &book.policy.model.datasets[dataset];
    if let Some(why) = schema.obscured(dataset).filter(|_| !book.shapes[dataset].clauses.is_empty()) {
        warnings.add(&declared.place, "a run will fail on this dataset", why);
    }
    if !table.triggers.is_empty()
        && !declared.announce
        && (book.can_delete(dataset) || book.can_change(dataset) || book.erased_by(dataset).is_some())
    {
        let message = format!("the table has triggers ({})", quoted_list(&table.triggers));
        let remedy = "make sure that none copies a record elsewhere; a disposal fails if one stops it, or \
                      changes rows in a table that is not listed in `side_effects`";
        warnings.add(&declared.place, message, remedy);
    }
    let shape = &book.shapes[dataset];
    let searched = shape.files.iter().map(|link| &link.slot).chain(shape.shred.iter().map(|key| &key.slot));
    for slot in searched.chain(shape.clauses.iter().filter_map(|clause| clause.per.as_ref())) {
        if shape.object.is_none()
            && !table.indexed.contains(&slot.name)
            && table.primary_key.first() != Some(&slot.name)
        {
            let message = format!("each batch searches the whole table by {}", quoted(&slot.name));
            warnings.add(
                &declared.place,
                message,
                index::create_index(&schema.catalog, table, std::slice::from_ref(&slot.name)),
            );
        }
    }
    // Rails, Laravel and Django point one column at several tables, and say which in a second.
    if let ([via], Some(parent)) = (book.shapes[dataset].via.as_slice(), &declared.parent) {
        let stem = via.strip_suffix("_id").or_else(|| via.strip_suffix("Id")).unwrap_or(via);
        let mut kinds =
            [format!("{stem}_type"), format!("{stem}Type"), "content_type_id".to_owned()].into_iter();
        let is_foreign_key = table.foreign_keys.iter().any(|key| key.columns.contains(via));
        if let Some(kind) = kinds.find(|kind| !is_foreign_key && table.column(kind).is_some()) {
            let message =
                format!("{} may refer to several tables, depending on {}", quoted(via), quoted(&kind));
            let remedy =
                "if it does, remove `parent`: rows that belong to other tables would go with this one";
            warnings.add(&parent.dataset.place, message, remedy);
        }
    }
}
