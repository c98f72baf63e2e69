//! Data and set-ups as real applications have them, tried through the command.

mod databases;
mod stores;
mod times;
