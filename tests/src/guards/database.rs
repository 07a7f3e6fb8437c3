//! The safeguards of the ledger, and of what the syncer does in the database.

use super::Guard;

const ALTERATION: &str = "syncer/src/table/alteration.rs";
const BINDING: &str = "module/src/state/operations/binding.rs";
const ADD: &str = "syncer/src/cells/add.rs";
const CONNECT: &str = "syncer/src/db/mysql/connection.rs";
const DIRECT: &str = "syncer/src/flush/direct.rs";
const HOSTS: &str = "syncer/src/db/postgres/hosts.rs";
const INSERT: &str = "syncer/src/cells/insert.rs";
const KEYING: &str = "syncer/src/table/keying.rs";
const SETTLE: &str = "module/src/state/operations/settle.rs";
const LEDGER: &str = "syncer/src/ledger/mod.rs";
const VERDICT: &str = "syncer/src/binding/verdict.rs";
const POSTGRES: &str = "syncer/src/db/postgres/connection.rs";
const REPAIR: &str = "syncer/src/recount/repair.rs";
const ROWS: &str = "syncer/src/cells/rows.rs";
const SOURCE: &str = "syncer/src/recount/source.rs";

guards! {
    "ledger-skips-duplicates":
        [(LEDGER, "self.runs.get(&id.run).is_some_and(", "self.runs.get(&id.run).filter(|_| false).is_some_and(")]
        => "simulation::promises delivery::lost_commit_reply delivery::ack_refused delivery::frozen_syncer
            delivery::promoted_replica_with_a_prefix delivery::restart_from_an_old_snapshot
            persistence::rewrite_with_a_batch persistence::dump_seals cluster::values_holds_tokens";
    "ledger-is-rechecked":
        [(LEDGER, "if ids.iter().any(|id| self.contains(*id)) {", "if false {"),
         ("syncer/src/ledger/sql.rs", "    for ranges in extension", "if extension.put.is_empty() { return Ok(()); } for ranges in extension")]
        => "simulation::promises delivery::racing_flushes";
    "loads-subtract-settled-deltas":
        [(LEDGER, "column - settled.map(", "column - settled.take(0).map(")]
        => "simulation::promises reads::cold_read_is_exact";
    "locked-rows-are-skipped":
        [(ROWS, " {} SKIP LOCKED", " {}")]
        => "tables::a_locked_row deadlines::an_entry_stays";
    "ids-and-deadlines-are-checked":
        [("syncer/src/db/schema/id.rs", "if plain && range", "if range"),
         (ROWS, "if visible.is_empty() || !self.keyed.compares_loosely() {", "if true {"),
         ("syncer/src/deadlines/expire.rs", "if at > now =>", "if at > now && false =>"),
         ("syncer/src/db/session/pool.rs", "self.lease.as_secs().max(1)", "9999")]
        => "tables::loosely_equal mysql::collations_never deadlines::postponed_cancelled delivery::frozen_syncer";
    "only-refusals-are-rejects":
        [("syncer/src/isolate/write.rs", "if error.belongs_to_row() =>", "if matches!(error, Error::Sql { .. }) =>")]
        => "recovery::an_unlisted_error_of_every_row";
    "row-counts-are-checked":
        [("syncer/src/rejects/sql.rs", "!= gone.len() as u64", "> gone.len() as u64"),
         (ADD, "reply.matched < rows && ", "false && "),
         ("syncer/src/ledger/sql.rs", "!row.flag(3)?", "false")]
        => "proxies::a_reject_is_retried_once proxies::a_row_that_is_deleted proxies::a_proxy_that_drops";
    "loads-read-the-ledger-twice":
        [(LEDGER, "self.new_deltas(counter).eq(other.new_deltas(counter))", "true")]
        => "simulation::promises";
    "tables-and-servers-are-inspected" on newer:
        [(KEYING, "column.is_invisible", "false"),
         (ADD, "table.require_unaltered_for_write(session).await?;", ""),
         (ADD, "outcomes.iter().any(is_bad_id)", "outcomes.iter().any(is_bad_id) && false"),
         (CONNECT, "range_optimizer_max_mem_size = 0, ", ""),
         ("syncer/src/db/mysql/version.rs", "if numbers < if", "if false && numbers < if"),
         ("syncer/src/table/cache.rs", "if *id != table.id_columns() {", "if false {"),
         ("syncer/src/daemon/supervise.rs", "syncer.prepare_to_write()", "syncer.prepare_tables()")]
        => "inspection::an_invisible inspection::an_id_that_is_widened inspection::a_full_batch
            inspection::a_server_that_is_too_old inspection::a_primary_key_that_changes tables::a_column_widened";
    "databases-are-told-apart":
        [(VERDICT, "Some(binding.database) != identity", "Some(binding.database) != identity && false"),
         (BINDING, "if binding.database != database.identity =>", "if false =>")]
        => "simulation::promises binding::another_database binding::every_node binding::bind_moves";
    "recounts-wait-for-the-grace":
        [("syncer/src/recount/drift.rs", "self.readings += 1;", "if let Some(r) = reading.filter(|r| r.difference() != 0) { return Some(Finding::Drift(r)); }")]
        => "recount::drift::tests::a_watch recount::a_like_in_flight recount::a_row_that_never recount::slow_likes";
    "recounts-see-deltas-and-each-other":
        [("syncer/src/recount/watching.rs", "counter: column + pending,", "counter: column + pending * 0,"), (REPAIR, "_ if rejected.contains(key) =>", "_ if false =>"),
         ("syncer/src/binding/identity.rs", "set last_seq = last_seq where {ROW}\");", "set last_seq = last_seq where {ROW}\"); if true { return Ok(()); }")]
        => "recount::pending recount::two_recounts recount::what_a_repair";
    "postgres-skips-no-row-silently" on postgres:
        [(ADD, "returned.is_none_or(|stored| stored == old)", "returned.is_none_or(|stored| stored == old) && false"), (ADD, "if table.quirks.may_hide_rows {", "if false {"),
         ("syncer/src/deadlines/expire.rs", "may_skip && table.sql.keywords().update_returns_rows", "may_skip && false"),
         ("syncer/src/flush/transaction.rs", "refused.collect()", "refused.take(0).collect()")]
        => "postgres::deferred_constraints postgres::a_row_that_a_policy postgres::a_deadline_that_a_trigger
            rejects::an_unlike_waits";
    "postgres-is-used-with-care" on postgres:
        [("syncer/src/db/postgres/dialect.rs", "\"FOR NO KEY UPDATE\"", "\"FOR UPDATE\""),
         ("syncer/src/db/postgres/dialect.rs", "; set constraints all immediate", ""),
         (POSTGRES, "if about.flag(2)? {", "if false {"),
         (POSTGRES, "{}, true);", "{}, false);"), (POSTGRES, "idle.as_millis()", "0"),
         ("syncer/src/db/schema/id.rs", "*holds_nul ||", "true ||")]
        => "postgres::a_flush_blocks_no postgres::deferred_constraints postgres::a_standby postgres::pgbouncer
            postgres::each_id_names delivery::frozen_syncer";
    "postgres-tells-databases-and-partitions-apart" on postgres:
        [("syncer/src/db/postgres/catalog.rs", "Owner::Syncer => IN_FIRST_SCHEMA", "Owner::Syncer => &IN_FIRST_SCHEMA[..0]"),
         ("syncer/src/db/postgres/dialect.rs", "(select system_identifier from pg_control_system())", "0"),
         ("syncer/src/db/postgres/dialect.rs", "set constraints all deferred;", "set constraints all immediate;"),
         (ROWS, "locking == Locking::Wait || is_partitioned", "locking == Locking::Wait"),
         (DIRECT, "table.require_unaltered_for_write(session).await?;", "")]
        => "postgres::a_schema_of_its_own postgres::another_server_at postgres::a_trigger_may_rely postgres::a_locked_partition
            postgres::a_trigger_that_is_new";
    "what-a-recount-cannot-know-is-left":
        [("syncer/src/recount/drift.rs", "lasted >= self.longest_flight * FLIGHTS_PER_PAUSE", "FLIGHTS_PER_PAUSE > 0"),
         (SOURCE, "if !is_comparable(&id.id_type, by) {", "if !is_comparable(&id.id_type, by) && false {")]
        => "recount::slow_likes recount::a_source_column";
    "edges-keep-their-promises":
        [("syncer/src/db/mysql/dialect.rs", "write.strip_prefix(\"SET STATEMENT \")", "write.strip_prefix(\"none\")"),
         ("syncer/src/binding/review.rs", "model.binding.0.lock().must_forget_values = true;", ""),
         ("module/src/state/operations/node.rs", "if self.settings.strict {", "if false {")]
        => "direct::a_backlog_with_an_instant binding::cached_values_are_forgotten strict::declarations_survive";
    "inserts-take-turns":
        [(INSERT, "if !(is_retry && self.model.unique) {", "if false {"), (INSERT, "if may_clash && ids.len() > 1 {", "if false {")]
        => "inserts::racing_syncers spellings::without_a_unique_index";
    "each-cell-has-one-row-and-one-cache":
        [(ROWS, "if any_row && !self.model.unique {", "if false {"), ("syncer/src/cells/mod.rs", "(id != key.id()).then(", "(id != key.id() && false).then("),
         (ROWS, "question_marks(&stored) > question_marks(&ids[at])", "false")]
        => "inserts::a_meta_table spellings::only_the_stored mysql::an_id_that_the_charset";
    "floats-and-long-ids-lose-nothing":
        [("syncer/src/db/mysql/rows.rs", "Storage::Integer | Storage::Decimal => format", "Storage::Integer | Storage::Decimal | Storage::Double | Storage::Single => format"),
         ("syncer/src/compat/rejects.rs", "if narrow.is_some() {", "if false {"),
         ("syncer/src/db/mysql/rows.rs", "_ if !table.has_instant() =>", "_ if true =>")]
        => "scales::a_million_units scales::a_single_precision formats::a_long_reject ids::an_instant";
    "composite-lookups-use-the-index" on postgres:
        [("syncer/src/db/postgres/rows.rs", "if table.columns.len() == 1 { array }", "if true { array }")]
        => "ids::lookups_of_composite";
    "direct-flushes-fall-back":
        [(DIRECT, "if reply.matched != ", "if false && reply.matched != "), (DIRECT, "ids.iter().any(|id| ledger.contains(*id))", "false"),
         ("syncer/src/table/mod.rs", "!(self.quirks.may_have_triggers || self.quirks.may_hide_rows)", "true"),
         (ALTERATION, "if !self.quirks.may_have_triggers", "if false"),
         (SETTLE, "i128::from(old) + added", "i128::from(old) + added * 0")]
        => "simulation::promises direct::a_backlog direct::a_surprise direct::a_trigger inserts::a_new_row_is_read_back inserts::a_trigger_that";
    "stale-inspections-are-noticed" on postgres:
        [(ALTERATION, "if current == *known {", "if current == *known || true {")]
        => "alterations::a_decimal_that_loses alterations::a_big_batch alterations::the_retry_of alterations::a_load
            alterations::a_sweep postgres::row_security_that_is_new";
    "a-replaced-row-is-not-missing" on postgres:
        [(ROWS, "if locking == Locking::Wait {", "if false {"),
         (ROWS, "if locking != Locking::None ||", "if matches!(locking, Locking::Skip | Locking::Probe) ||")]
        => "tables::a_row_that_is_replaced";
    "hosts-are-tried-in-order" on postgres:
        [(HOSTS, "usual.into_iter().chain(silent)", "usual.into_iter().chain(silent).rev()"),
         (HOSTS, "if self.0.len() == 1 {", "if true {")]
        => "postgres_hosts::the_first_writable postgres_hosts::check_fails";
    "a-read-only-host-must-be-the-primary" on postgres:
        [(HOSTS, "Some(open) if standbys + 1 == self.0.len() =>", "Some(open) =>")]
        => "postgres_hosts::a_read_only_host";
    "every-id-type-uses-its-index" on postgres:
        [(KEYING, "indexed.or(column.comparison.clone())", "{ drop(indexed); Default::default() }"),
         ("syncer/src/db/postgres/catalog.rs", "if self.is_unicode ||", "if true || self.is_unicode ||")]
        => "postgres_ids::an_id_is_found postgres_ids::a_citext postgres_ids::an_id_that_the_encoding";
    "new-rows-use-up-no-ids":
        [("syncer/src/cells/numbering.rs", "limit.number_of(id) > Some(limit.highest)", "limit.number_of(id) > Some(i128::MAX)")]
        => "numbered_ids::an_id_far numbered_ids::many_short_steps numbered_ids::a_big_batch";
    "sequences-pass-new-rows" on postgres:
        [("syncer/src/cells/numbering.rs", "highest >= limit.numbering.next", "false")]
        => "numbered_ids::an_id_far numbered_ids::a_big_batch";
    "one-value-for-a-unique-column-is-refused":
        [("syncer/src/table/clash.rs", "indexes.filter(|index| index.is_unique)", "indexes.filter(|_| false)")]
        => "inserts::one_value_for";
    "versioned-tables-are-served":
        [("syncer/src/db/mysql/catalog.rs", "Some(&column) && index.is_unique", "Some(&column) && false")]
        => "mysql::a_table_that_keeps_its_history";
    "a-lacking-index-is-named":
        [(KEYING, "(!finds_one_row && !has_whole_id)", "(!finds_one_row && !has_whole_id && false)")]
        => "ids::check_names_the_index";
    "dropped-tables-get-advice-that-works":
        [("syncer/src/error.rs", "have a user who may create tables run", "restart the syncer, or run")]
        => "schema_tools::the_advice";
    "init-lists-every-number":
        [("syncer/src/cli/init.rs", "if possible.is_empty() && in_id.is_empty() {", "if likely.is_empty() {"),
         ("syncer/src/cli/guess.rs", "if !keys.iter().all(has_counter) {", "if false {")]
        => "init::every_numeric_column";
    "recounts-keep-the-servers-mode-and-zone":
        [(SOURCE, "Vec::from_iter(session.sql.keywords().as_in_a_client)", "Vec::new()"),
         (REPAIR, "self.source.require_one_meaning(&mut session, &table, &keys).await?;", "")]
        => "recount_sources::a_where_means recount_sources::a_source_by_the_hour";
    "the-syncers-mode-comes-back":
        [(CONNECT, "if self.has_servers_mode && ", "if false && ")]
        => "recount_sources::a_repair_is_flushed";
    "recounts-refuse-what-they-cannot-see" on postgres:
        [(SOURCE, "settings.extend(session.sql.keywords().refuse_hidden_rows);", "settings.clear();"),
         (REPAIR, "self.source.require_one_meaning(&mut session, &table, &keys).await?;", ""),
         ("syncer/src/recount/sums.rs", "Kind::Number(Storage::Single, _) =>", "Kind::Number(Storage::Single, _) if false =>")]
        => "postgres_recount::row_security postgres_recount::a_view_of_days postgres_recount::a_date
            recount_sources::a_sum_of_floats";
    "a-where-sees-only-its-source":
        [(SOURCE, "AS {AMOUNT} FROM {}\", name.quoted(sql));", "AS {AMOUNT} FROM {} AS hidden\", name.quoted(sql));")]
        => "recount_sources::a_table_that_is_its_own";
}
