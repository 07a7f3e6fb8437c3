//! A recount reads its source as the user means it, or refuses.
//!
//! Runs on: MySQL, PostgreSQL.
