//! The syncer's tables beside an application's schema tool.
//!
//! Runs on: MySQL, PostgreSQL.
