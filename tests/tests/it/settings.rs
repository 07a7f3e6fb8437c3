//! Syncer and client work at any allowed value of the module's settings.
//!
//! Runs on: Redis.
