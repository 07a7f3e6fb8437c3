//! This module has the checks that `counter-syncer check` runs on each Redis primary.

use std::collections::HashMap;

use redis::{Value, cmd};

use super::Report;
use crate::daemon::Syncer;
use crate::error::{Error, Result};
use crate::redis::{CapLevel, Shard, parsed};

const RULES: &str = "add +config|get to the rules of the syncer's user, on every node";
const LOAD_MODULE: &str = "add `loadmodule /path/to/libcounter.so` to redis.conf, and restart. A \
    restart loses what Redis has not saved, so follow \"Restarting Redis\" in docs/operating.md";

async fn module_version(node: &Shard) -> Result<String> {
    let mut hello: HashMap<String, Value> = parsed(node.call(&cmd("HELLO")).await?)?;
    let modules: Vec<HashMap<String, Value>> = parsed(hello.remove("modules").unwrap_or_default())?;
    let mut ours = modules
        .into_iter()
        .find(|module| module.get("name") == Some(&Value::BulkString(b"counter".into())));
    let version = ours.as_mut().and_then(|module| module.remove("ver"));
    let version: u32 =
        parsed(version.ok_or_else(|| Error::Config("the counter module is not loaded".into()))?)?;
    let server: String = parsed(hello.remove("version").unwrap_or_default())?;
    Ok(format!(
        "version {server}, counter module {}.{}.{}",
        version / 10_000,
        version / 100 % 100,
        version % 100
    ))
}

/// Checks that the Redis node is a primary, and that its ACL lets the syncer's user run every
/// command that the syncer needs. Each command is sent with invalid arguments, so it changes
/// nothing. Redis checks the ACL first, so an error about the arguments shows that the command is
/// allowed.
async fn permissions(syncer: &Syncer, node: &Shard) -> Result<String> {
    if !node.backlog(None).await?.primary {
        return Err(Error::Config("this is a replica, and only a primary can be drained".into()));
    }
    let mut commands =
        vec![("DRAIN", 1), ("LOAD", 1), ("ACK", 3), ("NACK", 1), ("FILL", 3), ("INVALIDATE", 1)];
    if syncer.config.models.iter().any(|model| model.deadline.is_some()) {
        commands.extend([("DUE", 3), ("SWEPT", 3), ("DEADLINE", 3)]);
    }
    for (name, arguments) in commands {
        let key = format!("{}{{check:0}}", node.prefix);
        match node.call(cmd(&format!("COUNTER.{name}")).arg(vec![key; arguments])).await {
            Err(counter_client::Error::Refused { code, .. })
                if ["ERR", "MOVED", "ASK"].contains(&code.as_str()) => {}
            other => _ = other?,
        }
    }
    Ok("a primary, and every syncer command is allowed".into())
}

pub async fn check(syncer: &Syncer, node: &Shard, report: &mut Report) {
    let subject = format!("redis {}", node.address);
    let version = module_version(node).await;
    let has_module = version.is_ok();
    report.outcome(&subject, version, LOAD_MODULE);
    if has_module {
        report.outcome(
            &subject,
            permissions(syncer, node).await,
            "point the URL at a writable primary, and give the syncer a user of its own with the ACL \
             rules in docs/operating.md",
        );
    }
    // The report warns about each of the module's limits (`caps`) that is nearly reached, or that
    // has made the module refuse a command. An error in reading them is ignored, because the checks
    // above have already reported a node that is down.
    let caps = node.backlog(None).await.map(|backlog| backlog.caps).unwrap_or_default();
    for warning in caps.iter().filter_map(CapLevel::warning) {
        let fix =
            "docs/configuration.md says what fills each cap, and what raising it costs in memory";
        report.warn(&subject, warning, fix);
    }
    let mut get = cmd("CONFIG");
    get.arg(("GET", "append*", "aof-use-rdb-preamble", "maxmemory*"));
    get.arg(("cluster-enabled", "cluster-allow-replica-migration"));
    let settings = node.call(&get).await.map_err(Error::from);
    let settings: HashMap<String, String> = match settings.and_then(parsed) {
        Ok(settings) => settings,
        Err(error) => {
            return report.warn(&subject, format!("its settings were not checked: {error}"), RULES);
        }
    };
    let is = |name: &str, value: &str| {
        settings.get(name).is_some_and(|actual| actual.starts_with(value))
    };
    let has_deadlines = syncer.config.models.iter().any(|model| model.deadline.is_some());
    let key = format!("{}{{check:0}}:n", node.prefix);
    let replay = node.call(cmd("ACL").arg(("DRYRUN", "default", "COUNTER.APPLY", key, "x"))).await;
    let risks = [
        (
            is("appendonly", "yes") && matches!(replay, Ok(Value::BulkString(_))),
            "the default user replays the AOF but may not run COUNTER.APPLY: a restart \
             would skip increments",
            "first give every client, replica and sentinel that logs in as default a user of its own. \
             Only then turn it off, with all permissions: user default off ~* &* +@all",
        ),
        (
            is("appendonly", "no"),
            "appendonly is no: a crash loses the deltas that are not flushed yet",
            "run CONFIG SET appendonly yes on every node, and wait until INFO persistence shows that \
             the rewrite has ended. Only then put it in redis.conf, or a restart empties Redis",
        ),
        (
            is("appendonly", "yes") && is("appendfsync", "no"),
            "appendfsync is no: a power cut loses what the kernel had not written",
            "run CONFIG SET appendfsync everysec on every node, and put it in redis.conf",
        ),
        (
            is("aof-use-rdb-preamble", "no"),
            "aof-use-rdb-preamble is no: a rewrite leaves out the deltas of deleted or \
             evicted keys",
            "run CONFIG SET aof-use-rdb-preamble yes on every node, and put it in redis.conf",
        ),
        (
            is("cluster-enabled", "yes") && is("cluster-allow-replica-migration", "yes"),
            "cluster-allow-replica-migration is yes: a primary that gives away its last \
             slot is wiped, with the deltas of deleted or evicted keys",
            "run CONFIG SET cluster-allow-replica-migration no on every node, and put it in \
             redis.conf. Spare replicas then no longer move to a primary that has none",
        ),
        (
            has_deadlines && is("maxmemory-policy", "allkeys") && !is("maxmemory", "0"),
            "maxmemory-policy is allkeys-*: deadlines can be evicted",
            "set maxmemory-policy volatile-lru, but only if your other keys have TTLs, or a full Redis \
             would refuse writes. Otherwise give the counters a Redis of their own",
        ),
    ];
    for (_, message, fix) in risks.into_iter().filter(|(applies, ..)| *applies) {
        report.warn(&subject, message, fix);
    }
}
