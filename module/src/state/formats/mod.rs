//! This module defines the stored formats of records, tokens and model names. Snapshots, AOF files
//! and replicas of other releases depend on them, so a change here needs a new version.

pub mod fingerprint;
pub mod key;
pub mod record;
pub mod tokens;
