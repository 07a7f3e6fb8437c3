//! A syncer's connections are bounded, however many models and nodes it serves.
//!
//! Runs on: MySQL, PostgreSQL.
