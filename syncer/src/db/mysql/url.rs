//! This module parses a MySQL URL, in the forms that people and frameworks write.

use counter_connection::{Url, is_among};
use sqlx::ConnectOptions;
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use super::connection::MysqlServer;
use crate::db::{UrlFacts, read_file};

const FORM: &str = "the form is mysql://user:password@host:port/database";

/// The URL parameters that the syncer accepts and ignores. They configure other database drivers
/// and their connection pools, and none of them affects security. The syncer always uses the
/// character set utf8mb4 and its own time-outs.
const IGNORED: &str = "\
    charset encoding collation characterencoding charactersetresults connectioncollation useunicode \
    timezone servertimezone connectiontimezone loc parsetime datestrings uselegacydatetimecode \
    usejdbccomplianttimezoneshift zerodatetimebehavior tinyint1isbit supportbignumbers \
    bignumberstrings serverversion autocommit reconnect autoreconnect pool poolsize pooltimeout \
    poolrecycle poolpreping checkouttimeout idletimeout reapingfrequency connectionlimit \
    connmaxage timeout connecttimeout readtimeout writetimeout sockettimeout cacheprepstmts \
    prepstmtcachesize prepstmtcachesqllimit useserverprepstmts preparedstatements \
    rewritebatchedstatements interpolateparams statementcachecapacity binaryprefix";

/// Parses a MySQL URL. Unlike sqlx's parser, this refuses an unknown parameter. The user may have
/// meant that parameter to turn TLS on, and ignoring it could leave the connection unencrypted.
pub fn parse(url: &str) -> Result<MysqlServer, String> {
    let url = Url::parse(url)?;
    let [(host, port)] = url.hosts.as_slice() else {
        return Err(FORM.into());
    };
    if url.path.is_empty() {
        return Err(format!("it names no database: {FORM}, with %40 for an @ in the name"));
    }
    let mut options =
        MySqlConnectOptions::new().host(host).port(port.unwrap_or(3306)).database(&url.path);
    if let Some(username) = &url.username {
        options = options.username(username);
    }
    if let Some(password) = &url.password {
        options = options.password(password);
    }
    let names_its_ca = url.parameters.iter().any(|(name, _)| name == "ssl-ca");
    if names_its_ca {
        options = options.ssl_mode(MySqlSslMode::VerifyIdentity);
    }
    for (name, value) in &url.parameters {
        let file = || read_file(name, value);
        options = match name.as_str() {
            "ssl-mode" => options.ssl_mode(value.parse().map_err(
                |_| "ssl-mode is disabled, preferred, required, verify_ca or verify_identity",
            )?),
            "ssl-ca" => options.ssl_ca_from_pem(file()?),
            "ssl-cert" => options.ssl_client_cert_from_pem(file()?),
            "ssl-key" => options.ssl_client_key_from_pem(file()?),
            "socket" | "unix_socket" | "socketPath" => options.socket(value),
            "user" => options.username(value),
            "password" => options.password(value),
            _ if is_among(name, IGNORED) => options,
            _ => {
                return Err(
                    "the only parameters are ssl-mode, ssl-ca, ssl-cert, ssl-key, socket, \
                            user and password, and some that are ignored, such as charset"
                        .into(),
                );
            }
        };
    }
    // The driver, sqlx, must not set a time zone, so that NOW() in triggers and defaults uses the
    // server's zone, as it does for the application. Nor must sqlx add its two flags to `sql_mode`,
    // because database proxies fail on the statement that adds them. The syncer sets the whole mode
    // itself after connecting.
    let options = options.timezone(None).pipes_as_concat(false).no_engine_substitution(false);
    let place = match options.get_socket() {
        Some(socket) => socket.display().to_string(),
        None => format!("{host}:{}", options.get_port()),
    };
    let (address, user) = (format!("{place}/{}", url.path), options.get_username().into());
    let facts = UrlFacts { label: "mysql", address, user, default_schema: url.path, names_its_ca };
    Ok(MysqlServer { options: options.disable_statement_logging(), facts })
}
