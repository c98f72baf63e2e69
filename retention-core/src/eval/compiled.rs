//! A policy compiled for evaluation, with every column name resolved to a position in a row.

use std::collections::BTreeSet;

use super::predicate::Predicate;
use super::{
    Cascade, ColumnRef, CompiledFileLink, CompiledKeyColumn, CompiledLink, CompiledOwner, CompiledParent,
    Identifier, LoadedRecord, Marking, ObjectColumns, PersonRef, Rewrites, SoftDelete, cascades, owned,
    people,
};
use crate::base::time::{Calendar, TimeFormat, ValueSet};
use crate::base::{Error, ErrorCode, Key, derived, quoted, suggest};
use crate::policy::{
    Action, ByDataset, ColumnPath, Dataset, DatasetId, Keep, Name, Pick, Policy, Rule, Source, Usage,
};
use crate::store::Table;

/// Supplies the database's own spelling of the tables and columns that a policy names.
pub(crate) trait Names {
    fn table(&self, dataset: DatasetId) -> String;
    fn key(&self, dataset: DatasetId) -> Vec<String>;
    fn column(&self, dataset: DatasetId, name: &str) -> String;
    fn is_generated(&self, dataset: DatasetId, name: &str) -> bool;
    fn typed_as_times(&self, dataset: DatasetId) -> Vec<String>;
    /// Finds any table by the name that a policy gives it. Without a database it finds none.
    fn any_table(&self, name: &str) -> Option<&Table>;
}

/// One rule as it applies to one dataset.
#[derive(Debug, Clone)]
pub(crate) struct Clause {
    /// The rule's position among the policy's rules.
    pub(crate) rule: usize,
    pub(super) when: Predicate,
    pub(crate) from: Vec<ColumnRef>,
    pub(super) is_last_activity: bool,
    /// The columns that give the rule's periods and counts, in the order of [`Rule::amounts`].
    pub(super) amounts: Vec<ColumnRef>,
    /// The column by which the rule's `keep` groups records.
    pub(crate) per: Option<ColumnRef>,
}

/// One dataset of the policy, with its columns resolved and its rules attached.
#[derive(Debug, Default)]
pub(crate) struct CompiledDataset {
    pub(crate) name: String,
    pub(crate) table: String,
    /// The columns that evaluation reads. The key comes first.
    pub(crate) columns: Vec<String>,
    pub(crate) key_len: usize,
    /// Whether its key includes a `secret` column, or repeats a key that does.
    pub(crate) has_secret_key: bool,
    /// The columns that name people, in the order of the policy's. The key of an owned record comes last.
    pub(crate) people: Vec<PersonRef>,
    pub(crate) owned_by: Vec<CompiledOwner>,
    pub(crate) tenant: Option<ColumnRef>,
    pub(crate) dated_by: Option<ColumnRef>,
    pub(crate) hold_flag: Option<ColumnRef>,
    pub(crate) soft_delete: Option<SoftDelete>,
    pub(crate) parents: Vec<CompiledParent>,
    /// Every dataset in which its records can have an ancestor, nearest first.
    ancestors: Vec<DatasetId>,
    /// Whether it says whose its records are, and does not leave that to a parent.
    pub(crate) has_own_subject: bool,
    /// The columns that contain the parent's key.
    pub(crate) via: Vec<String>,
    pub(crate) children: Vec<DatasetId>,
    /// The references to its records whose rows are deleted with them.
    pub(crate) cascades: Vec<Cascade>,
    /// The datasets whose deletions can take its records along, itself included.
    pub(super) carriers: Vec<DatasetId>,
    pub(crate) clauses: Vec<Clause>,
    pub(crate) links: Vec<CompiledLink>,
    pub(crate) rewrites: Rewrites,
    /// Every column that the policy reads as a time.
    pub(crate) times: Vec<(String, TimeFormat)>,
    /// The values that mean NULL, for each column that has any. [`CompiledDataset::format`] adds them to `times`.
    pub(crate) unset: Vec<(String, ValueSet)>,
    /// The columns whose declared type is a date or a time.
    pub(super) typed_as_times: Vec<String>,
    /// Set if its records are objects.
    pub(crate) object: Option<ObjectColumns>,
    pub(crate) files: Vec<CompiledFileLink>,
    pub(crate) shred: Option<CompiledKeyColumn>,
}

#[derive(Debug)]
pub(crate) struct CompiledPolicy {
    pub(crate) policy: Policy,
    /// The policy's datasets in its order. After them come any other tables whose references may be set to NULL.
    pub(crate) datasets: ByDataset<CompiledDataset>,
    pub(crate) identifiers: Vec<Identifier>,
}

impl Clause {
    /// Returns the columns that decide whether the rule matches, and what dates it gives.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        self.when.columns().chain(&self.from).chain(&self.amounts)
    }
}

impl CompiledDataset {
    pub(crate) fn new(name: String, table: String, key: Vec<String>) -> CompiledDataset {
        CompiledDataset { name, table, key_len: key.len(), columns: key, ..CompiledDataset::default() }
    }

    pub(crate) fn key(&self) -> &[String] {
        &self.columns[..self.key_len]
    }

    /// Returns a key in the form that reports and reasons show. A secret key is masked.
    pub(crate) fn shown(&self, key: &Key) -> Vec<String> {
        if self.has_secret_key { vec!["[secret]".to_owned(); self.key_len] } else { key.spelled() }
    }

    pub(crate) fn format(&self, column: &str) -> TimeFormat {
        let times = self.times.iter().find(|(name, _)| name == column).map(|(_, format)| format.clone());
        let unset = self.unset.iter().find(|(name, _)| name == column).map(|(_, values)| values.clone());
        TimeFormat { unset: unset.unwrap_or_default(), ..times.unwrap_or_default() }
    }

    /// Returns whether the record has been soft-deleted. A substitute for NULL, such as a zero date, does not count.
    pub(crate) fn is_soft_deleted(&self, record: &LoadedRecord) -> bool {
        self.soft_delete.as_ref().is_some_and(|soft_delete| soft_delete.of(record) == Marking::Deleted)
    }

    /// Returns a reference to the named column in a row of `columns`. The name is appended if it is not there yet.
    pub(super) fn column_in(&self, columns: &mut Vec<String>, name: String) -> ColumnRef {
        let index = columns.iter().position(|column| *column == name).unwrap_or_else(|| {
            columns.push(name.clone());
            columns.len() - 1
        });
        let is_time = self.times.iter().any(|(time_column, _)| *time_column == name)
            || self.typed_as_times.contains(&name)
            || ["_at", "At", "_date", "_unix"].iter().any(|ending| name.ends_with(ending));
        ColumnRef { up: 0, index, is_linked: false, format: self.format(&name), is_time, name }
    }

    pub(super) fn column(&mut self, name: String) -> ColumnRef {
        let mut columns = std::mem::take(&mut self.columns);
        let column = self.column_in(&mut columns, name);
        self.columns = columns;
        column
    }

    fn compile(
        dataset: &Dataset,
        index: DatasetId,
        times: &BTreeSet<String>,
        calendar: &Calendar,
        names: &dyn Names,
    ) -> CompiledDataset {
        let spell = |name: &Name| names.column(index, &name.text);
        let mut spec = CompiledDataset::new(dataset.name.clone(), names.table(index), names.key(index));
        let format = |column: &String| {
            let declared = dataset.times.iter().find(|(name, _)| spell(name) == *column);
            let real = dataset.real_dates.iter().find(|(name, _)| spell(name) == *column);
            TimeFormat {
                real_dates: real.map(|(_, dates)| dates.clone()).unwrap_or_default(),
                is_file_time: dataset.source.is_some() && column == "modified",
                ..declared.map(|(_, format)| format.clone()).unwrap_or_default()
            }
        };
        spec.typed_as_times = names.typed_as_times(index);
        spec.times = times.iter().map(|column| (column.clone(), format(column))).collect();
        spec.unset = dataset.unset_by_column(spell);
        spec.add_people(dataset, calendar, spell);
        spec.tenant = dataset.tenant.as_ref().map(|name| spec.column(spell(name)));
        spec.dated_by = dataset.dated_by.as_ref().map(|name| spec.column(spell(name)));
        spec.hold_flag = dataset.hold_flag.as_ref().map(|name| spec.column(spell(name)));
        spec.soft_delete = (dataset.soft_delete.as_ref())
            .map(|name| SoftDelete::new(spec.column(spell(name)), &dataset.soft_delete_values));
        if dataset.source.is_some() {
            // The time and size are read too, so that an approval does not carry over to new content at the same path.
            let [_, _, _, store, class, deleted] = Source::FIELDS.map(|name| spec.column(name.to_owned()));
            spec.object = Some(ObjectColumns { store, class, deleted });
        }
        for link in &dataset.files {
            let column_ref = spec.column(spell(&link.column));
            // Anonymising any column may change a generated path. If the path turns out not to change, the row still
            // names its file, so the file is kept.
            let is_generated =
                derived::sources(&column_ref.name).iter().any(|source| names.is_generated(index, source));
            let rewritten = dataset.all_rewrites().map(|(column, _)| spell(column));
            let released_by = rewritten
                .filter(|column| is_generated || derived::overlaps(&column_ref.name, column))
                .collect();
            let parts = spec.unset.iter().map(|(column, _)| column.clone());
            let parts: Vec<String> =
                parts.filter(|column| derived::overlaps(&column_ref.name, column)).collect();
            let voided_by = parts.into_iter().map(|column| spec.column(column)).collect();
            spec.files.push(CompiledFileLink {
                voided_by,
                store: link.store.text.clone(),
                column: column_ref,
                base: link.base.clone(),
                released_by,
            });
        }
        spec.shred = dataset.shred.as_ref().map(|key| CompiledKeyColumn {
            column: spec.column(spell(&key.column)),
            prefix: key.prefix.clone(),
        });

        spec
    }
}

impl CompiledPolicy {
    pub(crate) fn compile(policy: &Policy, names: &dyn Names) -> CompiledPolicy {
        let model = &policy.model;
        let mut times = ByDataset::from(vec![BTreeSet::new(); model.datasets.len()]);
        for (dataset, column) in model.time_columns() {
            times[dataset].insert(names.column(dataset, &column.text));
        }
        for (times, dataset) in times.iter_mut().zip(&model.datasets) {
            times.extend(dataset.source.as_ref().map(|_| "modified".to_owned()));
        }
        let mut datasets: ByDataset<CompiledDataset> = model
            .datasets
            .iter_enumerated()
            .map(|(index, dataset)| {
                CompiledDataset::compile(dataset, index, &times[index], &model.calendar, names)
            })
            .collect();
        for child in datasets.keys() {
            for parent in &model.datasets[child].parents {
                datasets[child].add_parent(parent, &model.calendar, |name| names.column(child, &name.text));
                parent.index.into_iter().for_each(|parent| datasets[parent].children.push(child));
            }
            datasets[child].ancestors = model.lineage(child).skip(1).collect();
        }
        for dataset in datasets.keys() {
            datasets[dataset].rewrites = Rewrites::compile(model, dataset, names);
            for link in &model.datasets[dataset].links {
                let link = CompiledLink::compile(link, dataset, &mut datasets, model, names);
                datasets[dataset].links.push(link);
            }
        }
        cascades::connect(&mut datasets, model, names);
        owned::connect(&mut datasets, model, names);
        people::infer_kinds(&mut datasets, model, names);
        for (position, rule) in model.rules.iter().enumerate() {
            for &dataset in &rule.datasets {
                let mut resolve = |column: &ColumnPath, usage: Usage| {
                    // Validation has made sure that the ancestor exists.
                    let owner = model.owner(dataset, column).unwrap_or(dataset);
                    let spec = &mut datasets[owner];
                    let found = match model.datasets[owner].link_of(&column.name.text, usage) {
                        Some((link, name)) => spec.linked_column(link, name, usage, rule.pick, names),
                        None => spec.column(names.column(owner, &column.name.text)),
                    };
                    ColumnRef { up: column.up, ..found }
                };
                let per = rule.keep.as_ref().and_then(|keep| keep.per.clone());
                let clause = Clause {
                    rule: position,
                    when: Predicate::compile(&model.conditions(rule, dataset), &model.calendar, &mut resolve),
                    from: rule.from.iter().map(|column| resolve(column, Usage::Start)).collect(),
                    is_last_activity: rule.pick == Pick::LastActivity,
                    amounts: rule.amounts().map(|amount| resolve(&amount.column, Usage::Amount)).collect(),
                    per: per.map(|name| datasets[dataset].column(names.column(dataset, &name.text))),
                };
                datasets[dataset].clauses.push(clause);
            }
        }
        CompiledPolicy { policy: policy.clone(), datasets, identifiers: Identifier::all(model, names) }
    }

    /// Compiles the policy with its names exactly as written, for use without a database.
    pub(crate) fn as_written(policy: &Policy) -> CompiledPolicy {
        CompiledPolicy::compile(policy, &AsWritten(policy))
    }

    pub(crate) fn calendar(&self) -> &Calendar {
        &self.policy.model.calendar
    }

    pub(crate) fn rule(&self, position: usize) -> &Rule {
        &self.policy.model.rules[position]
    }

    /// Returns the datasets that the policy names, in its order.
    pub(crate) fn declared(&self) -> impl DoubleEndedIterator<Item = DatasetId> + Clone + use<> {
        self.policy.model.datasets.keys()
    }

    /// Returns whether the policy names the dataset. The others are tables whose references it only sets to NULL.
    pub(crate) fn is_declared(&self, dataset: DatasetId) -> bool {
        self.policy.model.datasets.get(dataset).is_some()
    }

    pub(crate) fn find(&self, name: &str) -> Result<DatasetId, Error> {
        self.policy.model.datasets.position(|dataset| dataset.name == name).ok_or_else(|| {
            let remedy = suggest(name, self.policy.datasets());
            Error::input(
                ErrorCode::UnknownDataset,
                format!("the policy has no dataset {}; {remedy}", quoted(name)),
            )
        })
    }

    /// Returns the dataset, and then each dataset in which its records can have an ancestor, nearest first.
    pub(crate) fn lineage(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> + Clone {
        std::iter::once(dataset).chain(self.datasets[dataset].ancestors.iter().copied())
    }

    /// Returns the dataset and then its descendants, each before its own children.
    pub(crate) fn family(&self, dataset: DatasetId) -> Vec<DatasetId> {
        let mut family = vec![dataset];
        let mut next = 0;
        while let Some(&member) = family.get(next) {
            for child in &self.datasets[member].children {
                family.extend((!family.contains(child)).then_some(child));
            }
            next += 1;
        }
        family.sort_by_key(|&member| self.datasets[member].ancestors.len());
        family
    }

    /// Returns whether the dataset has a rule of its own that makes this action due.
    pub(crate) fn schedules(&self, dataset: DatasetId, action: Action) -> bool {
        self.datasets[dataset].clauses.iter().any(|clause| self.rule(clause.rule).schedules(action))
    }

    /// Returns whether a run can delete the dataset's records: by their own rule, along with another record, or after
    /// their last owner.
    pub(crate) fn can_delete(&self, dataset: DatasetId) -> bool {
        self.carriers(dataset)
            .iter()
            .any(|&carrier| self.schedules(carrier, Action::Delete) || self.is_owned(carrier))
    }

    /// Returns whether a rule on the dataset or on a descendant requires an approval.
    pub(crate) fn may_need_approval(&self, dataset: DatasetId) -> bool {
        let asks = |member: &DatasetId| {
            self.datasets[*member].clauses.iter().any(|clause| !self.rule(clause.rule).needs.is_empty())
        };
        self.reach(dataset).iter().any(asks)
    }

    /// Returns whether a rule requires an archive, on the dataset or on one whose records can be deleted with its own.
    pub(crate) fn may_archive(&self, dataset: DatasetId) -> bool {
        let asks = |member: DatasetId| {
            self.datasets[member].clauses.iter().any(|clause| self.rule(clause.rule).archive.is_some())
        };
        self.carriers(dataset).iter().copied().chain(self.reach(dataset)).any(asks)
    }

    /// Returns the dataset's rules that have `keep`.
    pub(crate) fn counting(&self, dataset: DatasetId) -> impl Iterator<Item = (&Clause, &Keep)> {
        self.datasets[dataset]
            .clauses
            .iter()
            .filter_map(|clause| Some((clause, self.rule(clause.rule).keep.as_ref()?)))
    }

    pub(crate) fn source(&self, dataset: DatasetId) -> Option<&Source> {
        self.policy.model.datasets.get(dataset)?.source.as_ref()
    }

    pub(crate) fn by_table(&self, table: &str) -> Option<DatasetId> {
        self.datasets.position(|spec| spec.table == table)
    }

    /// Returns each column that links to files in a store, with its dataset.
    pub(crate) fn links_into<'a>(
        &'a self,
        store: &'a str,
    ) -> impl Iterator<Item = (DatasetId, &'a CompiledFileLink)> {
        let all = self
            .datasets
            .iter_enumerated()
            .flat_map(|(dataset, spec)| spec.files.iter().map(move |link| (dataset, link)));
        all.filter(move |(_, link)| link.store == store)
    }

    /// Returns whether a rule of the dataset schedules an action other than deletion.
    pub(crate) fn can_change(&self, dataset: DatasetId) -> bool {
        Action::IN_PLACE.into_iter().any(|action| self.schedules(dataset, action))
    }

    pub(crate) fn has_subject(&self, dataset: DatasetId) -> bool {
        self.lineage(dataset).any(|level| !self.datasets[level].people.is_empty())
    }

    pub(crate) fn has_tenant(&self, dataset: DatasetId) -> bool {
        self.lineage(dataset).any(|level| self.datasets[level].tenant.is_some())
    }
}

/// Takes every name as the policy spells it.
struct AsWritten<'a>(&'a Policy);

impl Names for AsWritten<'_> {
    fn any_table(&self, _: &str) -> Option<&Table> {
        None
    }

    fn typed_as_times(&self, _dataset: DatasetId) -> Vec<String> {
        Vec::new()
    }

    fn table(&self, dataset: DatasetId) -> String {
        self.0.model.datasets[dataset].table.text.clone()
    }

    fn key(&self, dataset: DatasetId) -> Vec<String> {
        self.0.model.datasets[dataset].key.iter().map(|name| name.text.clone()).collect()
    }

    fn is_generated(&self, _: DatasetId, _: &str) -> bool {
        false
    }

    fn column(&self, _: DatasetId, name: &str) -> String {
        name.to_owned()
    }
}
