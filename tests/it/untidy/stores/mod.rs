//! Buckets that behave in ways that a directory does not.
