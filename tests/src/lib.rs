//! Compiles the examples in the docs. The tests themselves are in `it/`.

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/servers.md")]
struct Servers;

#[cfg(doctest)]
#[doc = include_str!("../../docs/files.md")]
struct Files;

#[cfg(doctest)]
#[doc = include_str!("../../docs/archives.md")]
struct Archives;

#[cfg(doctest)]
#[doc = include_str!("../../docs/reports.md")]
struct Reports;

#[cfg(doctest)]
#[doc = include_str!("../../docs/jobs.md")]
struct Jobs;

#[cfg(doctest)]
#[doc = include_str!("../../docs/stores.md")]
struct Stores;
