//! Passwords, ACL users, TLS and least grants.
//!
//! Runs on: Redis, MySQL.

use counter_client::{Client, Error};
use counter_tests::harness::*;

#[test]
fn documented_acl_rules_run_the_job_and_keep_applications_from_draining() {
    let cluster = Cluster::start(2, false, &documented_acl(workspace()));
    let db = Database::start().with_problems(1);
    let url = |user: &str| cluster.url().replace("//", &format!("//{user}:{user}-password@"));
    let config = Config::new(&url("syncer"), &db.url(), PROBLEMS);
    assert!(!config.cli("check").exits(0).contains("not checked"));
    let _syncer = config.start();
    let client = block_on(Client::connect(&url("app"))).unwrap();
    block_on(client.count(&likes_key(1), 5)).unwrap();
    eventually("5", || db.likes(1));
    config.cli("verify --repair").exits(0);

    let mut app = Connection::open(&url("app")).unwrap();
    // Client libraries send these by themselves. A refused MULTI would let its commands run.
    for line in ["PING", "CLIENT SETNAME a", "INFO", "COMMAND", "CLUSTER SLOTS", "MULTI", "EXEC"] {
        assert!(!app.run(line).starts_with("NOPERM"), "{line}");
    }
    for line in [
        "CLIENT PAUSE 1",
        "RESTORE {a:1}:b 0 x",
        "COUNTER.DRAIN",
        "COUNTER.ACK 1 {a:1}:b 1",
        "COUNTER.NACK 1",
        "COUNTER.LOAD",
        "COUNTER.FILL {a:1}:b 1 1",
    ] {
        assert!(app.run(line).starts_with("NOPERM"), "{line}");
    }
    assert_has(Config::new(&url("app"), &db.url(), PROBLEMS).cli("check").exits(1), "NOPERM");
}

#[test]
fn acl_categories_exist_where_the_server_has_them() {
    let redis = Redis::start();
    let has_categories = !redis.info("redis_version").starts_with("7.0");
    assert_eq!(redis.run("ACL CAT dangerous").contains("counter.drain"), has_categories);
    assert_eq!(redis.run("ACL CAT counter").contains("counter.incr"), has_categories);
    assert_eq!(redis.run("ACL CAT counter-sync").contains("counter.ack"), has_categories);
    assert!(!redis.run("ACL CAT counter").contains("counter.ack"));
    redis.ok("ACL SETUSER reader on nopass ~* +@all -@write");
    for line in
        ["DRAIN", "LOAD", "ACK 1 k 1", "NACK 1", "FILL k 1 1", "DUE k 0 1", "SWEPT k 1 1", "INCR k"]
    {
        let allowed = redis.run(&format!("ACL DRYRUN reader COUNTER.{line}")) == "OK";
        assert_eq!(allowed, !has_categories, "{line}");
    }
}

#[test]
fn tls_to_both_servers_verifies_their_certificates() {
    let (ours, foreign) = (Certificates::create(), Certificates::create());
    let Certificates { ca, cert, key: private, .. } = &ours;
    let port = free_port();
    // The system's server: the others are built without TLS.
    let _redis = Redis::launch(
        "redis-server",
        free_port(),
        &format!(
            "tls-port {port}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {private}"
        ),
    );
    let db = Database::private(&[
        &format!("--ssl-ca={ca}"),
        &format!("--ssl-cert={cert}"),
        &format!("--ssl-key={private}"),
    ])
    .with_problems(1);
    db.run("CREATE USER secure@'%' REQUIRE X509; GRANT ALL ON site.* TO secure@'%'");
    let parameters = |ca: &str| format!("?ssl-ca={ca}&ssl-cert={cert}&ssl-key={private}");
    let redis_url = |ca: &str| format!("rediss://127.0.0.1:{port}{}", parameters(ca));
    let mysql_url = |ca: &str| db.url().replace("root", "secure") + &parameters(ca);

    let client = block_on(Client::connect(&redis_url(ca))).unwrap();
    block_on(client.count(&likes_key(1), 5)).unwrap();
    for (redis_ca, mysql_ca) in [(&foreign.ca, ca), (ca, &foreign.ca)] {
        assert_has(
            Config::new(&redis_url(redis_ca), &mysql_url(mysql_ca), PROBLEMS).cli("drain").exits(3),
            "certificate",
        );
    }
    // With our authority among the system's roots. `ssl-ca` replaces those, for its server alone.
    let by_roots = |redis_url: &str, mysql_url: &str| {
        let config = Config::new(redis_url, mysql_url, PROBLEMS);
        Finished::of(config.command("drain").env("SSL_CERT_FILE", ca))
    };
    let without_ca = |url: String| url.replace(&format!("ssl-ca={ca}&"), "");
    for mode in ["verify_ca", "verify_identity"] {
        let foreign_ca = format!("{}&ssl-mode={mode}", mysql_url(&foreign.ca));
        assert_has(by_roots(&redis_url(ca), &foreign_ca).exits(3), "certificate");
        by_roots(&redis_url(ca), &format!("{}&ssl-mode={mode}", without_ca(mysql_url(ca))))
            .exits(0);
    }
    assert_has(by_roots(&redis_url(&foreign.ca), &mysql_url(ca)).exits(3), "certificate");
    by_roots(&without_ca(redis_url(ca)), &mysql_url(ca)).exits(0);
    assert_eq!(db.likes(1), "5");
}

#[test]
fn a_certificate_that_does_not_name_the_host_is_explained() {
    let ours = Certificates::create();
    let Certificates { ca, cert, key, .. } = &ours;
    // Oracle MySQL makes a certificate of its own. Ours names 127.0.0.1, and not localhost.
    let given =
        [format!("--ssl-ca={ca}"), format!("--ssl-cert={cert}"), format!("--ssl-key={key}")];
    let is_mariadb = Database::program().starts_with("MariaDB");
    let args: Vec<&str> = given.iter().map(String::as_str).filter(|_| is_mariadb).collect();
    let site = Site::on(Database::private(&args).with_problems(1));
    let ca = if is_mariadb { ca.into() } else { site.db.path("ca.pem") };
    let url =
        format!("{}?ssl-ca={}", site.db.url().replace("127.0.0.1", "localhost"), ca.display());
    let config = Config::new(&site.redis.url(), &url, PROBLEMS);
    for printed in [config.cli("check").exits(1), config.cli("run").exits(3)] {
        assert_has(&printed, "certificate was not accepted");
        assert!(
            printed.contains("ssl-mode=verify_ca") && !printed.contains("server runs"),
            "{printed}"
        );
    }
    Config::new(&site.redis.url(), &format!("{url}&ssl-mode=verify_ca"), PROBLEMS).drain();
}

#[test]
fn passwords_with_special_characters_work_and_are_never_printed() {
    let password = "p@ss:w/rd?#&=%zz$é";
    let redis = Redis::start();
    redis.ok(&format!("ACL SETUSER app on >{password} >50%41 ~* +@all"));
    let db = Database::private(&[]).with_problems(1);
    db.run(&format!(
        "CREATE USER app@'%' IDENTIFIED BY '{password}'; GRANT ALL ON site.* TO app@'%'"
    ));
    let config = |redis_password: &str, mysql_password: &str| {
        let redis = redis.url().replace("//", &format!("//app:{redis_password}@"));
        Config::new(&redis, &db.url().replace("root", &format!("app:{mysql_password}")), PROBLEMS)
    };
    config(password, password).drain();
    Finished::of(config("${R}", "${M}").command("drain").env("R", "50%41").env("M", password))
        .exits(0);

    for wrong in [config("hunter2", password), config(password, "hunter2")] {
        for (line, code) in
            [("run --log-level debug", 3), ("drain", 3), ("check", 1), ("status --json", 3)]
        {
            let printed = wrong.cli(line).exits(code);
            assert!(
                printed.contains("password")
                    && !printed.contains("hunter2")
                    && !printed.contains("w/rd"),
                "{printed}"
            );
        }
    }
    let refused = block_on(Client::connect(&redis.url().replace("//", "//app:hunter2@")));
    assert!(matches!(refused, Err(Error::Refused { code, .. }) if code == "NOAUTH"));
    assert!(
        !Finished::of(syncer_command().arg("--help").env("COUNTER_MYSQL", "mysql://a:hunter2@h/d"))
            .exits(0)
            .contains("hunter2")
    );
}

#[test]
fn printed_schema_and_grants_are_enough() {
    let site = Site::private();
    site.db.run("CREATE USER app@'%'; GRANT SELECT ON problems TO app@'%'");
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), PROBLEMS);
    let findings = config.cli("check").exits(1);
    assert_has(&findings, "unable to create");
    assert_has(&findings, "command denied");
    assert_has(config.cli("run").exits(3), "`counter-syncer schema` prints the grants");

    site.db.run(&config.cli("schema").exits(0));
    config.cli("check").exits(0);
    site.like(1, 5);
    site.like(999, 1);
    config.drain();
    config.cli("rejects retry").exits(1);
    config.cli("rejects discard --all").exits(0);
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn key_patterns_bind_the_syncers_commands() {
    let rules = documented_acl(workspace()).replace("~{*}*", "~staging:{*}*");
    let site = Site::with(&rules);
    let url = site.redis.url().replace("//", "//syncer:syncer-password@");
    site.like(1, 5);
    site.redis.incr(&format!("staging:{}", likes(2)), 7);
    site.read(3);
    for line in ["run", "drain", "bind problems"] {
        assert_has(Config::new(&url, &site.db.url(), PROBLEMS).cli(line).exits(3), "NOPERM");
    }
    assert!(!site.redis.run("COUNTER.BACKLOG").contains("database"));

    let mut staging = Connection::open(&url).unwrap();
    let (lease, _) = site.redis.lease("COUNTER.DRAIN MODEL problems");
    for line in [
        "DRAIN MODEL problems",
        "LOAD MODEL problems",
        "LOAD MODELS problems",
        "DRAIN BIND MOVED MODEL problems DATABASE 1 COLUMNS like_count",
        "BACKLOG MODEL problems DIRTY 0",
        &format!("ACK {lease} {} 5", likes(1)),
        &format!("ACK {lease} PACKED \0\0\0\0U12345678"),
        &format!("NACK {lease} DELAY 60000"),
    ] {
        assert_has(staging.run(&format!("COUNTER.{line}")), "NOPERM the ACL key patterns");
    }
    site.redis.run(&format!("COUNTER.NACK {lease} WHY locked"));
    assert!(!staging.run("COUNTER.BACKLOG STUCK 9").contains(&likes(1)));
    assert_eq!(staging.run("COUNTER.LOAD"), "nil");
    assert_eq!(staging.run("COUNTER.DRAIN LEASE 1").matches("{problems").count(), 1);

    Config::new(&url, &site.db.url(), &format!("prefix = 'staging:'\n{PROBLEMS}")).drain();
    assert_eq!((site.db.likes(1), site.db.likes(2)), ("0".into(), "7".into()));
}

#[test]
fn a_pattern_for_one_column_leaves_the_others_in_redis() {
    let site =
        Site::with(&documented_acl(workspace()).replace("~{*}*", "~{problems:*}:like_count"));
    site.redis.incr("{problems:1}:view_count", 3);
    site.like(1, 5);
    let url = site.redis.url().replace("//", "//syncer:syncer-password@");
    let _syncer = Config::new(&url, &site.db.url(), PROBLEMS).start();
    eventually("5 0", || site.db.run("SELECT like_count, view_count FROM problems WHERE id = 1"));
    assert_has(site.redis.run("COUNTER.BACKLOG STUCK 9"), "ACL key patterns");
}
