//! What a hold covers at the moment, and what it cannot reach.

use std::collections::BTreeMap;

use crate::eligibility::{HoldIndex, Notes, Rulebook};
use crate::engine::read::{Extra, Reader};
use crate::engine::{Engine, Result, Schema};
use crate::store::{Access, Filter, Paging};
use crate::text::quoted_list;
use crate::value::Number;
use crate::{Hold, Scope};

/// The hold alone, indexed. It fails if the hold names what the schema lacks.
pub(super) fn index(schema: &Schema, hold: &Hold) -> Result<HoldIndex> {
    let mut index = HoldIndex::new(&schema.book);
    index.add(&schema.book, hold, |dataset, column| schema.spell(dataset, column))?;
    Ok(index)
}

/// How many records of each dataset that it can reach the hold covers.
pub(super) async fn count(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<BTreeMap<String, u64>> {
    let reader = Reader::with_holds(engine, schema, index(schema, hold)?);
    let mut covered = BTreeMap::new();
    for dataset in (0..schema.book.declared()).filter(|&dataset| reaches(&schema.book, dataset, &hold.scope))
    {
        let filter = narrowing(&schema.book, dataset, &hold.scope);
        let (mut after, mut count) = (None, 0);
        loop {
            let mut view = reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) = view.scan(dataset, &filter, paging, Extra::None).await?;
            let judge = view.judge();
            let until =
                |facts| judge.holds.registered_until(judge.book, facts, hold.placed_at, &mut Notes::off());
            count += records.iter().filter(|facts| until(facts) > hold.placed_at).count() as u64;
            after = next;
            if after.is_none() {
                break;
            }
        }
        covered.insert(schema.book.shapes[dataset].name.clone(), count);
    }
    Ok(covered)
}

fn reaches(book: &Rulebook, dataset: usize, scope: &Scope) -> bool {
    match (&scope.dataset, &scope.subjects, &scope.tenant) {
        (Some(name), ..) => book.lineage(dataset).any(|level| book.shapes[level].name == *name),
        (None, Some(_), _) => book.has_subject(dataset),
        (None, None, Some(_)) => book.has_tenant(dataset),
        (None, None, None) => true,
    }
}

/// Spares a scan of the whole table in the commonest case, that of subjects with numeric ids.
fn narrowing(book: &Rulebook, dataset: usize, scope: &Scope) -> Filter {
    let shape = &book.shapes[dataset];
    let whole = |id: &String| match Number::parse(id)? {
        Number::Whole(number) => i64::try_from(number).ok(),
        Number::Fraction(_) => None,
    };
    match scope.subjects.as_ref().and_then(|ids| ids.iter().map(whole).collect::<Option<Vec<i64>>>()) {
        Some(ids) if shape.parent.is_none() => Filter::Or(
            shape.subjects.iter().map(|slot| Filter::IntIn(slot.name.clone(), ids.clone())).collect(),
        )
        .bounded(),
        Some(_) | None => Filter::All,
    }
}

/// Where the hold does less, or more, than its author may think.
pub(super) fn warnings(book: &Rulebook, scope: &Scope) -> Vec<String> {
    let names = |wanted: &dyn Fn(usize) -> bool| {
        let names: Vec<&str> =
            (0..book.declared()).filter(|&at| wanted(at)).map(|at| book.shapes[at].name.as_str()).collect();
        (!names.is_empty()).then(|| quoted_list(names))
    };
    let exposed = |dataset: usize| {
        (book.can_delete(dataset) || book.can_change(dataset))
            && scope.dataset.as_ref().is_none_or(|name| *name == book.shapes[dataset].name)
    };
    let mut warnings = Vec::new();
    if scope.subjects.is_some() {
        let missed = names(&|dataset| exposed(dataset) && !book.has_subject(dataset));
        warnings
            .extend(missed.map(|names| format!("the hold cannot reach {names}, for want of a `subject`")));
    } else if scope.tenant.is_some() && scope.dataset.is_none() {
        let missed = names(&|dataset| exposed(dataset) && !book.has_tenant(dataset));
        warnings.extend(missed.map(|names| format!("the hold cannot reach {names}, for want of a `tenant`")));
    }
    if scope.is_dated() {
        let undated = |dataset| book.lineage(dataset).all(|level| book.shapes[level].dated_by.is_none());
        let whole = names(&|dataset| reaches(book, dataset, scope) && undated(dataset));
        warnings.extend(
            whole.map(|names| {
                format!("the dates do not narrow the hold in {names}, for want of a `dated_by`")
            }),
        );
    }
    warnings
}
