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
