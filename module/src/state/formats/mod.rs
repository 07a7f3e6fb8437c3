//! This module defines how changes, `ID` tokens and model names are encoded. Snapshots, AOF files
//! and replicas that run other releases depend on these formats, so a change here needs a new
//! format version.

pub mod fingerprint;
pub mod key;
pub mod record;
pub mod tokens;
