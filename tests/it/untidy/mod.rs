//! Data and set-ups as real applications have them, tried through the command.

pub mod app;
mod databases;
mod erasures;
mod file_names;
mod floors;
mod holds;
mod migrations;
mod places;
mod restores;
mod skipped_checks;
mod spellings;
mod state;
mod stores;
mod times;
