//! Finding the datasets that a rule or a job names.

use std::collections::BTreeSet;

use wildmatch::WildMatch;

use super::rule::Selector;
use super::{ByDataset, Dataset, DatasetId, Name};
use crate::base::{Problems, quoted};

/// Returns the selected datasets in order, and reports each name, glob or class that matches none.
pub(super) fn select(
    selector: &Selector,
    datasets: &ByDataset<Dataset>,
    problems: &mut Problems,
) -> Vec<DatasetId> {
    let matching = |test: &dyn Fn(&Dataset) -> bool| -> Vec<DatasetId> {
        datasets.keys().filter(|&index| test(&datasets[index])).collect()
    };
    let mut selected = BTreeSet::new();
    match selector {
        Selector::Datasets(names) => {
            for name in names {
                let glob = WildMatch::new(&name.text);
                let found = find(datasets, &name.text)
                    .map_or_else(|| matching(&|dataset| glob.matches(&dataset.name)), |index| vec![index]);
                if found.is_empty() {
                    no_such_dataset(name, datasets, problems);
                }
                selected.extend(found);
            }
        }
        Selector::Classes(names) => {
            for name in names {
                let found =
                    matching(&|dataset| dataset.class.as_ref().is_some_and(|class| class.text == name.text));
                if found.is_empty() {
                    let classes: BTreeSet<&str> = datasets
                        .iter()
                        .filter_map(|dataset| Some(dataset.class.as_ref()?.text.as_str()))
                        .collect();
                    let message = format!("no dataset has the class {}", quoted(&name.text));
                    problems.unknown(&name.place, message, &name.text, classes);
                }
                selected.extend(found);
            }
        }
    }
    selected.into_iter().collect()
}

pub(super) fn find(datasets: &ByDataset<Dataset>, name: &str) -> Option<DatasetId> {
    datasets.binary_search_by(|dataset| dataset.name.as_str().cmp(name)).ok()
}

pub(super) fn no_such_dataset(name: &Name, datasets: &ByDataset<Dataset>, problems: &mut Problems) {
    // The dataset is declared but could not be read, and that problem has already been reported.
    if problems.concerns(&format!("datasets.{}", name.text)) {
        return;
    }
    let known = datasets.iter().map(|dataset| dataset.name.as_str());
    problems.unknown(&name.place, format!("no dataset matches {}", quoted(&name.text)), &name.text, known);
}
