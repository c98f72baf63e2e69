//! What a batch is to write.

use std::sync::Arc;

use crate::engine::external::journal::Task;
use crate::engine::load::rewrite::Rewriter;
use crate::engine::schema::Schema;
use crate::eval::{LoadedRecord, Timing};
use crate::policy::{Action, Needs};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Operation {
    /// Clears a reference in a row that stays.
    Detach(usize),
    /// Clears a reference in a row that the same transaction deletes, which is all the evidence it needs.
    Unlink(usize),
    Delete,
    SoftDelete,
    Anonymize {
        attempt: u32,
    },
    Shred,
    Transition,
}

impl Operation {
    pub(super) fn action(self) -> Option<Action> {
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

/// How [`Sweeper::carry_out`] ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Carried {
    Done,
    /// An archive or an intent had to be committed first. The records must now be judged again.
    Again,
    /// The rows are too large to archive together.
    TooBig,
}

/// The record that is due, for whose sake a write is made.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cause {
    pub(super) dataset: usize,
    pub(super) timing: Timing,
    /// The approvals that its family needs.
    pub(super) needs: Needs,
}

/// One operation on some records of one dataset.
pub(super) struct Step {
    pub(super) dataset: usize,
    pub(super) operation: Operation,
    pub(super) records: Vec<(Arc<LoadedRecord>, Cause)>,
}

impl Step {
    pub(super) fn record(&self) -> impl Iterator<Item = &LoadedRecord> {
        self.records.iter().map(|(record, _)| &**record)
    }

    /// What the journal calls it, if it acts outside the database.
    pub(super) fn task(&self, schema: &Schema) -> Option<Task> {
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

    /// The columns that it sets.
    pub(super) fn columns(&self, schema: &Schema) -> Vec<String> {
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
                .map(|column| column.name.clone())
                .collect(),
            Operation::Anonymize { .. } => Rewriter::new(schema, self.dataset, None).columns(),
        }
    }
}
