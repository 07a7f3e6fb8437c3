//! The config file, as people really save and mistype it. `schema` reads it and needs no server.
//!
//! Runs on: the system's servers.

use counter_tests::harness::*;

const GOOD: &str = r#"# Zähler
mysql = "mysql://app:hunter2@127.0.0.1/site"

[models.problems]
columns = ["like_count"]
table = "größe"
"#;

#[test]
fn bom_crlf_and_utf16_read_the_same() {
    let expected = Config::of_bytes(GOOD.as_bytes()).cli("schema").exits(0);
    assert_has(&expected, "ON `größe` TO `app`@`%`");
    let windows = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(GOOD, u16::to_le_bytes),
    ] {
        assert_eq!(Config::of_bytes(&bytes).cli("schema").exits(0), expected);
    }
    let latin1: Vec<u8> = GOOD.chars().map(|c| c as u8).collect();
    assert_has(Config::of_bytes(&latin1).cli("schema").exits(2), "line 1 is not valid UTF-8");
}

#[test]
fn mistakes_name_their_line_and_the_nearest_valid_name_but_no_secret() {
    for (from, to, line, hint) in [
        ("columns", "colums", 5, "did you mean `columns`?"),
        ("\n\n", "\nintervall = '1s'\n", 3, "did you mean `interval`?"),
        ("table = \"größe\"", "on_missing_row = 'inserts'", 6, "did you mean `insert`?"),
        (
            "hunter2",
            "${DB_PASWORD}",
            2,
            "DB_PASWORD is not set, or is not UTF-8; did you mean DB_PASSWORD?",
        ),
        ("hunter2", "hunter2${", 2, "must start a variable"),
        ("hunter2", "hunter2\\q", 2, "'single quotes'"),
        ("/site\"", "/site", 2, "string"),
        ("/site", "", 2, "names no database"),
        ("/site", "/site?sslmode=required", 2, "the only parameters are ssl-mode"),
        ("\n\n", "\nworkers = 'hunter2'\n", 3, "wrong type"),
        ("\n\n", "\nworkers = 0\n", 3, "from 1 to 64"),
        ("\n\n", "\ninterval = 'soon'\n", 3, "not a duration"),
        ("\n\n", "\nschedule = '0 0 0 30 2 *'\n", 3, "never comes due"),
        ("\n\n", "\ninterval = '1s'\nschedule = '* * * * *'\n", 4, "not both"),
        ("\"like_count\"", "\"like-count\"", 5, "must be 1 to 64 of"),
        ("\"like_count\"", "\u{201c}like_count\u{201d}", 5, "typographic quotes"),
        ("table = \"größe\"", "workers = 2", 6, "belongs at the top of the file"),
        ("\n\n", "\nmetrics = 65536\n", 3, "is not a port"),
        ("größe", "", 6, "this name is empty"),
        ("columns = [\"like_count\"]", "", 4, "needs `columns`"),
    ] {
        let config = Config::of_bytes(GOOD.replace(from, to).as_bytes());
        let message = Finished::of(config.command("schema").env("DB_PASSWORD", "hunter2")).exits(2);
        assert_has(&message, &format!("counter.toml, line {line}: "));
        assert_has(&message, hint);
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_flag_overrides_the_file_and_its_variables() {
    let config = Config::of_bytes(GOOD.replace("hunter2", "${UNSET}").as_bytes());
    assert_has(config.cli("schema --mysql mysql://other@127.0.0.1/site").exits(0), "`other`@");
    assert_has(config.cli("schema --user named").exits(0), "`named`@");
}

#[test]
fn one_cell_cannot_have_two_counters() {
    let twice = format!("{GOOD}[models.again]\ntable = 'größe'\ncolumns = ['LIKE_COUNT']");
    assert_has(Config::of_bytes(twice.as_bytes()).cli("schema").exits(2), "configured twice");
}

#[test]
fn the_manuals_example_is_valid() {
    let manual = std::fs::read_to_string(workspace().join("docs/configuration.md")).unwrap();
    let example = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    assert_has(
        Finished::of(
            Config::of_bytes(example.as_bytes()).command("schema").env("DB_PASSWORD", "x"),
        )
        .exits(0),
        "`coupons`",
    );
}

#[test]
fn urls_are_taken_as_frameworks_write_them_but_no_unknown_parameter_is() {
    let site = Site::start();
    let (redis, db) = (site.redis.url(), site.db.url());
    let urls = [
        (
            redis.replace("redis", "valkey"),
            db.replace("mysql", "mysql2") + "?encoding=utf8mb4&pool=5",
        ),
        (
            format!("{redis}/0?protocol=3"),
            db.replace("mysql", "mysql+pymysql") + "?charset=utf8mb4",
        ),
        (
            format!("{redis}?db=0&socket_timeout=5"),
            format!("jdbc:{}?user=root&serverTimezone=UTC", db.replace("root@", "")),
        ),
    ];
    for (redis, db) in &urls {
        site.like(1, 1);
        Config::new(redis, db, PROBLEMS).drain();
    }
    assert_eq!(site.db.likes(1), "3");
    for (redis, db, error) in [
        (redis.clone(), format!("{db}?useSSL=true"), "the only parameters"),
        (format!("{redis}?ssl_cert_reqs=required"), db.clone(), "the only parameters"),
        (format!("{redis}?db=3"), db.clone(), "database 0"),
    ] {
        assert_has(Config::new(&redis, &db, PROBLEMS).cli("drain").exits(2), error);
    }
}

#[test]
fn an_at_sign_in_a_parameter_is_part_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let file = format!("{}/openssl@3/cert.pem", folder.path().display());
    let (redis, mysql) = ("redis://127.0.0.1:1", "mysql://app@127.0.0.1:1/site");
    for (redis, db) in [
        (redis, "postgres://app:pw@127.0.0.1:1/site?sslmode=verify-full&sslrootcert=FILE"),
        (redis, "postgres://127.0.0.1:1/site?sslrootcert=FILE"),
        (redis, "postgres:///site?host=/no/such@folder&sslrootcert=FILE"),
        (redis, "postgres://app:p@s/s?w#d@127.0.0.1:1/site?pool=5&sslrootcert=FILE"),
        (redis, "postgres://app:${SECRET}@${HOST}/site?sslrootcert=FILE"),
        (redis, "mysql://app:pw@127.0.0.1:1/site?ssl-ca=FILE"),
        ("rediss://127.0.0.1:1?ssl-ca=FILE", mysql),
        ("rediss+sentinel://:pw@127.0.0.1:1/main?sentinel-password=a@b&ssl-ca=FILE", mysql),
    ] {
        let config =
            Config::new(&redis.replace("FILE", &file), &db.replace("FILE", &file), PROBLEMS);
        let variables = [("SECRET", "?host=@"), ("HOST", "127.0.0.1:1")];
        let said = Finished::of(config.command("status").envs(variables)).exits(2);
        assert!(said.contains("cannot read") && said.contains(&file), "{redis} {db}: {said}");
    }
    for (redis, db, refusal) in [
        (
            redis,
            "postgres://app@127.0.0.1:1/site?sslrotcert=/opt/a@127.0.0.1:1/b",
            "only parameters",
        ),
        (redis, "mysql://app@127.0.0.1:1/si@127.0.0.1", "%40"),
        (redis, "postgres://app@127.0.0.1:1/si@127.0.0.1?sslmode=require", "%40"),
        ("redis+sentinel://127.0.0.1:1/ma@127.0.0.1", mysql, "%40"),
    ] {
        assert_has(Config::new(redis, db, PROBLEMS).cli("status").exits(2), refusal);
    }
}

#[test]
fn a_typed_password_may_look_like_the_rest_of_a_url() {
    let site = Site::private();
    let at = format!("127.0.0.1:{}/site", site.db.port);
    site.db.run("CREATE USER app@'%'; GRANT ALL ON site.* TO app@'%'");
    for password in ["p@ss", "12/ab", "12?ab=c", "p@ss/wo?rd=1", "a@b:1/c#d", "p@ss?query=1", "?@?"]
    {
        site.db.run(&format!("ALTER USER app@'%' IDENTIFIED BY '{password}'"));
        site.redis.ok(&format!("ACL SETUSER app reset on >{password} ~* +@all"));
        let redis = site.redis.url().replace("//", &format!("//app:{password}@"));
        for db in [
            format!("mysql://app:{password}@{at}"),
            format!("mysql://app:{password}@{at}?collation=de@euro"),
            format!("jdbc:mysql://{at}?user=app&password={password}"),
        ] {
            let config = Config::new(&redis, &db, PROBLEMS);
            config.drain();
            let written =
                Finished::of(syncer_command().args(["init", "-o", "-", "--database", &db]));
            assert!(!written.exits(0).contains(password), "{}", written.stdout);
            assert_has(&written.stdout, &at);
        }
    }
}

#[test]
fn schema_grants_to_the_account_that_was_meant() {
    let config = Config::of_bytes(GOOD.as_bytes());
    for (flags, account) in [
        ("--user app@localhost", "`app`@`localhost`;"),
        ("--user 'app'@'10.%'", "`app`@`10.%`;"),
        ("--user 'app@cloud'", "`app@cloud`@`%`;"),
        ("--user app@cloud --host %", "`app@cloud`@`%`;"),
    ] {
        assert_has(config.cli(&format!("schema {flags}")).exits(0), account);
    }
}
