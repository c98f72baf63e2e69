//! A `[datasets.NAME]` table.

use super::document::Data;
use super::field::{Field, Fields};
use super::{
    Anonymize, DatasetErasure, FileLink, KeyColumn, Link, Name, OwnedBy, Parent, PersonColumn, Relation,
    Rewrites, SoftDeleteValues, Source, soft_delete, times,
};
use crate::base::time::{RealDates, TimeFormat, ValueSet, Written};
use crate::base::{Place, Problems, time};

#[derive(Debug, Clone)]
pub(crate) struct Dataset {
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) table: Name,
    /// The key columns. If it is empty, the table's primary key is used.
    pub(crate) key: Vec<Name>,
    pub(crate) personal_key: bool,
    /// The columns that name people. Those that say whose a record is come first.
    pub(crate) people: Vec<PersonColumn>,
    pub(crate) owned_by: Vec<OwnedBy>,
    pub(crate) tenant: Option<Name>,
    pub(crate) dated_by: Option<Name>,
    pub(crate) hold_flag: Option<Name>,
    pub(crate) parents: Vec<Parent>,
    pub(crate) detach: Vec<Name>,
    pub(crate) times: Vec<(Name, TimeFormat)>,
    pub(crate) real_dates: Vec<(Name, RealDates)>,
    pub(crate) unset: Vec<(Name, ValueSet)>,
    pub(crate) soft_delete: Option<Name>,
    pub(crate) soft_delete_values: SoftDeleteValues,
    /// What an erasure rewrites, and any rule that has no `anonymize` of its own.
    pub(crate) anonymize: Rewrites,
    /// What the other rules rewrite.
    pub(crate) anonymized_by_rules: Rewrites,
    pub(crate) links: Vec<Link>,
    pub(crate) cascade: Vec<Name>,
    pub(crate) secret: Vec<Name>,
    pub(crate) redact: Vec<Name>,
    pub(crate) sensitive: Vec<Name>,
    pub(crate) erasure: DatasetErasure,
    pub(crate) class: Option<Name>,
    pub(crate) owner: Option<Name>,
    pub(crate) side_effects: Vec<Name>,
    pub(crate) limit: Limit,
    pub(crate) drop_partitions: bool,
    pub(crate) announce: bool,
    pub(crate) title: Option<String>,
    /// The location of the records, if they are objects. `table` is then derived from it.
    pub(crate) source: Option<Source>,
    pub(crate) files: Vec<FileLink>,
    pub(crate) shred: Option<KeyColumn>,
}

/// The most records that one run may dispose of, as a number and as a fraction of the dataset.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Limit {
    pub(crate) count: Option<u64>,
    pub(crate) share: Option<f64>,
}

impl Limit {
    pub(crate) fn is_set(&self) -> bool {
        self.count.is_some() || self.share.is_some()
    }
}

pub(super) const KEYS: &[&str] = &[
    "title",
    "announce",
    "table",
    "key",
    "personal_key",
    "subject",
    "shared_by",
    "owned_by",
    "also_about",
    "tenant",
    "dated_by",
    "hold_flag",
    "parent",
    "detach",
    "cascade",
    "links",
    "times",
    "real_dates",
    "unset",
    "soft_delete",
    "anonymize",
    "secret",
    "redact",
    "sensitive",
    "on_erasure",
    "erase_by",
    "erase_after",
    "until_erased",
    "not_erased",
    "class",
    "owner",
    "side_effects",
    "limit",
    "drop_partitions",
    "files",
    "store",
    "prefix",
    "pattern",
    "shred",
];

impl Dataset {
    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<Dataset> {
        let name = field.as_name(name, problems)?;
        let fields = field.fields(KEYS, problems)?;
        let erasure = DatasetErasure::read(&fields, problems);
        let files = fields.get("files").map(|files| files.any_number()).unwrap_or_default();
        let (soft_delete, soft_delete_values) =
            fields.get("soft_delete").and_then(|field| soft_delete::read(&field, problems)).unzip();
        let dataset = Dataset {
            place: field.place.clone(),
            table: fields.name("table", problems).unwrap_or_else(|| name.clone()),
            key: fields.get("key").map(|key| key.nonempty_names(problems)).unwrap_or_default(),
            personal_key: fields.flag("personal_key", problems).unwrap_or(false),
            people: PersonColumn::read_all(&fields, problems),
            owned_by: fields
                .get("owned_by")
                .map(|owners| OwnedBy::read_all(&owners, problems))
                .unwrap_or_default(),
            tenant: fields.name("tenant", problems),
            dated_by: fields.name("dated_by", problems),
            hold_flag: fields.name("hold_flag", problems),
            parents: fields
                .get("parent")
                .map(|parents| Parent::read_all(&parents, problems))
                .unwrap_or_default(),
            detach: fields.names("detach", problems),
            times: by_column(&fields, "times", times::read_format, problems),
            real_dates: by_column(&fields, "real_dates", read_real_dates, problems),
            unset: by_column(&fields, "unset", times::read_values, problems),
            soft_delete,
            soft_delete_values: soft_delete_values.unwrap_or_default(),
            anonymize: Anonymize::read_all(&fields, problems),
            anonymized_by_rules: Vec::new(),
            links: fields
                .entries("links", problems)
                .iter()
                .filter_map(|(name, link)| Link::read(name, link, problems))
                .collect(),
            cascade: fields.names("cascade", problems),
            secret: fields.names("secret", problems),
            redact: fields.names("redact", problems),
            sensitive: fields.names("sensitive", problems),
            erasure,
            owner: fields.name("owner", problems),
            class: fields.name("class", problems),
            side_effects: fields.names("side_effects", problems),
            limit: fields.get("limit").and_then(|limit| read_limit(&limit, problems)).unwrap_or_default(),
            drop_partitions: fields.flag("drop_partitions", problems).unwrap_or(true),
            announce: fields.flag("announce", problems).unwrap_or(false),
            title: fields.text("title", problems),
            source: Source::read(&fields, problems),
            files: files.iter().filter_map(|link| FileLink::read(link, problems)).collect(),
            shred: fields.get("shred").and_then(|key| KeyColumn::read(&key, problems)),
            name: name.text,
        };
        Some(dataset.with_defaults_for_objects(fields.has("personal_key")))
    }

    /// Returns every column that an erasure or a rule can anonymise. A column may appear more than once.
    pub(crate) fn all_rewrites(&self) -> impl Iterator<Item = &(Name, Anonymize)> {
        self.anonymize.iter().chain(&self.anonymized_by_rules)
    }

    /// Fills in the defaults for a dataset of objects. Its key is the path. A path often contains a person's name, so
    /// the key counts as personal unless the policy says otherwise.
    fn with_defaults_for_objects(self, has_personal_key_setting: bool) -> Dataset {
        let Some(source) = &self.source else { return self };
        let named = |text: &str| Name { text: text.to_owned(), place: self.place.clone() };
        let captured = |field: &str| source.captures().find(|capture| *capture == field).map(named);
        let subject = captured("subject").filter(|_| !self.has_subject());
        let subject = subject.map(|column| PersonColumn::plain(column, Relation::Subject));
        Dataset {
            table: named(&source.table()),
            key: vec![named("path")],
            personal_key: self.personal_key || !has_personal_key_setting,
            people: subject.into_iter().chain(self.people.clone()).collect(),
            tenant: self.tenant.clone().or_else(|| captured("tenant")),
            dated_by: self.dated_by.clone().or_else(|| captured("date")).or_else(|| Some(named("modified"))),
            ..self.clone()
        }
    }
}

/// Reads a table that has one setting for each column, such as `times`.
pub(super) fn by_column<T>(
    fields: &Fields<'_>,
    key: &str,
    read: fn(&Field<'_>, &mut Problems) -> Option<T>,
    problems: &mut Problems,
) -> Vec<(Name, T)> {
    let entries = fields.entries(key, problems);
    entries
        .iter()
        .filter_map(|(column, field)| field.as_name(column, problems).zip(read(field, problems)))
        .collect()
}

fn read_real_dates(field: &Field<'_>, problems: &mut Problems) -> Option<RealDates> {
    if matches!(field.data(), Data::Bool(true)) {
        return Some(RealDates::All);
    }
    let items = field.one_or_more(problems);
    let date = |item: &Field<'_>| {
        if let Data::Text(text) = item.data()
            && let Ok(Written::Date(date)) = time::parse(text)
        {
            return Some(date);
        }
        item.expected("a date such as \"1900-01-01\", a list of dates, or `true` for all dates", problems)
    };
    Some(RealDates::These(items.iter().filter_map(date).collect()))
}

fn read_limit(field: &Field<'_>, problems: &mut Problems) -> Option<Limit> {
    let fields = field.fields(&["count", "share"], problems)?;
    if !fields.has("count") && !fields.has("share") {
        problems.add(
            &field.place,
            "`limit` has neither `count` nor `share`",
            "write `limit = { count = 10000, share = 0.25 }`",
        );
    }
    let count = fields.get("count").and_then(|count| match count.data() {
        Data::Int(number) if *number >= 0 => Some(number.unsigned_abs()),
        _ => count.expected("a whole number of records, 0 or more", problems),
    });
    let share = fields.get("share").and_then(|share| match share.data() {
        Data::Float(number) if (0.0..=1.0).contains(number) => Some(*number),
        _ => share.expected("a fraction from 0.0 to 1.0, such as 0.25 for a quarter", problems),
    });
    Some(Limit { count, share })
}
