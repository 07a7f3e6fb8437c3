//! The safeguards, each with an edit that removes it and the tests that must then fail.

pub struct Guard {
    pub name: &'static str,
    /// A file, code that it holds once, and what to put in its place.
    pub edits: &'static [(&'static str, &'static str, &'static str)],
    pub tests: &'static str,
    /// `newer` for Valkey 9 and Oracle MySQL, `postgres`, or empty for the system's servers.
    pub servers: &'static str,
}

macro_rules! guards {
    ($($name:literal $(on $servers:ident)?: [$($edit:expr),+] => $tests:literal;)*) => {
        pub const GUARDS: &[Guard] = &[$(Guard {
            name: $name, edits: &[$($edit),+], tests: $tests,
            servers: stringify!($($servers)?),
        },)*];
    };
}

const BATCH: &str = "syncer/src/service/batch.rs";
const BINDING: &str = "module/src/state/binding.rs";
const CELLS: &str = "syncer/src/store/cells.rs";
const CONNECT: &str = "syncer/src/backend/mysql/connection.rs";
const DATA_TYPE: &str = "module/src/ffi/data_type.rs";
const DIRECT: &str = "syncer/src/store/direct.rs";
const EFFECT: &str = "module/src/state/effect.rs";
const ENTRY: &str = "module/src/state/entry.rs";
const EVENTS: &str = "module/src/ffi/events.rs";
const IMPORT: &str = "module/src/state/import.rs";
const INCR: &str = "module/src/state/incr.rs";
const INSERT: &str = "syncer/src/store/insert.rs";
const KEYING: &str = "syncer/src/store/keying.rs";
const GRANT: &str = "module/src/state/grant.rs";
const SETTLE: &str = "module/src/state/settle.rs";
const LEDGER: &str = "syncer/src/ledger.rs";
const LIFECYCLE: &str = "module/src/lifecycle.rs";
const OWNERSHIP: &str = "syncer/src/ownership.rs";
const POSTGRES: &str = "syncer/src/backend/postgres/connection.rs";
const READ: &str = "module/src/state/read.rs";
const RECOUNT: &str = "syncer/src/service/recount.rs";
const RECOVER: &str = "syncer/src/service/recover.rs";
const ROUTER: &str = "client/src/connection/router.rs";
const ROWS: &str = "syncer/src/store/rows.rs";
const SESSION: &str = "syncer/src/store/session.rs";
const SET: &str = "module/src/state/set.rs";
const TRANSFER: &str = "module/src/state/transfer.rs";
const VIEW: &str = "module/src/state/view.rs";

guards! {
    "ledger-skips-duplicates":
        [(LEDGER, "self.runs.get(&id.run).is_some_and(", "self.runs.get(&id.run).filter(|_| false).is_some_and(")]
        => "simulation::promises delivery::lost_commit_reply delivery::ack_refused delivery::frozen_syncer
            delivery::promoted_replica_with_a_prefix delivery::restart_from_an_old_snapshot
            persistence::rewrite_with_a_batch persistence::dump_seals cluster::values_holds_tokens";
    "ledger-is-rechecked":
        [(LEDGER, "if ids.iter().any(|id| self.contains(*id)) {", "if false {"),
         ("syncer/src/store/ledger.rs", "    for ranges in extension", "if extension.put.is_empty() { return Ok(()); } for ranges in extension")]
        => "simulation::promises delivery::racing_flushes";
    "ack-follows-commit":
        [(BATCH, "let (config, began) = (&model.config, Instant::now());",
          "lease.ack(&counters.iter().map(|c| (c, Column::Unknown)).collect::<Vec<_>>()).await?;
           let (config, began) = (&model.config, Instant::now());")]
        => "delivery::mysql_stopped_mid_flush delivery::syncer_killed_between delivery::failed_commit
            delivery::one_table_timing_out reads::read_is_exact tables::a_deadlock tables::a_dropped_column
            tables::server_errors tables::a_lock_behind tables::a_locked_parent";
    "failures-roll-back":
        [(SESSION, "if result.is_err() &&", "if false &&")]
        => "delivery::a_failed_ledger_write";
    "drain-gives-up":
        [("syncer/src/service/drain.rs", "tally.total() - tally.duplicate", "tally.total()")]
        => "cli::drain_gives_up";
    "leases-lapse":
        [(SETTLE, "while freed < budget", "while freed < budget && now == Ms::MAX")]
        => "simulation::promises delivery::a_drain_that_is_never";
    "leases-fence":
        [(SETTLE, "self.leases.check(token, now) != Some(lease)", "self.leases.check(token, now) == Some(!lease)")]
        => "simulation::promises commands::lapsed_lease_is_fenced";
    "drain-seals":
        [(INCR, "self.models[entry.model].open_delta(entry)?.amount", "entry.deltas.last()?.amount")]
        => "simulation::promises delivery::several_syncers_under_load";
    "retry-seals-no-more":
        [(GRANT, "if sealed == 0 {", "if true {")]
        => "limits::an_outage_costs";
    "dump-seals":
        [(TRANSFER, "std::mem::replace(&mut entry.last_delta, Seal::Sealed)", "entry.last_delta")]
        => "simulation::promises persistence::dump_seals";
    "role-change-seals":
        [("module/src/state/mod.rs", "self.models.restart(&mut self.random);", "")]
        => "simulation::promises replication::failover_and_back";
    "runs-are-random":
        [("module/src/state/model.rs", "run: self.random.u64(..),", "run: 7,"),
         ("module/src/state/model.rs", "model.run = random.u64(..);", "model.run = random.u64(7..8);")]
        => "simulation::promises delivery::eviction_del_expiry";
    "effects-replicate":
        [(EFFECT, "slot.publish(&record);", "")]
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
        [(TRANSFER, "replaces_our_key && merged", "replaces_our_key || merged")]
        => "simulation::promises persistence::deltas_stay_with_their_cell";
    "loads-subtract-settled-deltas":
        [(LEDGER, "column - settled.map(", "column - settled.take(0).map(")]
        => "simulation::promises reads::cold_read_is_exact";
    "values-in-flight-are-discarded":
        [(ENTRY, "fn void_values_in_flight(&mut self) {", "fn void_values_in_flight(&mut self) { if true { return; }")]
        => "simulation::promises commands::invalidate_keeps commands::a_load_overlaps holds::a_load_or_a_flush";
    "no-flush-starts-during-a-load":
        [("module/src/state/model.rs", "l.flush.or(l.load).is_none()", "l.flush.is_none()")]
        => "simulation::promises";
    "reads-see-a-lapse":
        [(VIEW, "_ if lapsed =>", "_ if lapsed && false =>")]
        => "simulation::promises holds::holds_survive replication::reads_and_lapsing_holds";
    "a-holds-end-forgets":
        [("module/src/state/hold.rs", "self.forget(key, slot, ops, now)", "self.commit(key, slot, ops, None, now)")]
        => "simulation::promises holds::a_holder_that_outlasts holds::the_client_wraps";
    "inherited-values-are-refreshed":
        [(VIEW, "matches!(self.trust, Trust::Old | Trust::Inherited)", "false")]
        => "simulation::promises reads::a_value_from_disk reads::an_old_value";
    "tokens-count-once":
        [(INCR, "self.tokens.seen(key, token, now)", "self.tokens.seen(key, token, Ms::MAX)")]
        => "simulation::promises tokens::a_lost_reply";
    "bounds-refuse":
        [(INCR, "request.check_bounds(before, value.ok_or(Error::Overflow)?)?", "drop(request.check_bounds(before, 0))")]
        => "simulation::promises bounds::two_hundred_buyers";
    "resync-clears-and-swapdb-chills":
        [(LIFECYCLE, "self.awaits_sync = false;\n        state.clear(now);", "self.awaits_sync = false;"), (EVENTS, "module.state.swap_database(now());", "")]
        => "replication::partial_and_full persistence::deltas_stay_with_their_cell";
    "pause-and-replica-dump":
        [(EVENTS, "if is_paused()\n", "if false\n"), (DATA_TYPE, "server_flags().replica() ||", "")]
        => "replication::reads_and_lapsing_holds replication::a_dump_from_a_replica";
    "oom-and-bad-payloads":
        [("module/src/commands/catalog.rs", "leases::ack, Syncer, c\"may-replicate\"", "leases::ack, Syncer, c\"write deny-oom\""),
         ("module/src/ffi/mod.rs", "raw::REDISMODULE_OPTIONS_HANDLE_IO_ERRORS", "0"),
         (INCR, "cached.published()?", "cached.published().or(self.table.find(key))?")]
        => "delivery::at_maxmemory input::restore_of_an_impossible persistence::without_the_preamble";
    "client-never-resends":
        [(ROUTER, "if sending == Sending::Once { reply }", "if false { reply }")]
        => "client::a_write_with_an_unknown";
    "topology-is-followed":
        [("syncer/src/service/mod.rs", "!primary.failed || !primary.slots.is_empty()", "!primary.slots.is_empty()"),
         (ROUTER, "time.elapsed() < MIN_REFRESH_GAP", "time.elapsed() < Duration::MAX"),
         (ROUTER, "if let Some(address) = redirect {", "if let Some(address) = redirect.filter(|_| false) {")]
        => "cluster::a_slotless_primary cluster::moving_every_slot sentinel::syncer_and_client_follow";
    "locked-rows-are-skipped":
        [(ROWS, " {} SKIP LOCKED", " {}")]
        => "tables::a_locked_row deadlines::an_entry_stays";
    "ids-and-deadlines-are-checked":
        [("syncer/src/backend/id.rs", ".filter(|_| plain)", ".filter(|_| plain || true)"),
         (ROWS, "let loose = self.keyed.compares_loosely();", "let loose = false;"),
         ("syncer/src/store/deadlines.rs", "if at <= now =>", "if at <= now || true =>"),
         (SESSION, "self.lease.as_secs().max(1)", "9999")]
        => "tables::loosely_equal mysql::collations_never deadlines::postponed_cancelled delivery::frozen_syncer";
    "failures-are-isolated":
        [(RECOVER, "if error.remedy() == Remedy::Wait {", "if true {")]
        => "recovery::a_row_with_an_unlisted recovery::healthy_rows_get_past recovery::a_batch_that_is_too_big
            recovery::a_time_limit recovery::a_failing_row_holds_up recovery::a_row_that_cannot_be_read
            recovery::a_row_whose_write tables::a_lock_behind";
    "only-refusals-are-rejects":
        [("syncer/src/store/write.rs", "if error.belongs_to_row() =>", "if matches!(error, Error::Sql { .. }) =>")]
        => "recovery::an_unlisted_error_of_every_row";
    "slow-statements-are-interrupted" on newer:
        [(SESSION, "self.database.interrupt(thread).await;", "")]
        => "tables::a_locked_parent";
    "row-counts-are-checked":
        [("syncer/src/store/rejects.rs", "!= gone.len() as u64", "> gone.len() as u64"),
         (CELLS, "reply.matched < rows && ", "false && "),
         ("syncer/src/store/ledger.rs", "!row.flag(3)?", "false")]
        => "proxies::a_reject_is_retried_once proxies::a_row_that_is_deleted proxies::a_proxy_that_drops";
    "loads-read-the-ledger-twice":
        [(LEDGER, "self.new_deltas(counter).eq(other.new_deltas(counter))", "true")]
        => "simulation::promises";
    "tables-and-servers-are-inspected" on newer:
        [(KEYING, "column.is_invisible", "false"),
         (CELLS, "self.depends_on_types(&outcome.fate)", "false"),
         (CONNECT, "range_optimizer_max_mem_size = 0, ", ""),
         ("syncer/src/backend/mysql/version.rs", "if numbers < if", "if false && numbers < if"),
         ("syncer/src/service/model.rs", "if *id != table.id_columns() {", "if false {"),
         ("syncer/src/service/supervise.rs", "syncer.prepare_to_write()", "syncer.prepare_tables()")]
        => "inspection::an_invisible inspection::an_id_that_is_widened inspection::a_full_batch
            inspection::a_server_that_is_too_old inspection::a_primary_key_that_changes tables::a_column_widened";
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
         (READ, "self.released.may_contain(key, now)", "false"),
         (INCR, "smallvec![Op::PutToken { token, until }], None", "smallvec![], None"),
         ("module/src/commands/reads.rs", "ctx.client_is_tracking()", "false"),
         (LIFECYCLE, "self.rejoining_until.is_some()", "false"),
         (LIFECYCLE, "if !std::mem::take(&mut self.awaits_sync) {", "if true {")]
        => "bounds::a_bound_trusts_no holds::a_seed_after_a_hold holds::a_seed_from_before tokens::wait_after
            tracking::a_cold_get cluster::a_node_that_has_just_started replication::deltas_stay";
    "databases-are-told-apart":
        [(OWNERSHIP, "Some(binding.database) != identity", "Some(binding.database) != identity && false"),
         (BINDING, "if binding.database != database.identity =>", "if false =>")]
        => "simulation::promises binding::another_database binding::every_node binding::bind_moves";
    "copies-lack-witnesses":
        [(BINDING, "self.witnesses.insert(0, id);", "")]
        => "simulation::promises binding::a_copy_is_served binding::of_a_copy binding::a_database_that_goes_back
            binding::after_bind binding::a_copy_that_has_missed";
    "others-keys-are-left-alone":
        [("syncer/src/service/claim.rs", "other.map(|binding| binding.address)", "other.map(|binding| binding.address).filter(|_| false)"),
         (BINDING, "if !self.settings.strict {", "if true {")]
        => "binding::another_applications strict::only_declared strict::switching_it_on";
    "set-counts-the-difference":
        [(SET, "value.checked_sub(previous)", "value.checked_sub(0)"), (SET, "first.or(current)", "first.and(current)")]
        => "simulation::promises set::a_reset set::a_refused_set set::a_lost_reply set::resets_under_traffic";
    "recounts-wait-for-the-grace":
        [("syncer/src/drift.rs", "self.readings += 1;", "if let Some(r) = reading.filter(|r| r.difference() != 0) { return Some(Finding::Drift(r)); }")]
        => "properties::a_watch recount::a_like_in_flight recount::a_row_that_never recount::slow_likes";
    "recounts-see-deltas-and-each-other":
        [(RECOUNT, "counter: column + pending,", "counter: column + pending * 0,"), (RECOUNT, "_ if rejected.contains(key) =>", "_ if false =>"),
         ("syncer/src/store/identity.rs", "set last_seq = last_seq where {ROW}\");", "set last_seq = last_seq where {ROW}\"); if true { return Ok(()); }")]
        => "recount::pending recount::two_recounts recount::what_a_repair";
    "hanging-rows-stay-apart":
        [(SESSION, "(self.database.lease / 3)", "(self.database.lease * 1)"),
         ("syncer/src/service/sweep.rs", "hanging.contains_key(id)", "hanging.contains_key(id) && false"),
         ("syncer/src/backend/mysql/errors.rs", "\"21000\"", "\"21\"")]
        => "recovery::a_row_whose_write recovery::a_row_whose_expiry recovery::a_trigger_that_is_broken";
    "postgres-skips-no-row-silently" on postgres:
        [(CELLS, "(stored == old)", "(stored == old && false)"), (CELLS, "if self.table.quirks.may_hide_rows {", "if false {"),
         ("syncer/src/store/deadlines.rs", "may_skip && sql.update_returns_rows()", "may_skip && false"),
         ("syncer/src/store/flush.rs", "refused.collect()", "refused.take(0).collect()")]
        => "postgres::deferred_constraints postgres::a_row_that_a_policy postgres::a_deadline_that_a_trigger
            rejects::an_unlike_waits";
    "postgres-is-used-with-care" on postgres:
        [("syncer/src/backend/postgres/dialect.rs", "\"FOR NO KEY UPDATE\"", "\"FOR UPDATE\""),
         ("syncer/src/backend/postgres/dialect.rs", "; set constraints all immediate", ""),
         (POSTGRES, "if about.flag(2)? {", "if false {"),
         (POSTGRES, "{}, true);", "{}, false);"), (POSTGRES, "idle.as_millis()", "0"),
         ("syncer/src/backend/id.rs", "*holds_nul ||", "true ||")]
        => "postgres::a_flush_blocks_no postgres::deferred_constraints postgres::a_standby postgres::pgbouncer
            postgres::each_id_names delivery::frozen_syncer";
    "postgres-tells-databases-and-partitions-apart" on postgres:
        [("syncer/src/backend/postgres/catalog.rs", "Owner::Syncer => IN_FIRST_SCHEMA", "Owner::Syncer => &IN_FIRST_SCHEMA[..0]"),
         ("syncer/src/backend/postgres/dialect.rs", "(select system_identifier from pg_control_system())", "0"),
         ("syncer/src/backend/postgres/dialect.rs", "set constraints all deferred;", "set constraints all immediate;"),
         (ROWS, "locking == Locking::Wait || is_partitioned", "locking == Locking::Wait"),
         (DIRECT, "if quirks.may_have_triggers {", "if quirks.may_have_triggers && false {")]
        => "postgres::a_schema_of_its_own postgres::another_server_at postgres::a_trigger_may_rely postgres::a_locked_partition
            postgres::a_trigger_that_is_new";
    "what-a-recount-cannot-know-is-left":
        [("syncer/src/drift.rs", "lasted >= self.longest_flight * FLIGHTS_PER_PAUSE", "FLIGHTS_PER_PAUSE > 0"),
         ("syncer/src/store/recount.rs", "if !is_comparable(&id.id_type, by) {", "if !is_comparable(&id.id_type, by) && false {")]
        => "recount::slow_likes recount::a_source_column";
    "edges-keep-their-promises":
        [("syncer/src/backend/mysql/dialect.rs", "write.strip_prefix(\"SET STATEMENT \")", "write.strip_prefix(\"none\")"),
         ("syncer/src/service/claim.rs", "model.must_forget.store(true, Ordering::Relaxed);\n            return", "return"),
         ("module/src/state/node.rs", "if self.settings.strict {", "if false {")]
        => "direct::a_backlog_with_an_instant binding::cached_values_are_forgotten strict::declarations_survive";
    "inserts-take-turns":
        [(INSERT, "if !(is_troubled && self.model.unique) {", "if false {"), (INSERT, "if may_clash && ids.len() > 1 {", "if false {")]
        => "inserts::racing_syncers spellings::without_a_unique_index";
    "each-cell-has-one-row-and-one-cache":
        [(ROWS, "if any_row && !self.model.unique {", "if false {"), (CELLS, "(id != key.id()).then(", "(id != key.id() && false).then("),
         (ROWS, "question_marks(&stored) > question_marks(&ids[at])", "false")]
        => "inserts::a_meta_table spellings::only_the_stored mysql::an_id_that_the_charset";
    "floats-and-long-ids-lose-nothing":
        [("syncer/src/backend/mysql/dialect.rs", "Storage::Integer | Storage::Decimal => format", "Storage::Integer | Storage::Decimal | Storage::Double | Storage::Single => format"),
         ("syncer/src/store/flush.rs", "filter(|_| migration.is_some())", "filter(|_| false)"),
         ("syncer/src/backend/mysql/dialect.rs", "_ if !table.has_instant() =>", "_ if true =>")]
        => "scales::a_million_units scales::a_single_precision formats::a_long_reject ids::an_instant";
    "composite-lookups-use-the-index" on postgres:
        [("syncer/src/backend/postgres/dialect.rs", "if table.columns.len() == 1 { array }", "if true { array }")]
        => "ids::lookups_of_composite";
    "direct-flushes-fall-back":
        [(DIRECT, "if reply.matched != ", "if false && reply.matched != "), (DIRECT, "ids.iter().any(|id| ledger.contains(*id))", "false"),
         ("syncer/src/store/table.rs", "!(self.quirks.may_have_triggers || self.quirks.may_hide_rows)", "true"),
         (INSERT, "if quirks.may_have_triggers || ", "if quirks.may_have_triggers && false || "),
         (SETTLE, "i128::from(old) + added", "i128::from(old) + added * 0")]
        => "simulation::promises direct::a_backlog direct::a_surprise direct::a_trigger inserts::a_new_row_is_read_back inserts::a_trigger_that";
    "announcements-spare-an-export" on newer:
        [("module/src/ffi/announce.rs", "if !(valkey_migrates() && ", "if !(false && valkey_migrates() && ")]
        => "migration::an_export_outlasts";
    "helpers-add-a-token":
        [("docs/examples/counters.py", "token = uuid.uuid4().hex if token is None else token", "pass"),
         ("docs/examples/counters.py", "\"ID\", token,", "*([\"ID\", token] if token else []),"),
         ("docs/examples/counters.cjs", "\"ID\", token ?? randomUUID(),", "...(token ? [\"ID\", token] : []),"),
         ("docs/examples/Counters.php", "'ID', $token ?? bin2hex(random_bytes(16)),", "...($token ? ['ID', $token] : []),"),
         ("docs/examples/counters.rb", "\"ID\", token || SecureRandom.hex,", "*(token ? [\"ID\", token] : []),")]
        => "languages::python_new languages::ioredis_new languages::node_redis_new languages::php_new languages::ruby_new";
    "roles-are-checked":
        [("client/src/connection/node.rs", "role == \"replica\"", "false"),
         ("client/src/connection/topology.rs", "layout = by_name;", "")]
        => "following::a_stable_name following::a_stale_sentinel following::a_cluster_that_prefers";
}
