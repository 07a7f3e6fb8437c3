//! The safeguards of the module.

use super::Guard;

const BINDING: &str = "module/src/state/operations/binding.rs";
const DATA_TYPE: &str = "module/src/ffi/data_type.rs";
const EFFECT: &str = "module/src/state/operations/effect.rs";
const ENTRY: &str = "module/src/state/counter/entry.rs";
const EVENTS: &str = "module/src/ffi/events.rs";
const EXTEND: &str = "module/src/state/operations/extend.rs";
const HANDOVER: &str = "module/src/state/operations/handover.rs";
const IMPORT: &str = "module/src/state/operations/import.rs";
const INCR: &str = "module/src/state/operations/incr.rs";
const GRANT: &str = "module/src/state/operations/grant.rs";
const SETTLE: &str = "module/src/state/operations/settle.rs";
const LIFECYCLE: &str = "module/src/lifecycle.rs";
const READ: &str = "module/src/state/operations/read.rs";
const SEED: &str = "module/src/state/operations/seed.rs";
const SET: &str = "module/src/state/operations/set.rs";
const TAKE_ALL: &str = "module/src/state/operations/take_all.rs";
const TAKE_ROWS: &str = "module/src/state/operations/take_rows.rs";
const TRANSFER: &str = "module/src/state/operations/transfer.rs";
const VIEW: &str = "module/src/state/counter/view.rs";

guards! {
    "leases-lapse":
        [(SETTLE, "while freed < budget", "while freed < budget && now == Ms::MAX")]
        => "simulation::promises delivery::a_drain_that_is_never";
    "leases-fence":
        [(SETTLE, "self.leases.check(token, now) != Some(lease)", "self.leases.check(token, now) == Some(!lease)")]
        => "simulation::promises commands::lapsed_lease_is_fenced";
    "drain-seals":
        [(EXTEND, "self.models[entry.model].open_delta(entry)?.amount", "entry.deltas.last()?.amount")]
        => "simulation::promises delivery::several_syncers_under_load";
    "retry-seals-no-more":
        [(GRANT, "if sealed == 0 {", "if true {")]
        => "limits::an_outage_costs";
    "rows-are-leased-whole":
        [(TAKE_ROWS, "self.table.is_alone(oldest)", "true")]
        => "simulation::promises leases::a_lease_ends_only leases::a_row_brings";
    "rows-wait-for-a-leased-sibling":
        [(TAKE_ROWS, "(is_busy(entry) || decided", "(!is_busy(entry) && decided")]
        => "simulation::promises leases::a_row_waits_for_a_leased leases::a_row_waits_for_the_load";
    "a-rows-wait-ends-with-its-sibling":
        [(TAKE_ROWS, "self.leases.wait_for(sibling, park);", "_ = (sibling, park);")]
        => "simulation::promises leases::a_row_waits_for_a_leased leases::a_row_waits_for_the_load";
    "rows-are-sealed-whole":
        [(TAKE_ROWS, "!is_retry && ", "!is_retry && false && ")]
        => "simulation::promises leases::a_row_is_sealed leases::an_outage_does_not_split";
    "take-all-takes-leased-counters":
        [(TAKE_ALL, "[model.ready.iter(), model.leased.iter()]", "[model.ready.iter()]")]
        => "simulation::promises leases::take_all_takes";
    "take-all-seals":
        [(TAKE_ALL, "entry.last_delta = Seal::Sealed;", "_ = Seal::Sealed;")]
        => "simulation::promises leases::take_all_takes";
    "dump-seals":
        [(TRANSFER, "std::mem::replace(&mut entry.last_delta, Seal::Sealed)", "entry.last_delta")]
        => "simulation::promises persistence::dump_seals";
    "role-change-seals":
        [("module/src/state/mod.rs", "self.models.restart(&mut self.random);", "")]
        => "simulation::promises replication::failover_and_back";
    "runs-are-random":
        [("module/src/state/containers/model.rs", "run: self.random.u64(..),", "run: 7,"),
         ("module/src/state/containers/model.rs", "model.run = random.u64(..);", "model.run = random.u64(7..8);")]
        => "simulation::promises delivery::eviction_del_expiry";
    "effects-replicate":
        [(EFFECT, "store.publish(&record);", "")]
        => "simulation::promises delivery::promoted_replica_counts_once persistence::aof_keeps
            replication::chained_replicas cluster::an_ack_across_slots cluster::syncer_and_client_follow
            delivery::restart_from_the_aof holds::holds_survive tokens::a_token_is_remembered";
    "snapshots-hold-deltas":
        [(TRANSFER, "filter(|entry| entry.handlers() > 0)", "filter(|_| false)")]
        => "simulation::promises persistence::rdb_keeps delivery::eviction_del_expiry";
    "dumps-carry-deltas":
        [(TRANSFER, "ops.retain(|op| !is_known(op));", "ops.clear();")]
        => "simulation::promises cluster::a_primary_that_is_wiped";
    "returning-keys-are-checked":
        [(TRANSFER, "replaces_our_key && merged.theirs", "replaces_our_key || merged.theirs")]
        => "simulation::promises persistence::deltas_stay_with_their_cell";
    "values-in-flight-are-discarded":
        [(ENTRY, "fn void_values_in_flight(&mut self) {", "fn void_values_in_flight(&mut self) { if true { return; }")]
        => "simulation::promises commands::invalidate_keeps commands::a_load_overlaps holds::a_load_or_a_flush";
    "no-flush-starts-during-a-load":
        [(ENTRY, "self.flush.or(self.load).is_none()", "self.flush.is_none()")]
        => "simulation::promises";
    "reads-see-a-lapse":
        [(VIEW, "_ if lapsed =>", "_ if lapsed && false =>")]
        => "simulation::promises holds::holds_survive replication::reads_and_lapsing_holds";
    "a-holds-end-forgets":
        [("module/src/state/operations/hold.rs", "self.forget(key, store, ops, now)", "self.commit(key, store, ops, None, now)")]
        => "simulation::promises holds::a_holder_that_outlasts holds::the_client_wraps";
    "inherited-values-are-refreshed":
        [(VIEW, "matches!(self.trust, Trust::Old | Trust::Inherited)", "false")]
        => "simulation::promises reads::a_value_from_disk reads::an_old_value";
    "tokens-count-once":
        [(INCR, "self.tokens.seen(owner, token, now)", "self.tokens.seen(owner, token, Ms::MAX)")]
        => "simulation::promises tokens::a_lost_reply";
    "bounds-refuse":
        [(INCR, "request.check_bounds(before, value.ok_or(Error::Overflow)?)?", "drop(request.check_bounds(before, 0))")]
        => "simulation::promises bounds::two_hundred_buyers";
    "resync-clears-and-swapdb-chills":
        [(LIFECYCLE, "self.awaits_sync = false;\n        state.clear(now);", "self.awaits_sync = false;"), (EVENTS, "module.state.swap_database(now());", "")]
        => "replication::partial_and_full persistence::deltas_stay_with_their_cell";
    "pause-and-replica-dump":
        [(EVENTS, "if is_paused()\n", "if false\n"), (DATA_TYPE, "server_flags().replica() || model_of", "model_of")]
        => "replication::reads_and_lapsing_holds replication::a_dump_from_a_replica";
    "oom-and-bad-payloads":
        [("module/src/commands/catalog.rs", "leases::ack, Syncer, c\"may-replicate\"", "leases::ack, Syncer, c\"write deny-oom\""),
         ("module/src/ffi/mod.rs", "raw::REDISMODULE_OPTIONS_HANDLE_IO_ERRORS", "0"),
         (EXTEND, "cached.published()?", "cached.published().or(self.table.find(key))?")]
        => "delivery::at_maxmemory input::restore_of_an_impossible persistence::without_the_preamble";
    "imports-are-staged" on newer:
        [(IMPORT, "self.slots.extend(slots);", "")]
        => "simulation::promises migration::values_deltas migration::a_cancelled_import
            migration::an_importer_that_fails migration::an_exporter_that_fails";
    "imports-end-with-their-primary":
        [(IMPORT, "if self.imports.slots.is_empty() {", "if true {")]
        => "simulation::promises";
    "exports-seal" on newer:
        [(IMPORT, "self.models.seal();", "")]
        => "simulation::promises migration::a_slot_that_returns";
    "imported-values-are-checked":
        [(EFFECT, "self.imports.covers(key) && self.entry(key)", "false && self.entry(key)")]
        => "simulation::promises";
    "the-module-trusts-no-edge" on newer:
        [(READ, "if view.trust == Trust::Inherited {", "if false {"),
         (SEED, "self.changes.has_gone_cold(key, now)", "false"),
         (INCR, "smallvec![Op::PutToken { token, until }], None", "smallvec![], None"),
         ("module/src/commands/reads.rs", "ctx.client_is_tracking()", "false"),
         (LIFECYCLE, "self.rejoining_until.is_some()", "false"),
         (LIFECYCLE, "if !std::mem::take(&mut self.awaits_sync) {", "if true {")]
        => "bounds::a_bound_trusts_no holds::a_seed_after_a_hold holds::a_seed_from_before tokens::wait_after
            tracking::a_cold_get cluster::a_node_that_has_just_started replication::deltas_stay";
    "copies-lack-witnesses":
        [(BINDING, "binding.witnesses.insert(0, id);", "")]
        => "simulation::promises binding::a_copy_is_served binding::of_a_copy binding::a_database_that_goes_back
            binding::after_bind binding::a_copy_that_has_missed";
    "set-counts-the-difference":
        [(SET, "value.checked_sub(previous)", "value.checked_sub(0)"), (SET, "first.or(current)", "first.and(current)")]
        => "simulation::promises set::a_reset set::a_refused_set set::a_lost_reply set::resets_under_traffic";
    "seeds-are-checked":
        [(SEED, "self.changes.may_have_changed(key, now) || self.may_have_missed_changes(model, now)", "false")]
        => "simulation::promises bounds::a_set_or_a_bound_trusts_no_seed bounds::a_seed_is_declined";
    "returning-slots-void-their-leases" on newer:
        [(EFFECT, "existing.is_none() && self.settings.in_cluster", "false"),
         (IMPORT, "self.table[handle].void_values_in_flight();", "")]
        => "cluster::an_ack_from_while migration::an_ack_from_while";
    "every-change-is-announced" on newer:
        [("module/src/ffi/blocked.rs", "if handle.is_null() {", "if false {"),
         ("module/src/state/operations/hold.rs", "store.note_lapse();", ""),
         (TRANSFER, "!replaces_our_key && merged.ours == Trust::Void", "false")]
        => "tracking::a_subscribed_client tracking::a_hold_that_lapses tracking::a_restore_under";
    "key-patterns-bind-syncers":
        [("module/src/commands/patterns.rs", "!user.may(access, ANYTHING)", "false")]
        => "security::key_patterns_bind security::a_pattern_for_one";
    "replayed-tokens-and-restores-are-checked":
        [(EXTEND, "Some(until) if !is_imported => until,", "Some(until) if false => until,"),
         (TRANSFER, "admitted.inspect_err(|refusal| self.gauges.note_error(refusal))", "admitted.or(Ok(()))"),
         ("module/src/state/caps.rs", "self.refusals[*cap as usize] += 1;", "self.refusals[*cap as usize] += 0;")]
        => "tokens::a_replayed_token caps::a_restore_obeys caps::status_check";
    "the-fast-path-replicates-its-token":
        [(EXTEND, "self.tokens.apply(Owner::of(key), &Op::PutToken { token, until }, now);", "_ = (token, until);")]
        => "simulation::promises tokens::tokens_of_the_fast_path";
    "a-replica-that-leaves-seals":
        [(HANDOVER, "self.models.seal_shared();", "")]
        => "simulation::promises handover::increments_after_a_replica handover::a_planned_failover";
    "former-primaries-retire-and-count":
        [(HANDOVER, "self.retired_until = now + ms;", "self.retired_until = now.min(ms);"),
         (HANDOVER, "self.0.len() as u64", "0")]
        => "handover::a_node_is_retired handover::a_former_primary_says";
    "retirement-ends-loads":
        [(HANDOVER, "self.leases.end_loads();", "")]
        => "handover::an_abandoned_load";
    "announcements-spare-an-export" on newer:
        [("module/src/ffi/announce.rs", "if !(valkey_migrates() && ", "if !(false && valkey_migrates() && ")]
        => "migration::an_export_outlasts";
}
