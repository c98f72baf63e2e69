//! Counting the children whose parent is a person's row that the application has deleted.
//!
//! Exports and erasures find children through their parent, so they cannot reach these orphans. They must report them
//! rather than skip them silently.

use super::{Extra, Pager, Reader};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::schema::Schema;
use crate::eval::{HoldIndex, Ids, Namespace, Person, Reach};
use crate::policy::DatasetId;
use crate::store::Access;

/// Returns the number of orphans in the dataset that name one of the people as their parent.
pub(crate) async fn count_orphans(
    engine: &Engine,
    schema: &Schema,
    dataset: DatasetId,
    people: &[Person<'_>],
) -> Result<u64> {
    let compiled = &schema.compiled;
    let spec = &compiled.datasets[dataset];
    let mut count = 0;
    let ids = Ids::of_people(people.iter().copied());
    // A parent's key comes first among its columns, in the order of `via`.
    let parents: Vec<(DatasetId, &String, &Namespace)> = compiled
        .owners(dataset)
        .filter(|(owner, _)| spec.is_child_of(*owner))
        .filter_map(|(owner, subject)| Some((owner, spec.via.get(subject.column.index)?, &subject.namespace)))
        .collect();
    for (parent, via, namespace) in parents {
        let Some(filter) = ids.filter(via, namespace, Reach::Near) else { continue };
        let mut index = HoldIndex::new(compiled);
        index.also_sought = people.iter().flat_map(|person| person.names()).cloned().collect();
        index.follow_orphans(compiled);
        let via = index.also_read(compiled, dataset, via);
        let reader = Reader::with_holds(engine, schema, index);

        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let (records, next) =
                reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
            for record in records.iter().filter(|record| {
                record.parent.is_none() && compiled.parents_of(record).any(|own| own == parent)
            }) {
                count += u64::from(ids.finds(record.id(via.index).in_namespace(namespace), Reach::Near));
            }
            pager.advance(next);
        }
    }
    Ok(count)
}
