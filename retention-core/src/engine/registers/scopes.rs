//! Helpers for scopes: hiding their values from the audit trail, and working out which records they can cover.

use crate::base::SecretKey;
use crate::base::value::parse_whole;
use crate::eval::{CompiledDataset, CompiledPolicy};
use crate::model::Scope;
use crate::policy::{DatasetId, Literal, Test};
use crate::store::Filter;

/// Returns the scope as it is written to the audit trail, with digests in place of subjects and keys. The values in its
/// conditions are digested too, because they are the content of records.
pub(crate) fn digested(scope: &Scope, secret: &SecretKey) -> Scope {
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

/// Returns whether the scope can cover records of the dataset.
pub(crate) fn reaches(compiled: &CompiledPolicy, dataset: DatasetId, scope: &Scope) -> bool {
    let mut levels = compiled.with_all_above(dataset).map(|level| &compiled.datasets[level]);
    match (&scope.dataset, &scope.subjects, &scope.tenant) {
        (Some(name), ..) => levels.any(|level| level.name == *name),
        (None, Some(_), _) => levels.any(|level| {
            level.named_people().any(|person| person.namespace.has_kind(scope.subject_kind.as_deref()))
        }),
        (None, None, Some(_)) => levels.any(|level| level.tenant.is_some()),
        (None, None, None) => true,
    }
}

/// Returns a filter that lets through every record that the scope may cover. It avoids reading the whole table in the
/// most common case, where the subjects or keys are integers.
pub(crate) fn narrowing(compiled: &CompiledPolicy, dataset: DatasetId, scope: &Scope) -> Filter {
    let spec = &compiled.datasets[dataset];
    // Such a record can be covered by a value that is not in the scope.
    if spec.people.iter().any(|person| person.namespace.alias.is_some())
        && (scope.keys.is_empty() || scope.dataset.as_ref() != Some(&spec.name))
    {
        return Filter::All;
    }
    let whole = |id: &String| parse_whole(id);
    let keys: Option<Vec<i64>> = scope.keys.iter().map(|key| whole(key.first()?)).collect();
    let subjects: Option<Vec<i64>> = scope.subjects.as_ref().and_then(|ids| ids.iter().map(whole).collect());
    match (keys.filter(|keys| !keys.is_empty()).zip(spec.key().first()), subjects) {
        (Some((keys, column)), _) => Filter::IntIn(column.clone(), keys),
        (None, Some(ids)) if spec.parents.is_empty() => Filter::Or(
            spec.people.iter().map(|person| Filter::IntIn(person.column.name.clone(), ids.clone())).collect(),
        ),
        (None, _) => Filter::All,
    }
    .bounded()
}

/// Returns whether the dataset's records are covered exactly when their parents are. If so, they need no scan.
pub(crate) fn follows_parent(compiled: &CompiledPolicy, dataset: DatasetId, scope: &Scope) -> bool {
    let spec = &compiled.datasets[dataset];
    let inherits_all = spec.people.is_empty() && spec.tenant.is_none() && spec.dated_by.is_none();
    // A hold on everything also covers the children whose parent is missing.
    let by_identity = scope.subjects.is_some() || scope.tenant.is_some();
    spec.parent_datasets().any(|parent| reaches(compiled, parent, scope))
        && (scope.dataset.is_some() || (inherits_all && by_identity))
}

/// Returns a filter for the children whose `via` column may name one of the scope's subjects or keys. It finds them
/// even if their parent has been deleted.
///
/// It returns `None` if the parent's key is neither a subject id nor a key that the scope names.
pub(crate) fn orphans(compiled: &CompiledPolicy, child: DatasetId, scope: &Scope) -> Option<Filter> {
    let via = compiled.datasets[child].via.first()?;
    let named = |parent: &CompiledDataset| match &scope.subjects {
        Some(subjects) if parent.named_people().any(|person| person.column.index == 0) => {
            subjects.iter().collect()
        }
        _ if scope.dataset.as_ref() == Some(&parent.name) => {
            scope.keys.iter().filter_map(|key| key.first()).collect()
        }
        _ => Vec::new(),
    };
    let ids: Vec<&String> = compiled.datasets[child]
        .parent_datasets()
        .flat_map(|parent| named(&compiled.datasets[parent]))
        .collect();
    let numbers: Option<Vec<i64>> = ids.iter().map(|id| parse_whole(id)).collect();
    (!ids.is_empty())
        .then(|| numbers.map_or(Filter::All, |numbers| Filter::IntIn(via.clone(), numbers)).bounded())
}
