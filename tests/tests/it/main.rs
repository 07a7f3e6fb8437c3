//! Every test, in one binary. All but `properties` and `simulation` start real servers.

mod bounds;
mod cli;
mod client;
mod cluster;
mod commands;
mod config;
mod deadlines;
mod delivery;
mod formats;
mod holds;
mod input;
mod limits;
mod manual;
mod observability;
mod persistence;
mod properties;
mod reads;
mod rejects;
mod replication;
mod security;
mod sentinel;
mod shipping;
mod simulation;
mod tables;
mod tokens;
