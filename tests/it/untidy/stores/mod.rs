//! Directories and buckets as services really run them: with odd names, settings of their own and lost answers.

mod azure;
mod bucket_rules;
mod class_changes;
mod cloud;
mod conformance;
mod directories;
mod listings;
mod minio;
mod proxy;
mod settings;
mod writes;
