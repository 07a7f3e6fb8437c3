//! This module parses a PostgreSQL URL, in the forms that libpq and frameworks use.

use counter_connection::{Url, is_among};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::connection::PostgresServer;
use super::hosts::Hosts;
use super::sql;
use crate::db::{UrlFacts, read_file};

/// The URL parameters that the syncer accepts but ignores, because they configure other drivers and
/// their connection pools. None of them affects security. The syncer does not need them: it always
/// uses UTF-8, has its own time-outs, and always looks for the primary server.
const IGNORED: &str = "\
    charset encoding clientencoding serverversion pgbouncer pool poolsize pooltimeout poolrecycle \
    poolpreping poolmaxconns poolminconns checkouttimeout idletimeout reapingfrequency reconnect \
    connectionlimit connmaxage timeout connecttimeout sockettimeout logintimeout keepalives \
    keepalivesidle keepalivesinterval keepalivescount tcpkeepalive tcpusertimeout preparedstatements \
    preparethreshold statementcachesize statementcachecapacity preparedstatementcachesize \
    rewritebatchedinserts stringtype binaryparameters fallbackapplicationname targetsessionattrs \
    targetservertype loadbalancehosts sslcompression sslsni uselibpqcompat supa";
const KNOWN: &str = "the only parameters are sslmode, sslrootcert, sslcert, sslkey, host, port, user, \
    password, dbname, application_name, options, search_path and timezone, and some that are \
    ignored, such as pool";

/// Parses the URL's `options` parameter into the names and values of server settings. The parameter
/// is a list of `-c name=value` or `--name=value`, in which a backslash escapes a space.
fn settings_in(options: &str) -> Result<Vec<(String, String)>, &'static str> {
    let options = options.replace("\\ ", "\0").replace("+-", " -").replace("-c+", "-c");
    let setting = |word: &str| {
        let (name, value) =
            word.trim_start_matches("-c").trim_start_matches("--").split_once('=')?;
        Some((name.replace('-', "_"), value.replace('\0', " ")))
    };
    let settings = options.split_whitespace().filter(|word| *word != "-c").map(setting);
    settings.collect::<Option<_>>().ok_or("options is a list of -c name=value")
}

/// Parses a PostgreSQL URL. Unlike sqlx's parser, this refuses an unknown parameter. The user may
/// have meant that parameter to turn TLS on, and ignoring it could leave the connection
/// unencrypted.
pub fn parse(url: &str) -> Result<PostgresServer, String> {
    // A URL may give its host as a parameter and have none before its path, as in
    // postgres:///site?host=/run/postgresql. `Url::parse` needs a host before the path. So this
    // finds the position where the host belongs, and `localhost` is inserted there if needed.
    let host_at = Url::end_of_credentials(url)
        .map(|at| at + 1)
        .or(url.find("://").map(|at| at + 3))
        .unwrap_or(0);
    let (head, tail) = url.split_at(host_at);
    let url = if tail.starts_with('/') {
        Url::parse(&format!("{head}localhost{tail}"))?
    } else if tail.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("%2F")) {
        // The URL's host is the percent-encoded folder of a Unix socket, as in
        // postgres://%2Frun%2Fpostgresql/site. The folder is moved to a `host` parameter.
        let (folder, rest) = tail.split_at(tail.find([':', '/', '?']).unwrap_or(tail.len()));
        let separator = if rest.contains('?') { '&' } else { '?' };
        Url::parse(&format!("{head}localhost{rest}{separator}host={folder}"))?
    } else {
        Url::parse(url)?
    };
    let mut options = PgConnectOptions::new_without_pgpass().application_name("counter-syncer");
    let (mut hosts, mut database, mut settings) = (url.hosts, url.path, Vec::new());
    let (mut user, mut password, mut mode) = (url.username, url.password, None);
    let mut names_its_ca = false;
    for (name, value) in url.parameters {
        let file = || read_file(&name, &value);
        match (name.replace(['_', '-'], "").to_ascii_lowercase().as_str(), value.as_str()) {
            ("ssl", "true" | "1") => mode = mode.or(Some(PgSslMode::VerifyFull)),
            ("ssl", "false" | "0") => mode = mode.or(Some(PgSslMode::Disable)),
            // `allow` is treated as `prefer`, because sqlx would never use TLS for `allow`.
            ("sslmode", "allow") => mode = Some(PgSslMode::Prefer),
            ("sslmode" | "ssl", value) => {
                let known = "sslmode is disable, allow, prefer, require, verify-ca or verify-full";
                mode = Some(value.parse().map_err(|_| known)?);
            }
            ("sslrootcert", "system") => mode = mode.or(Some(PgSslMode::VerifyFull)),
            ("sslrootcert", _) => {
                (options, names_its_ca) = (options.ssl_root_cert_from_pem(file()?), true)
            }
            ("sslcert", _) => options = options.ssl_client_cert_from_pem(file()?),
            ("sslkey", _) => options = options.ssl_client_key_from_pem(file()?),
            ("channelbinding" | "gssencmode", "disable" | "prefer") => {}
            ("channelbinding", _) => {
                return Err(
                    "channel_binding=require is not supported: use sslmode=verify-full instead"
                        .into(),
                );
            }
            ("host", _) => {
                hosts = value.split(',').map(|host| (host.to_owned(), hosts[0].1)).collect()
            }
            ("port", _) => {
                let port = value.parse().map_err(|_| "a port is a number up to 65535")?;
                hosts.iter_mut().for_each(|host| host.1 = Some(port));
            }
            ("user", _) => user = Some(value),
            ("password", _) => password = Some(value),
            ("dbname", _) => database = value,
            ("applicationname", _) => options = options.application_name(&value),
            ("options", _) => settings.extend(settings_in(&value)?),
            ("searchpath" | "currentschema" | "schemasearchpath", _) => {
                settings.push(("search_path".into(), value))
            }
            // The Prisma ORM names the schema in a `schema` parameter. The name is case-sensitive,
            // so it is quoted.
            ("schema", _) => settings.push(("search_path".into(), sql::name(&value))),
            ("timezone", _) => settings.push(("timezone".into(), value)),
            _ if is_among(&name, IGNORED) => {}
            _ => return Err(KNOWN.into()),
        }
    }
    if database.is_empty() {
        return Err(
            "it names no database: the form is postgres://user:password@host:port/database, with %40 for an @ in the name".into(),
        );
    }
    // As in libpq, `sslmode=require` verifies the certificate if the URL names a root certificate.
    options = match (mode, names_its_ca) {
        (None, true) => options.ssl_mode(PgSslMode::VerifyFull),
        (Some(PgSslMode::Require), true) => options.ssl_mode(PgSslMode::VerifyCa),
        (Some(mode), _) => options.ssl_mode(mode),
        (None, false) => options,
    };
    if let Some(user) = user {
        options = options.username(&user);
    }
    if let Some(password) = password {
        options = options.password(&password);
    }
    // PgBouncer refuses a connection that sends the setting `extra_float_digits` at start-up, so
    // sqlx is told not to send it.
    let options = options.database(&database).extra_float_digits(None).disable_statement_logging();
    let at = |(host, port): (String, Option<u16>)| {
        let options = options.clone().port(port.unwrap_or(5432));
        if host.starts_with('/') {
            options.host("localhost").socket(host)
        } else {
            options.host(&host)
        }
    };
    let hosts: Hosts = hosts.into_iter().map(at).collect();
    let (mut address, mut schema) = (format!("{}/{database}", hosts.addresses()), "public");
    // The syncer uses `address` to identify this database in its records and messages. The address
    // includes PostgreSQL's search path, because a copy of the tables in another schema must be
    // treated as a different database.
    if let Some((_, path)) = settings.iter().rfind(|(name, _)| name == "search_path") {
        address += &format!("?search_path={path}");
        schema = path.split(',').next().unwrap_or(schema).trim();
    }
    let (user, default_schema) = (options.get_username().into(), schema.into());
    let facts = UrlFacts { label: "postgres", address, user, default_schema, names_its_ca };
    Ok(PostgresServer { hosts, settings, facts })
}
