//! A PostgreSQL URL that names several hosts.
//!
//! Runs on: PostgreSQL.
