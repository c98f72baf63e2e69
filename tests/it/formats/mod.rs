//! What a release stored must open in every later one, and what a later one stored must be left alone.

mod newer;
mod released;
