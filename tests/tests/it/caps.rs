//! No cap is reached by surprise, or passed by a RESTORE.
//!
//! Runs on: Redis.

use std::process::Command;

use counter::state::{ColumnState, DeltaId, Hold, MarkedDelta, Op, encode};
use counter_tests::harness::*;

#[test]
fn status_check_and_the_metrics_show_each_cap_fill_and_count_its_refusals() {
    let site = Site::with(
        "counter.max-dirty 5\ncounter.max-models 3\ncounter.max-batch 600\ncounter.max-holds 1\n\
         counter.max-tokens 10\ncounter.max-counter-tokens 8\ncounter.max-loads 1",
    );
    let config = site.config(&format!("interval = '1h'\n{PROBLEMS}"));
    let (syncer, mut redis) = (config.start(), site.redis.connect());
    assert!(!config.cli("status").exits(0).contains("WARNING"));
    let mut refusals = |times: usize, line: &dyn Fn(usize) -> String| {
        let replies = redis.run_all(
            (0..times).flat_map(|n| line(n).split("; ").map(String::from).collect::<Vec<_>>()),
        );
        replies.iter().filter(|reply| reply.starts_with("LIMIT")).count()
    };
    assert_eq!(refusals(7, &|n| format!("COUNTER.INCR {{a:1}}:n 1 ID {n}")), 0);
    assert_has(config.cli("status").exits(0), "the cap max-counter-tokens is at 7 of 8");
    let columns = (0..1_025).map(|n| format!("c{n}")).collect::<Vec<_>>();
    let bind = |n: usize| {
        format!(
            "COUNTER.DRAIN BIND FIRST MODEL a DATABASE 1 COLUMNS {}",
            columns[..1_024 + n].join(",")
        )
    };
    let expected = [
        ("max-counter-tokens", 8, refusals(11, &|n| format!("COUNTER.INCR {{a:1}}:n 1 ID {n}"))),
        ("max-tokens", 10, refusals(4, &|n| format!("COUNTER.INCR {{a:2}}:n 1 ID {n}"))),
        (
            "deltas-per-counter",
            1_024,
            refusals(1_026, &|_| "COUNTER.INCR {a:3}:n; DUMP {a:3}:n".into()),
        ),
        ("holds-per-counter", 1_024, refusals(1_025, &|_| "COUNTER.HOLD {a:3}:n 600000".into())),
        ("max-holds", 1, refusals(1, &|_| "COUNTER.HOLD {a:4}:n 600000".into())),
        ("max-models", 3, refusals(3, &|n| format!("COUNTER.INCR {{m{n}:1}}:n"))),
        ("max-dirty", 5, refusals(4, &|n| format!("COUNTER.INCR {{a:1{n}}}:n"))),
        ("max-batch", 600, refusals(1, &|_| format!("COUNTER.PEEK{}", " {a:1}:n".repeat(601)))),
        ("columns-per-model", 1_024, refusals(2, &bind)),
        (
            "max-loads",
            1,
            refusals(1, &|_| "COUNTER.GET {a:1}:n; COUNTER.GET {problems:1}:like_count".into()),
        ),
    ];
    let (status, check) = (config.cli("status --json").json(), config.cli("check").exits(0));
    assert_eq!(status["caps"].as_array().unwrap().len(), expected.len());
    for (cap, limit, refused) in expected {
        assert!(refused > 0, "{cap}");
        let level = status["caps"].as_array().unwrap().iter().find(|level| level["cap"] == cap);
        let shown =
            ["used", "limit", "refusals"].map(|field| level.unwrap()[field].as_u64().unwrap());
        assert_eq!(shown, [limit, limit, refused as u64], "{cap}");
        assert_has(&check, &format!("the cap {cap} is at {limit} of {limit}"));
        let labels = format!("{{node=\"127.0.0.1:{}\",cap=\"{cap}\"}}", site.redis.port);
        eventually((cap, [limit as f64, refused as f64]), || {
            (
                cap,
                ["cap_limit", "cap_refusals_total"].map(|m| syncer.metric(&format!("{m}{labels}"))),
            )
        });
    }
    syncer.await_log("Redis refuses commands at a cap");
    let total: usize = expected.iter().map(|(_, _, refused)| refused).sum();
    assert_eq!(site.redis.number("counter_total_refusals"), total as u64);
}

#[test]
fn the_alerts_fire_for_a_cap_that_is_nearly_full_and_for_one_that_refuses() {
    let folder = tempfile::tempdir().unwrap();
    let series = |name: &str, cap: &str, values: &str| {
        format!(
            "{{series: 'counter_syncer_cap_{name}{{node=\"n\",cap=\"{cap}\"}}', values: '{values}'}}"
        )
    };
    let input = [
        series("used", "max-tokens", "80x9"),
        series("limit", "max-tokens", "100x9"),
        series("refusals_total", "max-tokens", "5x9"),
        series("used", "max-dirty", "79x9"),
        series("limit", "max-dirty", "100x9"),
        series("refusals_total", "max-dirty", "0+1x9"),
    ];
    let firing = |alert: &str, cap: &str| {
        format!(
            "{{expr: 'count by (cap) (ALERTS{{alertname=\"{alert}\"}})', eval_time: 6m, \
             exp_samples: [{{labels: '{{cap=\"{cap}\"}}', value: 1}}]}}"
        )
    };
    let test = format!(
        "rule_files: ['{}']\ntests: [{{interval: 1m, input_series: [{}], promql_expr_test: [{}, {}]}}]",
        workspace().join("docs/examples/alerts.yml").display(),
        input.join(", "),
        firing("CounterCapNearlyFull", "max-tokens"),
        firing("CounterCapRefusing", "max-dirty"),
    );
    std::fs::write(folder.path().join("test.yml"), test).unwrap();
    let mut promtool = Command::new(workspace().join("target/tools/promtool"));
    let ended = Finished::of(promtool.args(["test", "rules"]).arg(folder.path().join("test.yml")));
    assert_has(ended.exits(0), "SUCCESS");
}

const COLD: Op = Op::Key { column: ColumnState::Cold, expires: None };

fn deltas(run: u64, count: u64) -> Vec<Op<'static>> {
    let delta =
        |sequence| Op::PutDelta(MarkedDelta { id: DeltaId { run, sequence }, amount: 1, mark: 1 });
    [COLD].into_iter().chain((1..=count).map(delta)).collect()
}

fn holds(first: u128, count: u128) -> Vec<Op<'static>> {
    let hold = |token| Op::PutHold(Hold { token, until: 1 << 50 });
    [COLD].into_iter().chain((first..first + count).map(hold)).collect()
}

fn tokens(names: &[[u8; 4]]) -> Vec<Op<'_>> {
    [COLD]
        .into_iter()
        .chain(names.iter().map(|token| Op::PutToken { token, until: 1 << 50 }))
        .collect()
}

#[test]
fn a_restore_obeys_every_cap_and_names_it_in_the_log() {
    let mut redis = Redis::with(
        "counter.max-dirty 2\ncounter.max-holds 1\ncounter.max-models 1\ncounter.max-tokens 100\n\
         counter.max-counter-tokens 50",
    );
    let replica = redis.replica();
    replica.ok("CONFIG SET counter.max-dirty 1 counter.max-tokens 1");
    let names: Vec<[u8; 4]> = (0..200_u32).map(u32::to_be_bytes).collect();
    for (key, ops, refusal) in [
        ("{a:1}:n", deltas(1, 2_048), None),
        ("{a:1}:n", deltas(1, 2_048), None),
        ("{a:1}:n", deltas(2, 1), Some("too many unflushed deltas")),
        ("{b:1}:n", deltas(3, 1), Some("max-models")),
        ("{a:2}:n", deltas(4, 1), None),
        ("{a:3}:n", deltas(5, 1), Some("max-dirty")),
        ("{a:1}:n", holds(0, 2_048), None),
        ("{a:1}:n", holds(2_048, 1), Some("too many holds")),
        ("{a:2}:n", holds(0, 1), Some("max-holds")),
        ("{a:1}:n", tokens(&names), Some("max-tokens")),
        ("{a:1}:n", tokens(&names[..40]), None),
        ("{a:1}:n", tokens(&names[..50]), None),
        ("{a:1}:n", tokens(&names[50..51]), Some("max-counter-tokens")),
    ] {
        // Under another name too, the payload's contents go to the counter that it names.
        let reply = redis.restore("copy", &dump_payload(key, &encode(&ops)));
        match refusal {
            None => assert_eq!(reply, "OK"),
            Some(cause) => {
                assert_has(reply, "Bad data format");
                let log = redis.process.log();
                assert_has(log.lines().rfind(|line| line.contains("<counter>")).unwrap(), cause);
            }
        }
    }
    replica.catch_up_with(&redis);
    redis.ok("SAVE");
    redis.restart();
    for node in [&redis, &replica] {
        let counter = node.counter("{a:1}:n");
        assert_eq!([&counter["pending"], &counter["holds"]], ["2048", "2048"]);
        assert_eq!((node.number("counter_dirty"), node.number("counter_tokens")), (2, 50));
    }
}

#[test]
fn a_counter_that_an_earlier_release_let_grow_past_the_caps_is_saved_and_loaded() {
    let mut aof = redis::pipe();
    for run in 1..=33 {
        aof.cmd("RESTORE").arg((
            likes(1),
            0,
            dump_payload(&likes(1), &encode(&deltas(run, 2_048))),
            "REPLACE",
        ));
    }
    let redis = Redis::start_from("appendonly yes", AOF, &aof.get_packed_pipeline());
    eventually("PONG", || redis.run("PING"));
    redis.ok("DEBUG RELOAD");
    assert_eq!(redis.counter(&likes(1))["pending"], "67584");
}
