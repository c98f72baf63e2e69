//! The changes that a batch asks for, grouped into steps.

use std::sync::Arc;

use crate::engine::external::Task;
use crate::engine::schema::Schema;
use crate::eval::{CompiledFileLink, CompiledPolicy, LoadedRecord, Timing};
use crate::policy::{Action, DatasetId, Needs};

/// The position of a step in its batch, and of a record in that step.
pub(crate) type StepRecord = (usize, usize);

/// What a step does to its records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    /// Clears a reference in a row that stays.
    Detach(usize),
    /// Clears a reference in a row that the same transaction deletes. The evidence for the deletion covers this too.
    Unlink(usize),
    Delete,
    SoftDelete,
    Anonymize {
        /// The position among the dataset's groups of rewrites.
        group: usize,
        attempt: u32,
    },
    Shred,
    Transition,
}

impl Operation {
    pub(crate) fn action(self) -> Option<Action> {
        match self {
            Operation::Detach(_) | Operation::Unlink(_) => None,
            Operation::Delete => Some(Action::Delete),
            Operation::SoftDelete => Some(Action::SoftDelete),
            Operation::Anonymize { .. } => Some(Action::Anonymize),
            Operation::Shred => Some(Action::Shred),
            Operation::Transition => Some(Action::Transition),
        }
    }
}

/// Describes the due record that causes a write, to itself or to a related record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cause {
    pub(crate) dataset: DatasetId,
    pub(crate) timing: Timing,
    /// The approvals that its family needs.
    pub(crate) needs: Needs,
}

/// One operation on some records of one dataset.
pub(crate) struct Step {
    pub(crate) dataset: DatasetId,
    pub(crate) operation: Operation,
    pub(crate) records: Vec<(Arc<LoadedRecord>, Cause)>,
}

impl Step {
    pub(crate) fn loaded(&self) -> impl Iterator<Item = &LoadedRecord> {
        self.records.iter().map(|(record, _)| &**record)
    }

    /// Returns whether the step ends the records' link to their files.
    pub(crate) fn releases(&self, compiled: &CompiledPolicy, link: &CompiledFileLink) -> bool {
        match self.operation {
            Operation::Anonymize { group, .. } => {
                link.depends_on(&compiled.datasets[self.dataset].rewrites.columns(group))
            }
            operation => operation == Operation::Delete,
        }
    }

    /// Returns the journal's task for this step, or `None` if the step acts only inside the database.
    pub(crate) fn task(&self, schema: &Schema) -> Option<Task> {
        match self.operation {
            Operation::Shred => Some(Task::Shred),
            Operation::Transition => Some(Task::Transition),
            Operation::Delete => schema.compiled.source(self.dataset).map(|_| Task::Delete),
            Operation::Detach(_)
            | Operation::Unlink(_)
            | Operation::SoftDelete
            | Operation::Anonymize { .. } => None,
        }
    }

    /// Returns the columns that this step sets.
    pub(crate) fn columns(&self, schema: &Schema) -> Vec<String> {
        match self.operation {
            Operation::Delete | Operation::Shred | Operation::Transition => Vec::new(),
            Operation::Detach(reference) => schema.references[reference].detach.clone(),
            Operation::Unlink(reference) => {
                let reference = &schema.references[reference];
                if reference.detach.is_empty() {
                    reference.nullable.clone()
                } else {
                    reference.detach.clone()
                }
            }
            Operation::SoftDelete => schema.compiled.datasets[self.dataset]
                .soft_delete
                .iter()
                .map(|soft_delete| soft_delete.column.name.clone())
                .collect(),
            Operation::Anonymize { group, .. } => {
                schema.compiled.datasets[self.dataset].rewrites.columns(group)
            }
        }
    }
}
