//! Redis and database URLs. The input is a line with a password, and then a URL in which `PASSWORD`
//! stands for it. Nothing here connects, or opens a file that the input names.

use counter_connection::{Endpoint, Url};
use counter_syncer::parsers::server_at;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{Seed, first_line, seeds_of};

/// Put at both ends of the password, so that a leak of either end is seen.
const SECRET: &str = "hunter2";

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().to_ascii_lowercase().replace(['_', '-'], "")
}

/// All that the product might print about a URL, and whether it is valid for any server.
fn describe(url: &str) -> (String, bool) {
    let plain = decoded(url);
    if ["sslca", "sslcert", "sslkey", "sslrootcert"].iter().any(|name| plain.contains(name)) {
        let split = Url::parse(url);
        return (split.as_ref().err().unwrap_or(&"").to_string(), split.is_ok());
    }
    let redis = Endpoint::parse(url).map(|_| String::new()).map_err(|error| error.to_string());
    let database = server_at(url).map(|server| {
        let facts = server.facts();
        format!("{}{}{}", facts.address, facts.user, facts.default_schema)
    });
    (format!("{redis:?} {database:?}"), redis.is_ok() || database.is_ok())
}

/// Whether the URL has `PASSWORD` where a password goes, and only there.
fn holds_password(before: &str, after: &str) -> bool {
    let is_name = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    let login = before.strip_suffix(':').and_then(|before| before.split_once("://"));
    login.is_some_and(|(scheme, user)| is_name(scheme) && is_name(user)) && after.starts_with('@')
}

pub fn check(input: &[u8]) -> bool {
    let (password, template) = first_line(input);
    let (Ok(password), Ok(template)) = (str::from_utf8(password), str::from_utf8(template)) else {
        return false;
    };
    let (before, after) = template.split_once("PASSWORD").unwrap_or_default();
    if !holds_password(before, after) || decoded(template).contains(SECRET) {
        return describe(template).1;
    }
    let password = format!("{SECRET}{password}{SECRET}");
    let encoded = format!("{before}{}{after}", utf8_percent_encode(&password, NON_ALPHANUMERIC));
    let (said, is_valid) = describe(&encoded);
    assert!(!said.contains(SECRET), "{said}");

    // A password needs no escapes, unless it has a % or could be taken for parameters.
    let typed = format!("{before}{password}{after}");
    if !password.contains(['%', '=']) && !after[1..].contains('@') {
        assert_eq!(describe(&typed), (said, is_valid));
        assert!(Url::parse(&typed).ok().is_none_or(|url| url.password == Some(password)));
    } else {
        describe(&typed);
    }

    // An @ in a parameter changes nothing before that parameter.
    if let Ok(url) = Url::parse(&encoded)
        && !after[1..].contains('@')
    {
        let separator = if after.contains('?') { '&' } else { '?' };
        let longer = format!("{}{separator}sslrootcert=/opt/openssl@3/cert.pem", encoded.trim());
        let longer = Url::parse(&longer).expect("one more parameter is valid");
        assert_eq!(
            (longer.hosts, longer.path, longer.password),
            (url.hosts, url.path, url.password)
        );
    }
    is_valid
}

pub fn seeds() -> Vec<Seed> {
    seeds_of(
        &[
            "p@ss:w/rd?#&$\u{e9}\nredis://app:PASSWORD@h1:7000,[::1]:7001/0?protocol=3",
            "50%\nrediss+sentinel://:PASSWORD@h1,h2:26379/main?sentinel-password=a@b",
            "12/ab\nmysql+pymysql://app:PASSWORD@db:3306/site?ssl-mode=required&charset=utf8mb4",
            "\njdbc:mysql://db/site?user=app&password=a@b&socket=/run/mysqld.sock",
            "?\npostgres://app:PASSWORD@a,b:5433/site?options=-c%20search_path%3Dapp&sslmode=verify-full",
            "\npostgresql:///site?host=/run/a@b,db&port=5433&schema=App&ssl=true",
            "\npostgres://app:PASSWORD@%2Frun%2Fpostgresql:5433/site?timezone=UTC",
            "\npostgres://app:PASSWORD@db/site?sslrootcert=/opt/openssl@3/cert.pem",
        ],
        &[
            "x\nmysql://app:PASSWORD@db:99999/site",
            "x\nmysql://app:PASSWORD@db/si@te",
            "x\nredis://app:PASSWORD@cache/1",
            "x\npostgres://app:PASSWORD@db/site?sslmdoe=require",
        ],
    )
}
