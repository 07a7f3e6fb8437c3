//! Tables that are altered while a syncer writes to them.
//!
//! Runs on: MySQL, PostgreSQL.
