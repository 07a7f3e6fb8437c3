//! The `mysql` URL, and variables inside URLs.

use counter_client::connection::Url;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::ConnectOptions;
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use super::file::nearest;

/// Unlike sqlx's own parser this refuses a misspelt parameter, which could turn TLS checks off.
pub fn mysql(url: &str) -> Result<MySqlConnectOptions, String> {
    let url = Url::parse(url)?;
    let ("mysql" | "mariadb", [(host, port)]) = (url.scheme.as_str(), url.hosts.as_slice()) else {
        return Err("the form is mysql://user:password@host:port/database".into());
    };
    if url.path.is_empty() {
        return Err(
            "it names no database: the form is mysql://user:password@host:port/database".into()
        );
    }
    let mut options =
        MySqlConnectOptions::new().host(host).port(port.unwrap_or(3306)).database(&url.path);
    if let Some(username) = &url.username {
        options = options.username(username);
    }
    if let Some(password) = &url.password {
        options = options.password(password);
    }
    if url.parameters.iter().any(|(name, _)| name == "ssl-ca") {
        options = options.ssl_mode(MySqlSslMode::VerifyIdentity);
    }
    for (name, value) in &url.parameters {
        let file =
            || std::fs::read(value).map_err(|error| format!("cannot read {name} {value}: {error}"));
        options = match name.as_str() {
            "ssl-mode" => options.ssl_mode(value.parse().map_err(
                |_| "ssl-mode is disabled, preferred, required, verify_ca or verify_identity",
            )?),
            "ssl-ca" => options.ssl_ca_from_pem(file()?),
            "ssl-cert" => options.ssl_client_cert_from_pem(file()?),
            "ssl-key" => options.ssl_client_key_from_pem(file()?),
            "socket" => options.socket(value),
            _ => {
                return Err(
                    "the only parameters are ssl-mode, ssl-ca, ssl-cert, ssl-key and socket".into(),
                );
            }
        };
    }
    // The server's own zone, so that NOW() in triggers and defaults means what it does for the
    // site.
    Ok(options.timezone(None).disable_statement_logging())
}

/// Replaces each `${NAME}`; `$${` is a literal `${`. In a URL's credentials or parameters the value
/// is percent-encoded, so that a password can hold any character.
pub fn expand(text: &str) -> Result<String, String> {
    let (mut done, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            done.extend([before, "${"]);
            rest = after;
            continue;
        }
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        let (name, after) = after.split_once('}').filter(|(name, _)| is_name(name)).ok_or(
            "`${` must start a variable such as ${DB_PASSWORD}; write $${ for a literal one",
        )?;
        let value = std::env::var(name).map_err(|_| unset(name))?;
        done.push_str(before);
        if done.contains("://")
            && (after.contains('@') || done.contains('?') && done.ends_with('='))
        {
            done.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC));
        } else {
            done.push_str(&value);
        }
        rest = after;
    }
    Ok(done + rest)
}

fn unset(name: &str) -> String {
    let names: Vec<String> =
        std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).collect();
    let near = nearest(name, names.iter().map(String::as_str)).filter(|near| {
        strsim::damerau_levenshtein(&near.to_uppercase(), &name.to_uppercase()) <= 3
            && *near != name
    });
    let hint = near.map(|near| format!("; did you mean {near}?")).unwrap_or_default();
    format!("the environment variable {name} is not set, or is not UTF-8{hint}")
}
