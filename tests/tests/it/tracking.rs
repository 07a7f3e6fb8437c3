//! Client-side caching: a client that tracks keys never keeps an old value.
//!
//! Runs on: Redis.

use counter_tests::harness::*;

/// A RESP3 connection that caches as a library would: it keeps a reply until an invalidation.
struct Caching {
    stream: std::io::BufReader<std::net::TcpStream>,
    cached: Option<String>,
}

impl Caching {
    fn open(redis: &Redis, options: &str) -> Self {
        let stream = std::net::TcpStream::connect(("127.0.0.1", redis.port)).unwrap();
        let mut client = Self { stream: std::io::BufReader::new(stream), cached: None };
        client.send(&format!("HELLO 3\r\nCLIENT TRACKING ON {options}"));
        while client.line() != "+OK" {}
        client
    }

    fn send(&mut self, line: &str) {
        std::io::Write::write_all(self.stream.get_mut(), format!("{line}\r\n").as_bytes()).unwrap();
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        std::io::BufRead::read_line(&mut self.stream, &mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Takes in all that Redis has sent so far, and returns the values among it.
    fn catch_up(&mut self) -> String {
        self.send("PING");
        let mut values = Vec::new();
        loop {
            match self.line() {
                line if line == "+PONG" => return values.join(" "),
                line if line == "invalidate" => self.cached = None,
                line if line.starts_with([':', '_']) => {
                    self.cached = Some(line.clone());
                    values.push(line);
                }
                _ => {}
            }
        }
    }
}

#[test]
fn a_cold_get_is_invalidated_after_its_reply() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    for (id, options) in [(1, ""), (2, "NOLOOP")] {
        let mut clients = [(); 2].map(|()| Caching::open(&redis, options));
        redis.run(&format!("COUNTER.PEEK {}", likes(id)));
        let (lease, _) = redis.lease("COUNTER.LOAD MODEL problems");
        clients.iter_mut().for_each(|client| client.send(&format!("COUNTER.GET {}", likes(id))));
        eventually("2", || redis.info("blocked_clients"));
        redis.incr(&likes(id), 1);
        redis.run(&format!("COUNTER.FILL {} {lease} 41", likes(id)));
        eventually("0", || redis.info("blocked_clients"));
        redis.incr(&likes(id), 1);
        for mut client in clients {
            assert_eq!((client.catch_up(), client.cached), (":42".into(), None), "{options}");
        }
    }
}

#[test]
fn a_cold_page_does_not_wait_and_is_invalidated_by_its_load_or_the_lack_of_one() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    for (id, answer) in [(1, format!("FILL {} LEASE 41", likes(1))), (2, "NACK LEASE".into())] {
        let mut client = Caching::open(&redis, "");
        redis.run("COUNTER.LOAD MODEL problems");
        client.send(&format!("COUNTER.MGET {0} {0}", likes(id)));
        assert_eq!(client.catch_up(), "_ _");
        redis.run(&format!("COUNTER.{}", answer.replace("LEASE", &redis.lease("COUNTER.LOAD").0)));
        assert_eq!((client.catch_up(), client.cached), (String::new(), None), "{answer}");
    }
}

#[test]
fn a_subscribed_client_gets_each_reply_in_its_turn_and_watch_goes_on_working() {
    // Valkey cannot block such a client. Redis can, and the short waits then run out.
    let redis = Redis::with("counter.load-timeout-ms 50");
    redis.run("COUNTER.SEED {a:warm}:n 7");
    let mut client = Caching::open(&redis, "");
    client.send("SUBSCRIBE news");
    while client.line() != ":1" {}
    for line in ["GET {a:1}:n", "MGET {a:1}:n", "DRAIN BLOCK 50", "LOAD MODEL b BLOCK 50"] {
        redis.run("COUNTER.LOAD MODEL a LEASE 1");
        client.send(&format!("COUNTER.{line}\r\nCOUNTER.GET {{a:warm}}:n"));
        assert_eq!(client.catch_up(), "_ :7", "{line}");
    }
    let mut watcher = redis.connect();
    watcher.run("WATCH {a:1}:n");
    redis.incr("{a:1}:n", 1);
    assert_eq!(watcher.run_all(["MULTI", "PING", "EXEC"].map(String::from))[2], "nil");
}

#[test]
fn a_hold_that_lapses_inside_another_command_is_announced_as_by_the_cron() {
    let redis = Redis::with("hz 1\nnotify-keyspace-events Ed");
    let mut listener = redis.connect();
    let mut events = listener.0.as_pubsub();
    events.subscribe("__keyevent@0__:counter.release").unwrap();
    let lines = [
        "ACK LEASE KEY 5",
        "FILL KEY LEASE 5",
        "INCR KEY 1 ID first",
        "INCR KEY 1 MAX 0",
        "SET KEY 1 ID first",
        "SEED KEY 1",
    ];
    for (id, line) in lines.into_iter().enumerate() {
        let key = likes(id);
        redis.run(&format!("COUNTER.SEED {key} 4"));
        redis.run(&format!("COUNTER.INCR {key} 1 ID first"));
        let (lease, _) = redis.lease("COUNTER.DRAIN");
        // The hold lapses while Redis sleeps. In one pipeline, the cron cannot end the hold first.
        let line = format!("COUNTER.{}", line.replace("KEY", &key).replace("LEASE", &lease));
        let (hold, watch) = (format!("COUNTER.HOLD {key} 20"), format!("WATCH {key}"));
        let steps = [&hold, &watch, "DEBUG SLEEP 0.03", &line, "MULTI", "PING", "EXEC"];
        assert_eq!(redis.connect().run_all(steps.map(String::from))[6], "nil", "{line}");
        assert_eq!(events.get_message().unwrap().get_payload::<String>().unwrap(), key);
    }
}

#[test]
fn a_restore_under_another_name_invalidates_the_counter_that_gets_its_deltas() {
    let (source, redis) = (Redis::start(), Redis::start());
    source.incr(&likes(1), 5);
    redis.run(&format!("COUNTER.SEED {} 4", likes(1)));
    let mut client = Caching::open(&redis, "");
    client.send(&format!("COUNTER.GET {}", likes(1)));
    assert_eq!(client.catch_up(), ":4");
    assert_eq!(redis.restore("copy", &source.dump(&likes(1))), "OK");
    assert_eq!((client.catch_up(), client.cached), (String::new(), None));
}
