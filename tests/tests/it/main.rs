//! Every test, in one binary. All but `properties` and `simulation` start real servers.
//!
//! Those marked `ignore` need what `make test-all` fetches or builds, and it runs them.

mod binding;
mod bounds;
mod cli;
mod client;
mod cluster;
mod commands;
mod config;
mod deadlines;
mod delivery;
mod following;
mod formats;
mod holds;
mod input;
mod inspection;
mod limits;
mod manual;
mod migration;
mod mysql;
mod observability;
mod persistence;
mod postgres;
mod prefixes;
mod properties;
mod proxies;
mod reads;
mod recount;
mod recovery;
mod rejects;
mod replication;
mod security;
mod sentinel;
mod set;
mod shipping;
mod simulation;
mod strict;
mod stuck;
mod tables;
mod tokens;
mod tracking;
mod upgrade;
