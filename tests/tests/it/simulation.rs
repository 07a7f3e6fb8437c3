//! The seeded simulation of the protocol.
//!
//! Runs on: the system's servers.

use counter_tests::{setting, simulation};

#[test]
fn promises_hold_under_seeded_faults() {
    let (first, schedules) = (setting("SEED", 0), setting("SCHEDULES", 3_000));
    let mut events = simulation::Events::new();
    (first..first + schedules).for_each(|seed| simulation::run(seed, &mut events));
    println!("{schedules} schedules: {events:#?}");
    let rare = [
        "answer in parts",
        "bound refused",
        "copy found behind",
        "deltas dropped",
        "direct flush",
        "direct flush fell back",
        "duplicate skipped",
        "exporter failed in mid-import",
        "failover to a prefix",
        "forget killed",
        "forget took from a lease",
        "former primary drained",
        "import cancelled",
        "import completed",
        "importer failed in mid-import",
        "increment on a former primary",
        "late answer refused",
        "ledger race lost",
        "load overtaken by a flush",
        "migration",
        "old snapshot restored",
        "refused by a former primary",
        "row committed whole",
        "seed taken",
        "set",
        "set refused",
        "SQL write",
        "stranger refused",
        "token repeated",
        "unbound",
        "worker killed before its answer",
    ];
    for event in rare.iter().filter(|_| schedules >= 1_000) {
        assert!(events.contains_key(event), "no schedule reached: {event}");
    }
}
