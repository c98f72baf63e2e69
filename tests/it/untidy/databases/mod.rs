//! Schemas and server settings that are out of the ordinary.
