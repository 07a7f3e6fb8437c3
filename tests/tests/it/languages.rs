//! The manual's helpers for Python, Node.js, PHP and Ruby, all through one scenario.
//!
//! Runs on: the system's servers.

use std::process::Command;

use counter_tests::harness::*;
use serde_json::{Value, json};

const PREFIX: &str = "shop:";
const HITS: &str = "[models.hits]\ncolumns = ['n']\non_missing_row = 'insert'\n";

/// A program in `target/languages`, such as `old/php`, about to run a file of `tests/languages`.
pub fn interpreter(program: &str, file: &str) -> Command {
    let mut command = Command::new(workspace().join("target/languages").join(program));
    command.arg(workspace().join("tests/languages").join(file));
    command
}

/// An application that uses a helper, with a proxy before each Redis node.
struct Application {
    driver: Dialogue,
    nodes: Vec<Redis>,
    proxies: Vec<Proxy>,
    db: Database,
    config: Config,
}

impl Application {
    fn start(mut driver: Command, topology: &str) -> Self {
        let acl = crate::security::documented_acl(workspace()).replace('~', &format!("~{PREFIX}"));
        let nodes = match topology {
            "cluster" => Cluster::start(3, false, &acl).nodes,
            _ => vec![Redis::with(&acl)],
        };
        let proxies: Vec<Proxy> = nodes.iter().map(|node| Proxy::to(node.port)).collect();
        if topology == "cluster" {
            for (node, proxy) in nodes.iter().zip(&proxies) {
                node.ok(&format!("CONFIG SET cluster-announce-port {}", proxy.port));
            }
            for (node, proxy) in itertools::iproduct!(&nodes, &proxies) {
                until(|| node.run("CLUSTER NODES").contains(&format!(":{}@", proxy.port)));
            }
        }
        let db = Database::start().with_problems(100);
        db.run(
            "UPDATE problems SET like_count = id * 10, view_count = 3; \
             CREATE TABLE hits (page VARCHAR(50), day DATE, n INT, PRIMARY KEY (page, day))",
        );
        let config = Config::new(
            &nodes[0].url(),
            &db.url(),
            &format!("prefix = '{PREFIX}'\n{PROBLEMS}{HITS}"),
        );
        let driver = Dialogue::start(driver.args([topology, &proxies[0].port.to_string(), PREFIX]));
        Self { driver, nodes, proxies, db, config }
    }

    /// A call is the name of a method, its arguments, and its named arguments.
    fn call_all(&mut self, calls: impl IntoIterator<Item = Value>) -> Value {
        self.driver.say(&Value::from_iter(calls).to_string());
        let line = self.driver.hear();
        serde_json::from_str(&line).expect(&line)
    }

    fn call(&mut self, call: Value) -> Value {
        self.call_all([call])[0].take()
    }

    fn page(&mut self, ids: Value) -> Value {
        self.call(json!(["page", ["problems", ids, "like_count"], {}]))
    }

    /// The answer to a call whose next replies are lost, although Redis runs the command.
    fn call_losing_replies(&mut self, call: Value) -> Value {
        self.proxies.iter().for_each(|proxy| proxy.arm("COUNTER.INCR", Fault::LoseReply, 3));
        let answer = self.call(call);
        assert!(self.proxies.iter().map(Proxy::hits).sum::<usize>() >= 3, "{answer}");
        self.proxies.iter().for_each(Proxy::resume);
        answer
    }

    fn sum_of(&self, field: &str) -> u64 {
        self.nodes.iter().map(|node| node.number(field)).sum()
    }
}

fn like(id: impl Into<Value>, by: i64) -> Value {
    json!(["incr", ["problems", id.into(), "like_count", by], {}])
}

fn view_within(id: u64, by: i64, bounds: Value) -> Value {
    json!(["incr_within", ["problems", id, "view_count", by], bounds])
}

#[track_caller]
fn assert_error(answer: Value, part: &str) {
    let text = answer.as_str().unwrap_or_else(|| panic!("{answer} is no error"));
    assert_has(text, part);
}

fn scenario(mut app: Application) {
    // With no syncer, increments are counted, and a page comes back empty.
    assert_eq!(app.call(like(1, 1)), Value::Null);
    assert_eq!(app.page(json!([1, 2])), json!([null, null]));
    assert_eq!(app.page(json!([])), json!([]));
    assert_eq!(app.call_all((21..=40).map(|id| like(id, 1))), json!(vec![Value::Null; 20]));
    assert_eq!(app.sum_of("counter_dirty"), 21);

    // A bounded increment waits until its counter is loaded.
    let loads = app.sum_of("counter_total_loads");
    app.driver.say(&json!([view_within(3, -2, json!({"min": 0}))]).to_string());
    until(|| app.sum_of("counter_total_loads") > loads);
    let syncer = app.config.start();
    assert_eq!(app.driver.hear(), "[true]");
    assert_eq!(app.call(view_within(3, -2, json!({"min": 0}))), json!(false));
    assert_eq!(app.call(view_within(3, 5, json!({"min": 0, "max": 5}))), json!(false));
    assert_error(app.call(view_within(999, -1, json!({"min": 0}))), "NOROW");

    // The first reading of a cold page has its values. A busy machine may take several tries.
    until(|| {
        for (node, id) in itertools::iproduct!(&app.nodes, [1, 50, 51, 52, 999]) {
            node.run(&format!("COUNTER.INVALIDATE {PREFIX}{}", likes(id)));
        }
        app.page(json!([50, 999, 1, 51, 52, 50])) == json!([500, null, 11, 510, 520, 500])
    });
    assert_eq!(app.call(like(50, -500)), json!(0));
    assert_eq!(app.page(json!([50])), json!([0]));

    // An error is an error, and is never taken for the nil of a cold counter.
    assert_error(
        app.call(json!(["incr", ["problems", 1, "like count", 1], {}])),
        "invalid counter key",
    );
    assert_error(app.call(like("1}:view_count", 1)), "invalid counter key");
    assert_eq!(app.call(like(60, 1)), Value::Null);
    for id in [json!(null), json!([1, null])] {
        assert_error(app.call(like(id, 1)), "error: ");
    }
    let key = json!(["key", ["pages", ["a,b"], "n"], {}]);
    assert_eq!(app.call(key), json!(format!("{PREFIX}{{pages:a,b}}:n")));

    let twice = json!(["incr", ["problems", 51, "like_count", 1], {"token": "request-7"}]);
    assert_eq!(app.call_all([twice.clone(), twice]), json!([511, 511]));
    app.call(json!(["incr", ["hits", ["/é,b\\", "2026-12-20"], "n", 4], {}]));

    // Each command went straight to its node, and none could have blocked a shared connection.
    for node in &app.nodes {
        let stats = node.run("INFO commandstats").to_lowercase();
        assert!(!stats.contains("counter.get") && !stats.contains("counter.mget"), "{stats}");
        let counted = stats.lines().find(|line| line.contains("counter.incr")).unwrap();
        assert_has(counted, "rejected_calls=0");
    }

    assert_eq!(app.call_losing_replies(like(52, 1)), json!(521));
    assert_eq!(app.call_losing_replies(view_within(3, -1, json!({"min": 0}))), json!(true));

    // Every connection is cut, and new ones are refused for a moment, as when a server restarts.
    app.proxies.iter().for_each(|proxy| proxy.refuse(true));
    app.driver.say(&json!([like(52, 1)]).to_string());
    std::thread::sleep(std::time::Duration::from_millis(300));
    app.proxies.iter().for_each(|proxy| proxy.refuse(false));
    assert_eq!(app.driver.hear(), "[522]");

    // A reply is lost, and an outage then outlasts the token. The helper gives up, and nothing that
    // the library has queued counts a second time afterwards.
    app.nodes.iter().for_each(|node| node.ok("CONFIG SET counter.token-window-ms 3000"));
    app.proxies.iter().for_each(|proxy| proxy.arm("COUNTER.INCR", Fault::LoseReply, usize::MAX));
    app.driver.say(&json!([like(52, 1)]).to_string());
    eventually("523", || app.db.likes(52));
    app.proxies.iter().for_each(|proxy| proxy.refuse(true));
    assert_has(app.driver.hear(), "error: ");
    app.proxies.iter().for_each(|proxy| proxy.refuse(false));
    eventually(json!([523]), || app.page(json!([52])));

    drop(syncer);
    app.config.drain();
    let changed = "SELECT id, like_count, view_count FROM problems \
                   WHERE (like_count <> id * 10 OR view_count <> 3) AND id NOT BETWEEN 21 AND 40 ORDER BY id";
    assert_eq!(app.db.run(changed), "1 11 3; 3 30 0; 50 0 3; 51 511 3; 52 523 3; 60 601 3");
    let twenty =
        "SELECT COUNT(*) FROM problems WHERE like_count = id * 10 + 1 AND id BETWEEN 21 AND 40";
    assert_eq!(app.db.run(twenty), "20");
    assert_eq!(app.db.run("SELECT * FROM hits"), "/é,b\\ 2026-12-20 4");
    assert_eq!(app.db.rejects(), "");
}

macro_rules! scenarios {
    ($($test:ident: $program:literal $file:literal $library:expr, $topologies:expr;)*) => {$(
        #[test]
        #[ignore = "needs make languages"]
        fn $test() {
            for topology in $topologies {
                eprintln!("on {topology}");
                let mut driver = interpreter($program, $file);
                driver.args::<Option<&str>, _>($library);
                scenario(Application::start(driver, topology));
            }
        }
    )*};
}

const BOTH: [&str; 2] = ["one", "cluster"];

scenarios! {
    python_old: "old/python" "driver.py" None, BOTH;
    python_new: "new/python" "driver.py" None, BOTH;
    ioredis_old: "old/node" "driver.cjs" Some("ioredis"), BOTH;
    ioredis_new: "new/node" "driver.cjs" Some("ioredis"), BOTH;
    node_redis_old: "old/node" "driver.cjs" Some("redis"), BOTH;
    node_redis_new: "new/node" "driver.cjs" Some("redis"), BOTH;
    php_old: "old/php" "driver.php" None, BOTH;
    php_new: "new/php" "driver.php" None, BOTH;
    // Before version 5, redis-rb cannot send a pipeline to several nodes.
    ruby_old: "old/ruby" "driver.rb" None, ["one"];
    ruby_new: "new/ruby" "driver.rb" None, BOTH;
}

#[test]
#[ignore = "needs make languages"]
fn the_recipe_keeps_each_orm_from_overwriting_a_counter() {
    let orms = [
        ("ruby", "rails.rb", "class Post < ApplicationRecord; end"),
        ("python", "django_site.py", ""),
        ("php", "laravel.php", "class Post extends Model {}"),
    ];
    for (language, file, plain) in orms {
        let guarded = crate::recipes::only_block(language);
        // Django's model needs its fields, so there only the method is left out.
        let plain = guarded.split_once("    def save").map_or(plain, |(fields, _)| fields);
        let likes_after_saving = |model: &str| {
            let mut kitchen = crate::recipes::Kitchen::start("");
            let (port, database) = (kitchen.site.db.port.to_string(), &kitchen.site.db.database);
            let mut command = interpreter(&format!("old/{language}"), file);
            let mut orm = Dialogue::start(command.args([&port, database, model]));
            assert_eq!(orm.hear(), "loaded");
            kitchen.run("redis> COUNTER.INCR {posts:1}:likes 100");
            kitchen.run("$ counter-syncer drain");
            orm.say("");
            assert_eq!(orm.hear(), "saved");
            kitchen
                .run("sql> SELECT likes FROM posts WHERE title = 'Edited'")
                .parse::<i64>()
                .unwrap()
        };
        assert!(
            likes_after_saving(plain) < 100,
            "{file} overwrites nothing even without the recipe"
        );
        assert_eq!(likes_after_saving(&guarded), 141, "{file}");
    }
}
