//! A dataset's `links`, through which rules read the rows of other tables.

use super::field::Field;
use super::{Dataset, Name, Usage, When};
use crate::base::{Problems, quoted};

/// The rows of a table that have the same values as a record in some columns.
#[derive(Debug, Clone)]
pub(crate) struct Link {
    pub(crate) name: Name,
    pub(crate) table: Name,
    /// Each column of the record, with the column of the linked table that must equal it.
    pub(crate) on: Vec<(Name, Name)>,
    pub(crate) when: When,
    /// The position in `on` of the linked column that has a list of values, of which the record's must be one.
    pub(crate) list: Option<usize>,
    /// How many rows the link needs in order to exist, if that is more than one.
    pub(crate) at_least: Option<usize>,
}

impl Link {
    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<Link> {
        const REMEDY: &str = "write `{ table = \"pins\", on = { our_column = \"their_column\" } }`";
        let name = field.as_name(name, problems)?;
        if name.text == "parent" || !name.text.chars().all(|c| c.is_alphanumeric() || c == '_') {
            let message = format!("{} cannot be the name of a link", quoted(&name.text));
            problems.add(
                &field.place,
                message,
                "use letters, digits and `_`, and a name other than `parent`",
            );
        }
        let fields = field.fields(&["table", "on", "when", "at_least"], problems)?;
        let pairs = fields.require("on", REMEDY, problems)?.entries(problems);
        if pairs.is_empty() {
            problems.add(&field.place, "`on` has no columns, so every row would be linked", REMEDY);
        }
        let mut on: Vec<(Name, Name)> = pairs
            .iter()
            .filter_map(|(ours, theirs)| theirs.as_name(ours, problems).zip(theirs.name(problems)))
            .collect();
        let mut list = None;
        for (position, (_, theirs)) in on.iter_mut().enumerate() {
            let Some(column) = theirs.text.strip_suffix("[]") else { continue };
            theirs.text = column.to_owned();
            if list.replace(position).is_some() {
                problems.add(&theirs.place, "a link can look in only one list", "remove one `[]`");
            }
        }
        let at_least = fields.get("at_least").and_then(|field| {
            let count = usize::try_from(field.int(problems)?).ok().filter(|count| *count > 1);
            count.or_else(|| field.expected("a number of 2 or more", problems))
        });
        let when = fields.get("when").map(|when| When::read(&when, problems)).unwrap_or_default();
        for (column, _) in when.columns().filter(|(column, usage)| column.up > 0 || *usage == Usage::Exists) {
            problems.add(
                &column.name.place,
                "a link's `when` can test only the columns of the linked table",
                "move this condition to the rule",
            );
        }
        Some(Link {
            name,
            table: fields.require("table", REMEDY, problems)?.name(problems)?,
            on,
            when,
            list,
            at_least,
        })
    }
}

impl Dataset {
    /// Returns the position of the link that a name goes through, and the linked column. It is empty for `exists`.
    pub(crate) fn link_of<'n>(&self, name: &'n str, usage: Usage) -> Option<(usize, &'n str)> {
        let (link, column) = if usage == Usage::Exists { (name, "") } else { name.split_once('.')? };
        Some((self.links.iter().position(|declared| declared.name.text == link)?, column))
    }

    /// Returns the dataset's own columns on which a name depends. For a link, those are the columns of its `on`.
    pub(crate) fn own_columns<'a>(&'a self, name: &'a Name, usage: Usage) -> Vec<&'a Name> {
        match self.link_of(&name.text, usage) {
            Some((link, _)) => self.links[link].on.iter().map(|(ours, _)| ours).collect(),
            None => vec![name],
        }
    }
}
