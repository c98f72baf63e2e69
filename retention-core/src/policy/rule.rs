//! A `[[rules]]` table.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::condition::read_literals;
use super::document::Data;
use super::field::{Field, Fields};
use super::keep_for::read_keep_for;
use super::{
    Amount, Anonymize, Archival, ColumnPath, DataPeriod, DatasetId, Keep, KeepFor, Length, Literal, Name,
    Needs, Rewrites, Usage, When,
};
use crate::base::{Period, Place, Problems, Rounding};

/// What is done to a record when it is due.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Removes the record and its descendants.
    Delete,
    /// Sets the dataset's `soft_delete` column to the current time, or to its `value`.
    SoftDelete,
    /// Rewrites the dataset's `anonymize` columns.
    Anonymize,
    /// Destroys the encryption key that the dataset's `shred` column names.
    Shred,
    /// Moves an object to the store or storage class in the rule's `to`.
    Transition,
}

impl Action {
    pub(crate) const ALL: [Action; 5] =
        [Action::Delete, Action::SoftDelete, Action::Anonymize, Action::Shred, Action::Transition];
    /// The actions after which the record still exists.
    pub(crate) const IN_PLACE: [Action; 4] =
        [Action::SoftDelete, Action::Anonymize, Action::Shred, Action::Transition];

    /// Returns the action's name as it is written in a policy.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Rule {
    pub(crate) id: String,
    pub(crate) place: Place,
    /// The datasets that the rule applies to, sorted.
    pub(crate) datasets: Vec<DatasetId>,
    pub(crate) when: When,
    /// The columns that the period counts from. It is empty if the rule has no `from`, or counts from an event.
    pub(crate) from: Vec<ColumnPath>,
    pub(crate) pick: Pick,
    /// The recorded event that the period counts from, instead of a column.
    pub(crate) event: Option<String>,
    /// The tenants that the rule is limited to. If it is empty, the rule applies to all tenants.
    pub(crate) tenants: Vec<Literal>,
    pub(crate) approval: Option<Name>,
    /// The procedure that `approval` names.
    pub(crate) needs: Needs,
    pub(crate) locked: bool,
    pub(crate) round_to: Option<Rounding>,
    pub(crate) keep_for: Option<Length<KeepFor>>,
    pub(crate) keep: Option<Keep>,
    pub(crate) allow: Vec<Action>,
    /// Whether the floor lets a record move to an archive. The floor then applies to the archived copy.
    pub(crate) allows_archive: bool,
    pub(crate) archive: Option<Archival>,
    /// The store or storage class of a transition.
    pub(crate) to: Option<Name>,
    pub(crate) after: Option<Length<After>>,
    /// What the rule rewrites, if that is not what its dataset says.
    pub(crate) anonymize: Rewrites,
    pub(crate) action: Action,
    pub(crate) priority: i64,
    pub(crate) basis: Option<String>,
    pub(crate) title: Option<String>,
}

/// Which of several `from` columns the period counts from.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Pick {
    Latest,
    Earliest,
    FirstSet,
    /// The latest of those that are set, in the record and in every linked row.
    LastActivity,
}

/// The value of `after`, which says when the action is due.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum After {
    Period(Period),
    Immediately,
}

/// How a rule names its datasets.
pub(super) enum Selector {
    Datasets(Vec<Name>),
    Classes(Vec<Name>),
}

pub(super) const KEYS: &[&str] = &[
    "id",
    "title",
    "dataset",
    "class",
    "when",
    "from",
    "round_to",
    "keep_for",
    "allow",
    "after",
    "action",
    "priority",
    "basis",
    "approval",
    "locked",
    "tenant",
    "archive",
    "archive_for",
    "archive_on_erasure",
    "aggregate",
    "keep",
    "to",
    "anonymize",
];

impl Rule {
    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<(Rule, Selector)> {
        let fields = field.fields(KEYS, problems)?;
        let id =
            fields.require("id", "give the rule a unique `id`", problems).and_then(|id| id.name(problems));
        let mut event = None;
        let (pick, from) = fields
            .get("from")
            .and_then(|from| read_from(&from, &mut event, problems))
            .unwrap_or((Pick::FirstSet, Vec::new()));
        let default_priority = i64::from(fields.has("when")) + 2 * i64::from(fields.has("tenant"));
        let allowed = fields.get("allow").map(|allow| read_allow(&allow, problems)).unwrap_or_default();
        let rule = Rule {
            id: id.map(|id| id.text).unwrap_or_default(),
            place: field.place.clone(),
            datasets: Vec::new(),
            when: fields.get("when").map(|when| When::read(&when, problems)).unwrap_or_default(),
            from,
            pick,
            event,
            tenants: fields.get("tenant").map(|tenant| read_literals(&tenant, problems)).unwrap_or_default(),
            approval: fields.name("approval", problems),
            needs: Needs::default(),
            locked: fields.flag("locked", problems).unwrap_or(false),
            round_to: fields
                .get("round_to")
                .and_then(|to| to.choice(&Rounding::ALL, Rounding::name, problems)),
            keep_for: fields
                .get("keep_for")
                .and_then(|keep_for| Length::read(&keep_for, read_keep_for, problems)),
            keep: fields.get("keep").and_then(|keep| Keep::read(&keep, problems)),
            allow: allowed.iter().flatten().copied().collect(),
            allows_archive: allowed.contains(&None),
            archive: Archival::read(&fields, problems),
            to: fields.name("to", problems),
            after: fields.get("after").and_then(|after| Length::read(&after, read_after, problems)),
            anonymize: Anonymize::read_all(&fields, problems),
            action: fields
                .get("action")
                .and_then(|action| action.choice(&Action::ALL, Action::name, problems))
                .unwrap_or(Action::Delete),
            priority: fields
                .get("priority")
                .and_then(|number| number.int(problems))
                .unwrap_or(default_priority),
            basis: fields.text("basis", problems),
            title: fields.text("title", problems),
        };
        rule.check_combination(&fields, problems);
        Some((rule, read_selector(&fields, problems)))
    }

    /// Returns the columns that the rule reads, each with what it is read for.
    pub(crate) fn columns(&self) -> impl Iterator<Item = (&ColumnPath, Usage)> {
        let amounts = self.amounts().map(|amount| (&amount.column, Usage::Amount));
        self.when.columns().chain(self.from.iter().map(|column| (column, Usage::Start))).chain(amounts)
    }

    /// Returns the numbers that the rule takes from the data: for `after`, for `keep_for`, and then for `keep`.
    pub(crate) fn amounts(&self) -> impl Iterator<Item = &Amount> {
        let counts = self.keep.iter().flat_map(|keep| &keep.from_data).map(|count| &count.amount);
        self.data_periods().map(|period| &period.amount).chain(counts)
    }

    fn data_periods(&self) -> impl Iterator<Item = &DataPeriod> {
        self.after.iter().filter_map(Length::data).chain(self.keep_for.iter().filter_map(Length::data))
    }

    /// Returns the rule's `after`, unless it has none or takes it from the data.
    pub(crate) fn fixed_after(&self) -> Option<After> {
        self.after.as_ref()?.fixed()
    }

    /// Returns the rule's `keep_for`, unless it has none or takes it from the data.
    pub(crate) fn fixed_keep_for(&self) -> Option<KeepFor> {
        self.keep_for.as_ref()?.fixed()
    }

    /// Returns the shortest period that the rule's `after` can be, or `None` if that is no time at all.
    pub(crate) fn shortest_delay(&self) -> Option<Period> {
        match self.after.as_ref()? {
            Length::Fixed(After::Period(period)) => Some(*period),
            Length::Fixed(After::Immediately) => None,
            Length::FromData(data) => data.min,
        }
    }

    /// Returns whether the rule sets a date for `action`.
    pub(crate) fn schedules(&self, action: Action) -> bool {
        self.after.is_some() && self.action == action
    }

    /// Returns whether the rule's `keep_for` or `keep` forbids `action`. Neither ever forbids a transition.
    pub(crate) fn floors(&self, action: Action) -> bool {
        self.is_floor() && action != Action::Transition && !self.allow.contains(&action)
    }

    /// Returns whether the rule keeps records, with `keep_for` or `keep`.
    pub(crate) fn is_floor(&self) -> bool {
        self.keep_for.is_some() || self.keep.is_some()
    }

    /// Returns the approvals that the rule requires before `action`.
    ///
    /// A rule with `after` requires them for its own action. A rule without `after` requires them for every action that
    /// its floor forbids.
    pub(crate) fn needs_before(&self, action: Action) -> Needs {
        let applies = if self.after.is_some() { self.action == action } else { self.floors(action) };
        if applies { self.needs } else { Needs::default() }
    }

    /// Reports keys that contradict each other, or that have no effect without another key.
    fn check_combination(&self, fields: &Fields<'_>, problems: &mut Problems) {
        let problems_in_anonymize = problems.concerns(&format!("{}.anonymize", self.place.path));
        let mut refuse = |message: &str, remedy: &str| problems.add(&self.place, message, remedy);
        if !fields.has("keep_for") && !fields.has("after") && !fields.has("keep") {
            refuse("the rule neither keeps nor disposes of records", "add `keep_for`, `after` or both");
        }
        if fields.has("to") != (self.action == Action::Transition) {
            refuse("`to` and `action = \"transition\"` go together", "give both, or neither");
        }
        if fields.has("keep") && (self.from.len() != 1 || fields.has("round_to")) {
            refuse(
                "`keep` needs one column to order records by",
                "write `from = \"column\"`, with no `round_to`",
            );
        }
        if fields.has("anonymize")
            && (self.action != Action::Anonymize || self.anonymize.is_empty())
            && !problems_in_anonymize
        {
            refuse(
                "`anonymize` needs `action = \"anonymize\"` and at least one column",
                "add what is missing, or remove `anonymize`",
            );
        }
        if self.locked && self.keep_for.iter().filter_map(Length::data).any(|data| data.min.is_none()) {
            refuse(
                "a change to the data could shorten this locked minimum without limit",
                "add `min` to `keep_for`",
            );
        }
        if fields.has("keep") && self.pick == Pick::LastActivity {
            refuse("`keep` cannot order records by `last_activity`", "write `from = \"column\"`");
        }
        if fields.has("keep") && (self.locked || self.allows_archive) {
            refuse(
                "a rule with `keep` cannot be locked, and cannot have `archive` in `allow`",
                "give `keep` a rule of its own",
            );
        }
        for (key, needs) in [
            ("action", "after"),
            ("allow", if fields.has("keep") { "keep" } else { "keep_for" }),
            ("round_to", "from"),
            ("locked", "keep_for"),
            ("archive", "after"),
            ("archive_for", "archive"),
            ("archive_on_erasure", "archive"),
            ("aggregate", "archive"),
        ] {
            if fields.has(key) && !fields.has(needs) {
                refuse(
                    &format!("`{key}` has no effect without `{needs}`"),
                    &format!("add `{needs}` or remove `{key}`"),
                );
            }
        }
        if !fields.has("from") {
            if matches!(self.fixed_keep_for(), Some(KeepFor::Period(_)))
                || matches!(self.fixed_after(), Some(After::Period(_)))
                || self.data_periods().next().is_some()
            {
                refuse("the period has nothing to count from", "add `from = \"column\"`");
            } else if self.after.is_some() && !fields.has("when") {
                refuse("the rule would dispose of every record at once", "add `from` or `when`");
            }
        }
        if self.fixed_keep_for() == Some(KeepFor::Forever)
            && self.after.is_some()
            && self.floors(self.action)
            && !(self.allows_archive && self.archive.is_some())
        {
            refuse(
                "`after` can never come while `keep_for` is forever",
                "remove one, or list the action in `allow`",
            );
        }
    }
}

fn read_selector(fields: &Fields<'_>, problems: &mut Problems) -> Selector {
    match (fields.get("dataset"), fields.get("class")) {
        (Some(datasets), None) => Selector::Datasets(datasets.nonempty_names(problems)),
        (None, Some(classes)) => Selector::Classes(classes.nonempty_names(problems)),
        (Some(_), Some(_)) | (None, None) => {
            problems.add(
                &fields.place,
                "the rule must say what it applies to",
                "give either `dataset` or `class`",
            );
            Selector::Datasets(Vec::new())
        }
    }
}

fn read_from(
    field: &Field<'_>,
    event: &mut Option<String>,
    problems: &mut Problems,
) -> Option<(Pick, Vec<ColumnPath>)> {
    const FORMS: &[&str] = &["latest", "earliest", "first_set", "last_activity", "event"];
    const EXPECTED: &str = "a column, or one of `{ latest = [...] }`, `{ earliest = [...] }`, \
                            `{ first_set = [...] }`, `{ last_activity = [...] }` and `{ event = \"name\" }`";
    match field.data() {
        Data::Text(_) => Some((Pick::FirstSet, vec![field.name(problems)?.into()])),
        Data::Table(table) if table.len() == 1 => {
            let fields = field.fields(FORMS, problems)?;
            *event = fields.name("event", problems).map(|name| name.text);
            let forms = [
                ("latest", Pick::Latest),
                ("earliest", Pick::Earliest),
                ("first_set", Pick::FirstSet),
                ("last_activity", Pick::LastActivity),
            ];
            let (columns, pick) = forms.into_iter().find_map(|(key, pick)| Some((fields.get(key)?, pick)))?;
            Some((pick, columns.nonempty_names(problems).into_iter().map(Into::into).collect()))
        }
        _ => field.expected(EXPECTED, problems),
    }
}

fn read_after(field: &Field<'_>, problems: &mut Problems) -> Option<After> {
    if field.is_word("forever") || field.is_word("never") {
        problems.add(
            &field.place,
            "`after` cannot be \"forever\" or \"never\"",
            "to keep records permanently, write `keep_for = \"forever\"`",
        );
        return None;
    }
    if field.is_word("immediately") {
        Some(After::Immediately)
    } else {
        field.period(problems).map(After::Period)
    }
}

/// Reads `allow`. In the result, `None` stands for `archive`, which is not an action.
fn read_allow(field: &Field<'_>, problems: &mut Problems) -> Vec<Option<Action>> {
    let words: Vec<Option<Action>> = Action::ALL.into_iter().map(Some).chain([None]).collect();
    let read = |item: &Field<'_>| item.choice(&words, |word| word.map_or("archive", Action::name), problems);
    let allow: Vec<Option<Action>> = field.any_number().iter().filter_map(read).collect();
    if allow.contains(&Some(Action::Delete)) {
        problems.add(
            &field.place,
            "a `keep_for` or `keep` that allows `delete` keeps nothing",
            "remove `delete` from `allow`",
        );
    }
    allow
}
