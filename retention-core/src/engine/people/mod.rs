//! Works out who a person is: which kind of subject, and what else they are known by.
//!
//! An export or an erasure does this before it reads or changes anything else, because the answer is in records that
//! the erasure is about to delete.

mod find;
mod search;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};

use crate::base::derived::overlaps;
use crate::base::{Error, ErrorCode, Key, Problems, Value, quoted, quoted_list};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Extra, rewrite};
use crate::engine::registers::ERASURES;
use crate::engine::schema::Schema;
use crate::eval::{Aliases, Id, Identifier, Ids, Person, Progress, Reach, may_be_identifier};
use crate::policy::{DatasetId, Relation};
use crate::store::Access;
use search::Search;

pub use find::FoundSubject;
pub(crate) use find::find;

/// Everything that one person is known by.
#[derive(Debug, Clone, Default)]
pub(crate) struct Identity {
    pub(crate) id: String,
    pub(crate) kind: Option<String>,
    pub(crate) aliases: Aliases,
    /// The value of each of the policy's identifiers, in the form in which a service is sent it.
    pub(crate) values: BTreeMap<String, Json>,
    /// The aliases that someone else has too. No live record has one of them, but an archived one may.
    pub(crate) contested: Aliases,
}

impl Identity {
    pub(crate) fn person(&self) -> Person<'_> {
        Person { id: &self.id, kind: self.kind.as_deref(), aliases: &self.aliases }
    }

    fn ids(&self) -> Ids {
        Ids::of_people([self.person()])
    }
}

struct Resolver<'a> {
    search: Search<'a>,
    tenant: Option<&'a String>,
    identity: Identity,
}

/// Resolves a subject's id. It writes nothing, and fails wherever a record could be either this person's or another's.
pub(crate) async fn resolve(
    engine: &Engine,
    schema: &Schema,
    id: &str,
    kind: Option<&String>,
    tenant: Option<&String>,
) -> Result<Identity> {
    let compiled = &schema.compiled;
    engine.policy.check_subject_kind(kind.map(String::as_str))?;
    let mut mistakes = Problems::default();
    mistakes.extend(compiled.declared().flat_map(|dataset| schema.mistaken_ids(dataset)));
    mistakes.or_ok(())?;
    let identity = Identity { id: id.to_owned(), kind: kind.cloned(), ..Identity::default() };
    let mut resolver = Resolver { search: Search::new(engine, schema, tenant), tenant, identity };
    if kind.is_none() && engine.policy.model.subject_kinds().len() > 1 {
        resolver.choose_kind().await?;
    }
    let kind = resolver.identity.kind.clone();
    let identifiers: Vec<&Identifier> = compiled.identifiers_of(kind.as_deref()).collect();
    let matched: Vec<&Identifier> =
        identifiers.iter().copied().filter(|identifier| identifier.is_matched).collect();
    if !identifiers.is_empty() && may_be_identifier(id) && resolver.kinds_with_id().await?.is_empty() {
        resolver.take_as_identifier(&identifiers).await?;
    } else {
        for identifier in identifiers {
            resolver.read_identifier(identifier).await?;
        }
    }
    for identifier in matched {
        resolver.check_spellings(identifier).await?;
    }
    // An owned record can own others in turn, so those nearest to the person come first.
    let mut owned: Vec<DatasetId> =
        compiled.declared().filter(|&dataset| compiled.is_owned(dataset)).collect();
    owned.sort_by_key(|&dataset| compiled.with_all_above(dataset).count());
    for dataset in owned {
        resolver.read_owned_keys(dataset).await?;
    }
    Ok(resolver.identity)
}

impl Resolver<'_> {
    /// Returns the kind of each column in which some record has the id.
    async fn kinds_with_id(&self) -> Result<BTreeSet<Option<String>>> {
        let compiled = &self.search.schema.compiled;
        let ids = self.identity.ids();
        let mut kinds = BTreeSet::new();
        for dataset in
            compiled.declared().filter(|&dataset| compiled.datasets[dataset].named_people().next().is_some())
        {
            self.search
                .each_naming(dataset, self.identity.person(), None, &mut |record, _| {
                    let naming = compiled.erased_people(record).filter(|id| ids.finds(*id, Reach::Equal));
                    kinds.extend(naming.map(|id| id.namespace.kind.clone()));
                })
                .await?;
        }
        Ok(kinds)
    }

    /// Finds the kind for a request that was entered before the policy had several.
    async fn choose_kind(&mut self) -> Result<()> {
        let kinds: Vec<String> = self.kinds_with_id().await?.into_iter().flatten().collect();
        if kinds.len() > 1 {
            let message = format!(
                "the request has no subject kind, and its id has records as {}; reject it, and open one with the kind",
                quoted_list(kinds)
            );
            return Err(Error::input(ErrorCode::AmbiguousSubject, message));
        }
        self.identity.kind = kinds.into_iter().next();
        Ok(())
    }

    /// Returns the distinct values that the person's records have in a column, or `None` if they have no record there.
    async fn values_in(&self, dataset: DatasetId, column: &str) -> Result<Option<Vec<Value>>> {
        let compiled = &self.search.schema.compiled;
        let ids = self.identity.ids();
        let mut values = None::<foldhash::HashSet<Value>>;
        self.search
            .each_naming(dataset, self.identity.person(), Some(column), &mut |record, value| {
                if compiled.subjects_of(record).into_iter().flatten().any(|id| ids.finds(id, Reach::Equal)) {
                    let is_set =
                        !value.is_null() && !value.is_opaque() && !value.to_string().trim().is_empty();
                    values.get_or_insert_default().extend(is_set.then(|| value.clone()));
                }
            })
            .await?;
        Ok(values.map(|values| {
            let mut values = Vec::from_iter(values);
            values.sort_by_cached_key(Value::to_string);
            values
        }))
    }

    async fn read_identifier(&mut self, identifier: &Identifier) -> Result<()> {
        let schema = self.search.schema;
        let values = match self.values_in(identifier.dataset, &identifier.column).await? {
            // With their own record gone, nothing says what the value was. That differs from having none.
            None if schema.has_everyone(identifier.dataset) || self.is_gone().await? => return Ok(()),
            values => values.unwrap_or_default(),
        };
        if self.is_overwritten(identifier).await? {
            return Ok(());
        }
        self.set(identifier, &values);
        Ok(())
    }

    /// Returns whether there is a table of people of this kind, and the person is in none.
    async fn is_gone(&self) -> Result<bool> {
        let schema = self.search.schema;
        let compiled = &schema.compiled;
        let kind = self.identity.kind.as_deref();
        let mut is_gone = false;
        for dataset in compiled
            .declared()
            .filter(|&dataset| schema.has_everyone(dataset) && compiled.can_belong_to(dataset, kind))
        {
            if !self.keys_in(dataset).await?.is_empty() {
                return Ok(false);
            }
            is_gone = true;
        }
        Ok(is_gone)
    }

    /// Returns the keys of the person's live and archived records in a dataset.
    async fn keys_in(&self, dataset: DatasetId) -> Result<Vec<Key>> {
        let compiled = &self.search.schema.compiled;
        let ids = self.identity.ids();
        let mut keys = Vec::new();
        self.search
            .each_naming(dataset, self.identity.person(), None, &mut |record, _| {
                let is_theirs =
                    compiled.subjects_of(record).into_iter().flatten().any(|id| ids.finds(id, Reach::Equal));
                keys.extend(is_theirs.then(|| record.key(compiled)));
            })
            .await?;
        Ok(keys)
    }

    /// Returns whether anonymising has replaced the person's value of the identifier.
    async fn is_overwritten(&self, identifier: &Identifier) -> Result<bool> {
        let compiled = &self.search.schema.compiled;
        let rewrites = &compiled.datasets[identifier.dataset].rewrites;
        let has_column = |group: &usize| {
            rewrites.columns(*group).iter().any(|column| overlaps(column, &identifier.column))
        };
        let groups: Vec<usize> = (0..rewrites.groups.len()).filter(has_column).collect();
        if groups.is_empty() {
            return Ok(false);
        }
        let keys = self.keys_in(identifier.dataset).await?;
        let mut view = self.search.reader.open(Access::Read).await?;
        let records = view.fetch(identifier.dataset, &keys, Extra::Anonymized).await?;
        rewrite::load_progress(&mut view, &records).await?;
        let is_being_erased =
            ERASURES.open(&mut view.tx).await?.iter().any(|erasing| {
                erasing.subject == self.identity.id && erasing.subject_kind == self.identity.kind
            });
        Ok(records.iter().any(|record| {
            let values = &record.values[record.values.len() - rewrites.all.len()..];
            // Columns that are all NULL may never have had a value.
            let shows = |group: usize| {
                rewrites.groups[group].rewrites.iter().any(|&position| !values[position].is_null())
            };
            groups
                .iter()
                .any(|&group| record.progress(group) == Progress::Done && (is_being_erased || shows(group)))
        }))
    }

    fn set(&mut self, identifier: &Identifier, values: &[Value]) {
        let as_json = |value: &Value| {
            if let Value::Int(number) = value { json!(number) } else { json!(value.to_string()) }
        };
        let sent = match values {
            [] | [_] if self.search.schema.has_one_each(identifier.dataset) => {
                values.first().map_or(Json::Null, as_json)
            }
            _ => values.iter().map(as_json).collect(),
        };
        self.identity.values.insert(identifier.name.clone(), sent);
        if identifier.is_matched {
            self.identity
                .aliases
                .insert(identifier.name.clone(), values.iter().map(Value::to_string).collect());
        }
    }

    /// Takes the id for an identifier. That is how someone without an account is named, such as a person who was invited.
    async fn take_as_identifier(&mut self, identifiers: &[&Identifier]) -> Result<()> {
        let compiled = &self.search.schema.compiled;
        let mut typed = [self.identity.id.clone()];
        let is_only = identifiers.iter().filter(|identifier| identifier.is_matched).count() == 1;
        let mut is_used = Vec::new();
        for identifier in identifiers {
            let holders = self.search.reader.open(Access::Read).await?.holders(identifier, &typed).await?;
            let mut holders =
                holders.iter().filter(|(record, _)| self.search.is_in_tenant(record) != Some(false));
            if let Some(id) = holders.find_map(|(record, _)| compiled.subjects_of(record)?.pop()) {
                let message = format!(
                    "that is not an id, but the {} of the subject {}; open a request with the id",
                    quoted(&identifier.name),
                    quoted(&id.value.to_string())
                );
                return Err(Error::input(ErrorCode::AmbiguousSubject, message));
            }
            is_used.push(!self.search.spellings(identifier, &typed).await?.is_empty());
        }
        // A replay recognises an address in any spelling by its lower-case form.
        if typed[0].contains('@') && is_used.contains(&true) {
            typed[0] = typed[0].to_lowercase();
            self.identity.id.clone_from(&typed[0]);
        }
        // Otherwise this may be the id of someone whose own record is gone, and whose values are unknown.
        if typed[0].contains('@') || is_used.contains(&true) {
            for (identifier, is_used) in identifiers.iter().zip(&is_used) {
                let is_theirs = *is_used || (is_only && identifier.is_matched);
                self.set(identifier, &Vec::from_iter(is_theirs.then(|| typed[0].as_str().into())));
            }
        }
        Ok(())
    }

    /// Refuses if records have a value that is someone else's too. Otherwise it adds the other spellings of an e-mail
    /// address, because people type theirs in any letter case.
    async fn check_spellings(&mut self, identifier: &Identifier) -> Result<()> {
        let compiled = &self.search.schema.compiled;
        let Some(values) = self.identity.aliases.get(&identifier.name) else { return Ok(()) };
        let values = Vec::from_iter(values.iter().cloned());
        let tenants_apart =
            compiled.matching(&identifier.name).all(|(dataset, _)| compiled.has_tenant(dataset));
        let mut view = self.search.reader.open(Access::Read).await?;
        let mut contested = view
            .held_by_others(identifier, &values, (self.identity.person(), self.tenant), tenants_apart)
            .await?;
        // Someone whose erasure is still open has lost their own record, but not all those with their address.
        for erasing in ERASURES.open(&mut view.tx).await? {
            let is_apart = tenants_apart
                && erasing.tenant.as_ref().zip(self.tenant).is_some_and(|(theirs, own)| theirs != own);
            let had = Ids::new(erasing.aliases.get(&identifier.name).into_iter().flatten());
            let is_theirs = |value: &&String| had.finds(Id::of(&value.as_str().into()), Reach::Near);
            if erasing.subject != self.identity.id && !is_apart && !values.contains(&self.identity.id) {
                contested.extend(values.iter().filter(is_theirs).cloned());
            }
        }
        drop(view);
        for found in self.search.spellings(identifier, &values).await? {
            let value = &values[found.value];
            if contested.contains(value) && found.relation != Relation::About {
                let message = format!(
                    "someone else has the same {} as this person, so the records of {} that have it may be either one's; \
                     correct one of the two values, delete those records one by one, or let an open erasure of the other person end",
                    quoted(&identifier.name),
                    quoted(&compiled.datasets[found.dataset].name)
                );
                return Err(Error::input(ErrorCode::AmbiguousSubject, message));
            }
            if value.contains('@')
                && !contested.contains(value)
                && found.spelling.trim().to_lowercase() == value.trim().to_lowercase()
            {
                self.identity.aliases.entry(identifier.name.clone()).or_default().insert(found.spelling);
            }
        }
        self.identity.contested.extend((!contested.is_empty()).then(|| (identifier.name.clone(), contested)));
        Ok(())
    }

    /// Collects the keys of the dataset's records that the person's records refer to.
    async fn read_owned_keys(&mut self, dataset: DatasetId) -> Result<()> {
        let spec = &self.search.schema.compiled.datasets[dataset];
        let mut values = Vec::new();
        for owner in &spec.owned_by {
            values.extend(self.values_in(owner.dataset, &owner.via.name).await?.into_iter().flatten());
        }
        // A reference may spell its key differently, as in another letter case.
        let column = spec.key().first().and_then(|name| self.search.schema.bound[dataset].table.column(name));
        let referred: Vec<Key> =
            values.iter().filter_map(|value| column?.fit(value)).map(Key::from).collect();
        let rows =
            self.search.reader.open(Access::Read).await?.matching(dataset, &referred, Extra::None).await?;
        let stored = rows.iter().filter_map(|row| row.first());
        let keys: BTreeSet<String> = values.iter().chain(stored).map(Value::to_string).collect();
        let alias = spec.people_as(Relation::Owner).find_map(|key| key.namespace.alias.clone());
        self.identity.aliases.extend(alias.map(|alias| (alias, keys)));
        Ok(())
    }
}
