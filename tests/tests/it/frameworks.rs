//! Counters in the models of Django and Rails, each in a small application.
//!
//! Runs on: the system's servers, PostgreSQL.

use counter_tests::harness::*;

fn blog(program: &str, file: &str) {
    let mut site = Site::sample();
    let syncer = site.serve(&format!("interval = '1h'\n{POSTS}"));
    let proxy = Proxy::to(site.redis.port);
    let url = proxy.redis_url();
    let app = &mut Dialogue::start(interpreter(program).args([file, &site.db.url(), &url]));
    let get = |app: &mut Dialogue, path: &str| {
        app.say(path);
        app.hear()
    };
    let pending = |site: &Site| site.redis.counter("{posts:1}:likes")["pending"].clone();
    assert_eq!(site.redis.run("COUNTER.GET {posts:1}:likes"), "41");

    // Each of these pages shows what Redis had before the transaction ended.
    assert_eq!([get(app, "/like/1/rollback"), get(app, "/like/1/savepoint")], ["41", "41"]);
    assert_eq!(pending(&site), "0");
    assert_eq!(get(app, "/like/1/commit"), "41");
    assert_eq!(pending(&site), "1");
    assert_eq!(get(app, "/like/1/at_once"), "liked");

    // Only the likes of post 1 are loaded. The other values are the rows' own.
    // It is one round trip, as the last counter is asked for before any reply has come.
    proxy.arm("{posts:3}:views", Fault::Watch, usize::MAX);
    site.redis.process.freeze();
    app.say("/index");
    proxy.await_hit();
    site.redis.process.thaw();
    assert_eq!((app.hear(), proxy.hits()), ("43 0; 5 0; 40 0".into(), 1));

    // The record has a live value, and the column changes before it is saved.
    assert_eq!(get(app, "/load/1"), "loaded");
    site.redis.incr("{posts:1}:likes", 100);
    site.config(POSTS).drain();
    assert_eq!([get(app, "/save/1"), get(app, "/create/4")], ["saved", "created"]);
    let rows = site.db.run("SELECT title, likes FROM posts WHERE id IN (1, 4) ORDER BY id");
    assert_eq!(rows, "Edited 143; New 9");

    drop(syncer);
    site.redis.process.kill();
    assert_eq!(get(app, "/like/2/at_once"), "liked");
    assert_eq!(get(app, "/index"), "143 0; 5 0; 40 0; 9 0");

    assert_eq!([get(app, "/fake"), get(app, "/like/4/commit")], ["faked", "0"]);
    assert_eq!(get(app, "/index"), "143 0; 5 0; 40 0; 1 0");
}

#[test]
#[ignore = "needs make languages"]
fn django() {
    blog("old/python", "blog.py");
}

#[test]
#[ignore = "needs make languages"]
fn rails() {
    blog("old/ruby", "blog.rb");
}
