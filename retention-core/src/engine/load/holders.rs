//! Finding the people who have a given value of an identifier, such as an e-mail address.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Extra, Pager, View, check_width};
use crate::base::Key;
use crate::engine::Result;
use crate::eval::{Id, Identifier, Ids, LoadedRecord, Namespace, Person, Reach};
use crate::store::Scan;

/// A placeholder can be the value of very many people. This many are enough to show that it is not one person's.
const MOST_HOLDERS: usize = 100;

impl View<'_> {
    /// Returns the own records that have one of the values in any spelling, each with that value as it was given.
    pub(crate) async fn holders(
        &mut self,
        identifier: &Identifier,
        values: &[String],
    ) -> Result<Vec<(Arc<LoadedRecord>, String)>> {
        let schema = self.schema();
        let ids = Ids::new(values);
        let Some(filter) = &ids.filter(&identifier.column, Namespace::IDS, Reach::Near) else {
            return Ok(Vec::new());
        };
        let target = schema.target(identifier.dataset);
        let columns = [std::slice::from_ref(&identifier.column), target.key].concat();
        let mut found = HashMap::<Key, usize>::default();
        let mut counts = vec![0; values.len()];
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let page = self.tx.scan(Scan { table: target.table, columns: &columns, filter, paging }).await?;
            check_width(&page.rows, columns.len())?;
            for row in page.rows {
                if let Some(value) =
                    ids.resembling(Id::of(&row[0])).find(|&value| counts[value] < MOST_HOLDERS)
                {
                    counts[value] += 1;
                    found.insert(Key::of(&row[1..]), value);
                }
            }
            pager.advance(page.next);
        }
        let records =
            self.fetch(identifier.dataset, &Vec::from_iter(found.keys().cloned()), Extra::None).await?;
        let with_value = |record: Arc<LoadedRecord>| {
            let value = *found.get(&record.key(&schema.compiled))?;
            Some((record, values[value].clone()))
        };
        Ok(records.into_iter().filter_map(with_value).collect())
    }

    /// Returns whether an outside service that is sent these values could take someone else for the person.
    pub(crate) async fn could_mistake(
        &mut self,
        identifier: &Identifier,
        mut values: Vec<String>,
        who: (Person<'_>, Option<&String>),
    ) -> Result<bool> {
        // Two people may well have the same name. Only a value by which a service would look someone up matters.
        values.retain(|value| {
            identifier.is_matched || value.contains('@') || self.schema().is_unique(identifier)
        });
        Ok(!self.held_by_others(identifier, &values, who, false).await?.is_empty())
    }

    /// Returns those of the values that the own record of someone other than this person has.
    ///
    /// With `tenants_apart`, the people of other tenants are left out, because nothing of theirs could be mistaken.
    pub(crate) async fn held_by_others(
        &mut self,
        identifier: &Identifier,
        values: &[String],
        (person, tenant): (Person<'_>, Option<&String>),
        tenants_apart: bool,
    ) -> Result<BTreeSet<String>> {
        let compiled = &self.schema().compiled;
        let ids = Ids::of_people([person]);
        let tenant = tenant.map(|tenant| Ids::new([tenant]));
        let is_another = |record: &LoadedRecord| match compiled.is_in_tenant(record, tenant.as_ref()) {
            Some(false) => !tenants_apart,
            Some(true) | None => {
                !compiled.subjects_of(record).into_iter().flatten().any(|id| ids.finds(id, Reach::Equal))
            }
        };
        let holders = self.holders(identifier, values).await?;
        Ok(holders.into_iter().filter(|(record, _)| is_another(record)).map(|(_, value)| value).collect())
    }
}
