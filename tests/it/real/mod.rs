//! The rules of real applications, on schemas with the same shapes.

mod drafts;
mod strict;
