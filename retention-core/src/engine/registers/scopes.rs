//! What the registers need to know of a scope.

use crate::eligibility::Rulebook;
use crate::store::Filter;
use crate::value::parse_whole;
use crate::{Literal, Scope, SecretKey, Test};

/// The scope as the evidence shows it. Tested values are digested too, being records' content.
pub(in crate::engine) fn digested(scope: &Scope, secret: &SecretKey) -> Scope {
    let hide = |text: &mut String| *text = secret.hex_digest("scope", text);
    let mut scope = scope.clone();
    scope.subjects.iter_mut().flatten().chain(scope.keys.iter_mut().flatten()).for_each(hide);
    for (_, test) in &mut scope.when {
        let values = match test {
            Test::Is(values) | Test::Not(values) => values.as_mut_slice(),
            Test::Gt(value) | Test::Ge(value) | Test::Lt(value) | Test::Le(value) => {
                std::slice::from_mut(value)
            }
            Test::IsNull(_) => &mut [],
        };
        for value in values {
            *value = Literal::Text(secret.hex_digest("scope", &value.to_value().to_string()));
        }
    }
    scope
}

pub(in crate::engine) fn reaches(book: &Rulebook, dataset: usize, scope: &Scope) -> bool {
    match (&scope.dataset, &scope.subjects, &scope.tenant) {
        (Some(name), ..) => book.lineage(dataset).any(|level| book.shapes[level].name == *name),
        (None, Some(_), _) => book.has_subject(dataset),
        (None, None, Some(_)) => book.has_tenant(dataset),
        (None, None, None) => true,
    }
}

/// Spares reading the whole table in the commonest case, that of subjects or keys that are integers.
pub(in crate::engine) fn narrowing(book: &Rulebook, dataset: usize, scope: &Scope) -> Filter {
    let shape = &book.shapes[dataset];
    let whole = |id: &String| parse_whole(id);
    let keys: Option<Vec<i64>> = scope.keys.iter().map(|key| whole(key.first()?)).collect();
    let subjects: Option<Vec<i64>> = scope.subjects.as_ref().and_then(|ids| ids.iter().map(whole).collect());
    match (keys.filter(|keys| !keys.is_empty()).zip(shape.key().first()), subjects) {
        (Some((keys, column)), _) => Filter::IntIn(column.clone(), keys),
        (None, Some(ids)) if shape.parent.is_none() => Filter::Or(
            shape.subjects.iter().map(|slot| Filter::IntIn(slot.name.clone(), ids.clone())).collect(),
        ),
        (None, _) => Filter::All,
    }
    .bounded()
}

/// Whether the dataset's records are covered exactly when their parents are, so that they need no scan.
pub(in crate::engine) fn follows_parent(book: &Rulebook, dataset: usize, scope: &Scope) -> bool {
    let shape = &book.shapes[dataset];
    let inherits_all = shape.subjects.is_empty() && shape.tenant.is_none() && shape.dated_by.is_none();
    // A hold on everything also covers the children whose parent is missing.
    let by_identity = scope.subjects.is_some() || scope.tenant.is_some();
    shape.parent.is_some_and(|parent| reaches(book, parent, scope))
        && (scope.dataset.is_some() || (inherits_all && by_identity))
}

/// The children that may name one of the scope's subjects or keys in their own `via`, as one whose parent has been
/// deleted still does. `None` if the parent's key says neither.
pub(in crate::engine) fn orphans(book: &Rulebook, child: usize, scope: &Scope) -> Option<Filter> {
    let via = book.shapes[child].via.first()?;
    let parent = &book.shapes[book.shapes[child].parent?];
    let ids: Vec<&String> = match &scope.subjects {
        Some(subjects) if parent.subjects.iter().any(|slot| slot.index == 0) => subjects.iter().collect(),
        _ if scope.dataset.as_ref() == Some(&parent.name) => {
            scope.keys.iter().filter_map(|key| key.first()).collect()
        }
        _ => Vec::new(),
    };
    let numbers: Option<Vec<i64>> = ids.iter().map(|id| parse_whole(id)).collect();
    (!ids.is_empty())
        .then(|| numbers.map_or(Filter::All, |numbers| Filter::IntIn(via.clone(), numbers)).bounded())
}
