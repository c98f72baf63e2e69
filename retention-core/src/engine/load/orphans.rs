//! Counting the children whose parent is a person's row that the application has deleted.
//!
//! Exports and erasures find children through their parent, so they cannot reach these orphans. They must report them
//! rather than skip them silently.

use super::{Extra, Pager, Reader};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::schema::Schema;
use crate::eval::{HoldIndex, Ids, Reach};
use crate::policy::DatasetId;
use crate::store::Access;

/// Returns, for each subject, the number of orphans in the dataset that name that subject as their parent.
pub(crate) async fn count_orphans(
    engine: &Engine,
    schema: &Schema,
    dataset: DatasetId,
    subjects: &[String],
) -> Result<Vec<u64>> {
    let compiled = &schema.compiled;
    let spec = &compiled.datasets[dataset];
    let mut counts = vec![0; subjects.len()];
    // A parent's key comes first among its columns, in the order of `via`.
    let parents: Vec<(DatasetId, &String)> = compiled
        .owners(dataset)
        .filter(|(owner, _)| spec.is_child_of(*owner))
        .filter_map(|(owner, subject)| Some((owner, spec.via.get(subject.index)?)))
        .collect();
    for (parent, via) in parents {
        let mut index = HoldIndex::new(compiled);
        index.also_sought = subjects.to_vec();
        index.follow_orphans(compiled);
        let via = index.also_read(compiled, dataset, via);
        let reader = Reader::with_holds(engine, schema, index);
        let ids = Ids::new(subjects);
        let filter = ids.filter(&via, Reach::Near);
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let (records, next) =
                reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
            for record in records.iter().filter(|record| {
                record.parent.is_none() && compiled.parents_of(record).any(|own| own == parent)
            }) {
                ids.resembling(record.id(via.index)).take(1).for_each(|subject| counts[subject] += 1);
            }
            pager.advance(next);
        }
    }
    Ok(counts)
}
