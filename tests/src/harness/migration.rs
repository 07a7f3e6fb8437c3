//! Atomic slot migration, which Redis 8.4 and Valkey 9 spell differently.

use itertools::Itertools;

use super::{Cluster, Redis, until};

/// An atomic slot migration that has started, and waits to be finished or cancelled.
pub struct Migration<'a> {
    source: &'a Redis,
    target: &'a Redis,
    slot: u16,
}

fn is_valkey(node: &Redis) -> bool {
    node.info("server_name") == "valkey"
}

impl Cluster {
    /// Returns whether this version of the server has atomic slot migration.
    pub fn migrates_atomically(&self) -> bool {
        let node = &self.nodes[0];
        let ask = if is_valkey(node) {
            "CLUSTER GETSLOTMIGRATIONS"
        } else {
            "CLUSTER MIGRATION STATUS ALL"
        };
        !node.run(ask).starts_with("ERR")
    }

    /// Starts a migration that copies the slots and then forwards their changes, but does not hand
    /// them over before [`Migration::finish`].
    pub fn start_migration(&self, slots: &[u16], from: usize, to: usize) -> Migration<'_> {
        assert!(
            self.migrates_atomically(),
            "this needs Redis 8.4 or Valkey 9: run `make test-all`"
        );
        let migration =
            Migration { source: &self.nodes[from], target: &self.nodes[to], slot: slots[0] };
        let ranges = slots.chunk_by(|a, b| a + 1 == *b);
        let ranges =
            ranges.map(|range| format!("{} {}", range[0], range[range.len() - 1])).join(" ");
        migration.pause_handover(true);
        let Migration { source, target, .. } = migration;
        if is_valkey(source) {
            let id = target.run("CLUSTER MYID");
            source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {id}"));
            until(|| target.run("CLUSTER GETSLOTMIGRATIONS").contains("waiting-for-paused"));
        } else {
            let task = target.run(&format!("CLUSTER MIGRATION IMPORT {ranges}"));
            let status = format!("CLUSTER MIGRATION STATUS ID {task}");
            until(|| target.run(&status).contains("wait-stream-eof"));
        }
        migration
    }

    /// Cancels every migration. Redis restarts a failed import by itself, and that import would
    /// wait for ever to be finished.
    pub fn forget_migrations(&self) {
        self.nodes.iter().for_each(|node| _ = node.run("CLUSTER MIGRATION CANCEL ALL"));
    }
}

impl Migration<'_> {
    /// Keeps the source from handing the slots over, or allows that again.
    fn pause_handover(&self, pause: bool) {
        let line = match (is_valkey(self.source), pause) {
            (true, _) => ["DEBUG", "SLOTMIGRATION", "PREVENT-PAUSE", if pause { "1" } else { "0" }],
            (false, true) => ["DEBUG", "ASM-FAILPOINT", "migrate-main-channel", "handoff-prep"],
            (false, false) => ["DEBUG", "ASM-FAILPOINT", "", ""],
        };
        assert_eq!(super::render(&self.source.connect().call(&line)), "OK");
    }

    /// Lets the slots change hands, and waits until the source knows.
    pub fn finish(self) {
        self.pause_handover(false);
        let owns = |node: &Redis| node.slots().iter().any(|slots| slots.contains(&self.slot));
        until(|| owns(self.target) && !owns(self.source));
    }

    pub fn cancel(self) {
        if is_valkey(self.source) {
            self.source.ok("CLUSTER CANCELSLOTMIGRATIONS");
        } else {
            assert_eq!(self.target.run("CLUSTER MIGRATION CANCEL ALL"), "1");
        }
    }
}
