//! Finding the subjects that a value may stand for.

use std::collections::BTreeSet;

use serde::Serialize;

use super::search::{Search, Spelling};
use crate::base::Value;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::schema::Schema;
use crate::eval::may_be_identifier;
use crate::policy::Relation;
use crate::store::Access;

/// A person whom [`SubjectRequests::find`](crate::SubjectRequests::find) has found.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct FoundSubject {
    /// The kind of subject, if the policy has kinds.
    pub kind: Option<String>,
    /// The id to give in a request or a hold. For someone without a record of their own, it is the value itself.
    pub subject: String,
    /// Their tenant, if their records have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
}

pub(crate) async fn find(engine: &Engine, schema: &Schema, value: &str) -> Result<Vec<FoundSubject>> {
    let compiled = &schema.compiled;
    let search = Search::new(engine, schema, None);
    let typed = [value.to_owned()];
    let mut found = BTreeSet::new();
    let mut has_holder = BTreeSet::new();
    for identifier in &compiled.identifiers {
        for (record, _) in search.reader.open(Access::Read).await?.holders(identifier, &typed).await? {
            has_holder.insert(&identifier.name);
            let tenant = compiled.tenant_of(&record).map(Value::to_string);
            found.extend(compiled.subjects_of(&record).into_iter().flatten().map(|id| FoundSubject {
                kind: id.namespace.kind.clone(),
                subject: id.value.to_string(),
                tenant: tenant.clone(),
            }));
        }
    }
    for dataset in compiled.declared() {
        for column in compiled.datasets[dataset].named_people() {
            let is_searched = match column.identifier() {
                Some(identifier) => !has_holder.contains(identifier) && may_be_identifier(value),
                None => column.relation != Relation::About,
            };
            if !is_searched {
                continue;
            }
            for Spelling { spelling, tenant, .. } in search.spellings_in(dataset, column, &typed).await? {
                // An address in another letter case is the same person, and any one spelling reaches them all.
                let is_address = column.identifier().is_some()
                    && value.contains('@')
                    && spelling.trim().to_lowercase() == value.to_lowercase();
                let subject = if is_address { value.to_owned() } else { spelling };
                found.insert(FoundSubject { kind: column.namespace.kind.clone(), subject, tenant });
            }
        }
    }
    let is_repeated_with_tenant = |own: &FoundSubject| {
        own.tenant.is_none()
            && found.iter().any(|other| {
                other.tenant.is_some() && (&other.kind, &other.subject) == (&own.kind, &own.subject)
            })
    };
    Ok(found.iter().filter(|own| !is_repeated_with_tenant(own)).cloned().collect())
}
