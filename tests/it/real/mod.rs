//! The rules of real applications, on schemas with the same shapes.

mod plans;
mod soft_deletes;
mod times;
mod unset;
