//! The fuzz targets, on their seeds.
//!
//! Runs on: the system's servers.

use counter_fuzz::{Seed, commands, ids, leases, records, urls};

fn replay(check: fn(&[u8]) -> bool, seeds: &[Seed]) {
    assert!(seeds.iter().any(|seed| seed.1) && seeds.iter().any(|seed| !seed.1));
    for (input, is_accepted) in seeds {
        assert_eq!(check(input), *is_accepted, "{}", input.escape_ascii());
    }
}

#[test]
fn keys_and_ids() {
    replay(ids::check, &ids::seeds());
}

#[test]
fn redis_and_database_urls() {
    replay(urls::check, &urls::seeds());
}

#[test]
fn packed_leases_and_acks() {
    replay(leases::check, &leases::seeds());
}

#[test]
fn command_arguments() {
    replay(commands::check, &commands::seeds());
}

#[test]
fn records_and_dump_payloads() {
    replay(records::check, &records::seeds());
}
