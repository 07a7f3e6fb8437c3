//! The safeguards of the syncer's loops and connections, and of the clients.

use super::Guard;

const BATCH: &str = "syncer/src/flush/batch.rs";
const BINDING: &str = "module/src/state/operations/binding.rs";
const BUDGET: &str = "syncer/src/daemon/budget.rs";
const HANDOVER: &str = "syncer/src/handover/mod.rs";
const QUOTA: &str = "syncer/src/db/session/quota.rs";
const ISOLATE: &str = "syncer/src/isolate/mod.rs";
const ROUTER: &str = "client/connection/src/router.rs";
const SESSION: &str = "syncer/src/db/session/mod.rs";

guards! {
    "ack-follows-commit":
        [(BATCH, "let (batch, began) = (self.batch, Instant::now());",
          "self.batch.lease.ack(&counters.iter().map(|c| (c, Answer::Unknown)).collect::<Vec<_>>()).await?;
           let (batch, began) = (self.batch, Instant::now());")]
        => "delivery::mysql_stopped_mid_flush delivery::syncer_killed_between delivery::failed_commit
            delivery::one_table_timing_out reads::read_is_exact tables::a_deadlock tables::a_dropped_column
            tables::server_errors tables::a_lock_behind tables::a_locked_parent";
    "failures-roll-back":
        [(SESSION, "if result.is_err() &&", "if false &&")]
        => "delivery::a_failed_ledger_write";
    "syncers-ask-for-whole-rows":
        [("syncer/src/compat/module.rs", "pub fn leases_whole_rows(self) -> bool {", "pub fn leases_whole_rows(self) -> bool { false &&")]
        => "rows::no_batch_ends rows::a_row_with_more_columns rows::scripts_stay_whole";
    "failing-rows-stay-whole":
        [(ISOLATE, "error.lacks_grant() || error.belongs_to_row();", "true;"),
         ("syncer/src/flush/slow_lane.rs", "counter.key.id().to_vec()", "counter.key.as_bytes().to_vec()"),
         ("syncer/src/cells/add.rs", "part[0].cell.row <= write.cell.row", "part.is_empty()"),
         ("syncer/src/rejects/sql.rs", "ORDER BY row_id, column_name\",", "ORDER BY row_id, column_name LIMIT {PAGE}\",")]
        => "rows::a_row_whose_trigger rows::a_row_that_is_never_free rows::a_refused_change rows::the_rejects_of_a_row";
    "floors-resets-and-moves-lose-nothing" on postgres:
        [("syncer/src/flush/direct.rs", ".floor.is_some() {", ".floor.is_some() && false {"),
         ("syncer/src/cells/mod.rs", "self.floored(at, found, amount) != amount", "self.floored(at, found, amount) > i128::MAX - 1"),
         ("syncer/src/reset/mod.rs", "unsettled: self.flush(stop).await", "unsettled: Vec::new()"),
         ("syncer/src/forget.rs", "settle_unapplied(session, self.model, &counters,", "settle_unapplied(session, self.model, &[],"),
         ("syncer/src/rejects/retry.rs", "if self.new_id.is_some() =>", "if false =>")]
        => "floors::a_big_batch floors::an_unlike_is_not reset::what_was_pending reset::a_delta_in_the_lease
            forget::a_forgotten_delta rejects::a_reject_stays";
    "drain-gives-up":
        [("syncer/src/flush/drain.rs", "tally.total() - tally.duplicate", "tally.total()")]
        => "cli::drain_gives_up";
    "client-never-resends":
        [(ROUTER, "if sending == Sending::Once { reply }", "if false { reply }")]
        => "client::a_write_with_an_unknown";
    "topology-is-followed":
        [("syncer/src/daemon/mod.rs", "primary.slots.is_empty() && (primary.failed ||", "primary.slots.is_empty() && (true ||"),
         (ROUTER, "time.elapsed() < MIN_REFRESH_GAP", "time.elapsed() < Duration::MAX"),
         (ROUTER, "if let Some(address) = redirect {", "if let Some(address) = redirect.filter(|_| false) {")]
        => "cluster::a_slotless_primary cluster::moving_every_slot sentinel::syncer_and_client_follow";
    "failures-are-isolated":
        [(ISOLATE, "if error.remedy() == Remedy::Wait {", "if true {")]
        => "recovery::a_row_with_an_unlisted recovery::healthy_rows_get_past recovery::a_batch_that_is_too_big
            recovery::a_time_limit recovery::a_failing_row_holds_up recovery::a_row_that_cannot_be_read
            recovery::a_row_whose_write tables::a_lock_behind";
    "slow-statements-are-interrupted" on newer:
        [(SESSION, "self.database.interrupt(thread).await;", "")]
        => "tables::a_locked_parent";
    "others-keys-are-left-alone":
        [("syncer/src/binding/survey.rs", "other.map(|binding| binding.address)", "other.map(|binding| binding.address).filter(|_| false)"),
         (BINDING, "if !self.settings.strict {", "if true {")]
        => "binding::another_applications strict::only_declared strict::switching_it_on";
    "hanging-rows-stay-apart":
        [(SESSION, "(self.database.lease / 3)", "(self.database.lease * 1)"),
         ("syncer/src/deadlines/mod.rs", "row.seen.elapsed() < HANGING_PAUSE", "row.seen.elapsed() < HANGING_PAUSE * 0"),
         ("syncer/src/db/mysql/errors.rs", "\"21000\"", "\"21\"")]
        => "recovery::a_row_whose_write recovery::a_row_whose_expiry recovery::a_trigger_that_is_broken";
    "clients-add-a-token":
        [("client/python/src/redis_counter/_calls.py", "(*command, \"ID\", token)", "command"),
         ("client/node/src/counters.ts", "[...command, \"ID\", token]", "command"),
         ("client/go/counters.go", "append(words, \"ID\", token)", "words"),
         ("client/php/src/Counters.php", "[...$command, 'ID', $token]", "$command"),
         ("client/ruby/lib/redis_counter/counters.rb", "[*command, \"ID\", token]", "command")]
        => "languages::python_new::one languages::ioredis_new::one languages::go::one languages::php_new::one
            languages::ruby_new::one";
    "clients-do-not-wait-for-a-dead-node":
        [("client/python/src/redis_counter/_health.py", "return node in self._probe_at", "return False"),
         ("client/node/src/health.ts", "this.probeAt.has(node)", "this.probeAt.has(`no ${node}`)"),
         ("client/go/health.go", "isDown = !n.probeAt.IsZero() }", "isDown = false }"),
         ("client/php/src/Internal/Health.php", "$this->probeAt($node) < INF", "false"),
         ("client/ruby/lib/redis_counter/health.rb", "@probe_at.key?(node)", "false"),
         ("client/src/limit.rs", "Some(Standing::ProbeAt(_))) {", "Some(Standing::ProbeAt(_)) if false) {")]
        => "languages::asyncio_new::one languages::node_redis_new::one languages::go::one languages::php_old::one
            languages::ruby_new::one languages::rust::one";
    "libraries-do-not-resend-and-models-wait-for-the-commit":
        [("client/node/src/ioredis.ts", "if (isOut) finish(", "if (isOut && isOver) finish("),
         ("client/go/goredis.go", "f.sends > 0 && !f.mayResend", "false"),
         ("client/ruby/lib/redis_counter/server.rb", "redis.without_reconnect do", "redis.then do"),
         ("client/python/src/redis_counter/django.py", "if add else models.F(self.attname)", ""),
         ("client/ruby/lib/redis_counter/active_record.rb", "def rolledback!(**) = nil", "def rolledback!(**) = @action.call")]
        => "languages::ioredis_new::one languages::go::one languages::ruby_new::one frameworks::django frameworks::rails";
    "roles-are-checked":
        [("client/connection/src/node.rs", "role == \"replica\"", "false"),
         ("client/connection/src/topology.rs", "layout = by_name;", "")]
        => "following::a_stable_name following::a_stale_sentinel following::a_cluster_that_prefers";
    "connections-are-bounded":
        [(BUDGET, "const LOADS: usize = 4;", "const LOADS: usize = 400;"),
         (BUDGET, "const SLOW_LANE: usize = 3;", "const SLOW_LANE: usize = 300;")]
        => "connections::two_hundred_models connections::many_locked_models connections::many_models_with_locked_rows
            connections::many_models_with_a_hanging";
    "stuck-models-leave-room":
        [(QUOTA, "Semaphore::new(places.div_ceil(2))", "Semaphore::new(1_000)"),
         (QUOTA, "self.newest_is_next = !self.newest_is_next;", ""),
         (BUDGET, "session.step_aside();", ""),
         (ISOLATE, "session.queue_as_stuck();", "")]
        => "connections::many_locked_models connections::a_paused_node connections::models_whose_expiries";
    "load-connections-are-shared":
        [("syncer/src/load/mod.rs", "backlog.protocol.loads_several_models()", "false")]
        => "connections::two_hundred_models";
    "a-refused-model-leaves-the-desk":
        [("syncer/src/load/mod.rs", "Err(Error::Redis(counter_client::Error::Refused { .. })) => break,", "Err(Error::Timeout) => break,")]
        => "connections::a_slow_or_refused";
    "corrected-settings-are-picked-up":
        [("syncer/src/db/session/pool.rs", "*renewed = time.max(*renewed);", "")]
        => "connections::a_setting_that_connections_keep";
    "panics-end-the-process":
        [("syncer/src/cli/mod.rs", "std::process::exit(Exit::Bug as i32);", "")]
        => "observability::a_panic";
    "any-module-setting-works":
        [("client/connection/src/link.rs", "(1..size).contains(&limit)", "(1..1).contains(&limit)"),
         ("client/src/reads.rs", "Err(Error::Unavailable(_)) => self.peek_one(key).await,", ""),
         ("syncer/src/daemon/supervise.rs", "Err(error) if error.is_refusal(\"LIMIT\") => break,", "")]
        => "settings::bind_verify settings::rejects_recounts settings::max_batch_can_be_lowered settings::the_client_reads
            settings::a_load_that_outlasts settings::the_models_that_fit";
    "parameters-may-hold-an-at-sign":
        [("client/connection/src/url.rs", "starts_parameters(&head[..*at], after)", "false")]
        => "config::an_at_sign config::a_typed_password";
    "former-primaries-are-drained":
        [("syncer/src/handover/role.rs", "owner.primary && owner.inherited_history == history", "owner.primary && false")]
        => "handover::a_planned_failover handover::a_syncer_or_a_drain handover::a_cluster_primary";
    "successors-forget-and-sentinels-agree":
        [(BATCH, "if syncer.router.is_former(node) {", "if false {"),
         (HANDOVER, "!sentinels.have_replaced(&self.node.address).await", "sentinels.servers().await.is_empty()")]
        => "handover::a_value_on_the_new handover::no_sentinel_that_is_wrong";
    "the-aof-is-written-before-the-restart":
        [("docs/operating.md", "redis-cli CONFIG SET appendonly yes\nready=", "ready="),
         ("docs/operating.md", "= 4 ]; do", "= 3 ]; do")]
        => "manual::loading_the_module";
    "the-trial-waits-for-the-syncer":
        [("docs/getting-started.md", "$(seq 30)", "1")]
        => "getting_started::the_page";
}
