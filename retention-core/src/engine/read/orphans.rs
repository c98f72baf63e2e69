//! Finding the children that name a person as their parent, after the application has deleted that parent.
//!
//! Exports and erasures reach children through their parent, so they cannot take these. They must not pass over
//! them in silence either.

use super::{Extra, Reader};
use crate::eligibility::{HoldIndex, Ids, Reach};
use crate::engine::{Engine, Result, Schema};
use crate::store::{Access, Paging};

/// For each of the subjects, how many such records a dataset has.
pub(in crate::engine) async fn count_orphans(
    engine: &Engine,
    schema: &Schema,
    dataset: usize,
    subjects: &[String],
) -> Result<Vec<u64>> {
    let book = &schema.book;
    let shape = &book.shapes[dataset];
    let mut counts = vec![0; subjects.len()];
    let subject =
        book.owner(dataset).filter(|(owner, _)| Some(*owner) == shape.parent).map(|(_, subject)| subject);
    // The parent's key comes first among its columns, in the order of `via`.
    let Some(via) = subject.and_then(|subject| shape.via.get(subject.index)) else { return Ok(counts) };
    let mut index = HoldIndex::new(book);
    index.also_sought = subjects.to_vec();
    index.follow_orphans(book);
    let via = index.also_read(book, dataset, via);
    let reader = Reader::with_holds(engine, schema, index);
    let ids = Ids::new(subjects);
    let filter = ids.filter(&via, Reach::Near);
    let mut after = None;
    loop {
        let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
        let (records, next) =
            reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
        for facts in records.iter().filter(|facts| facts.parent.is_none()) {
            ids.resembling(facts.id(via.index)).take(1).for_each(|subject| counts[subject] += 1);
        }
        after = next;
        if after.is_none() {
            return Ok(counts);
        }
    }
}
