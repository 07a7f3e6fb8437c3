//! Splitting a server URL. Unlike a standard parser it takes a list of hosts, and a password that
//! holds `@`, `/`, `?` or `#` as it was typed: the credentials end at the last `@`.

use percent_encoding::percent_decode_str;

/// No `Debug`: it holds secrets.
pub struct Url {
    pub scheme: String,
    pub username: Option<String>,
    pub password: Option<String>,
    pub hosts: Vec<(String, Option<u16>)>,
    pub path: String,
    pub parameters: Vec<(String, String)>,
}

/// Whether a parameter is in a list of lower-case words, whatever its case and its `_` and `-`.
pub fn is_among(name: &str, words: &str) -> bool {
    let name = name.replace(['_', '-'], "").to_ascii_lowercase();
    words.split_whitespace().any(|word| word == name)
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| "a % escape is not UTF-8: write a literal % as %25")
}

fn host(text: &str) -> Result<(String, Option<u16>), &'static str> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => {
            (host, Some(port.parse().map_err(|_| "a port is a number up to 65535")?))
        }
        _ => (text, None),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    if host.is_empty() || !host.chars().all(|c| c.is_alphanumeric() || ".-_:".contains(c)) {
        return Err("a host name is missing or malformed");
    }
    Ok((host.to_owned(), port))
}

impl Url {
    /// An error never quotes the URL.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let (scheme, rest) =
            url.trim().split_once("://").ok_or("it does not start with scheme://")?;
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if ["sentinel-password=", "?password=", "&password=", "?user="]
            .iter()
            .any(|name| credentials.contains(name))
        {
            return Err("write an @ in a parameter, such as sentinel-password, as %40");
        }
        let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let parameters = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').ok_or("a parameter has no =")?;
            Ok((decode(name)?, decode(value)?))
        });
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            username: Some(decode(username)?).filter(|name| !name.is_empty()),
            password: Some(decode(password)?).filter(|password| !password.is_empty()),
            hosts: hosts.split(',').map(host).collect::<Result<_, _>>()?,
            path: decode(path)?,
            parameters: parameters.collect::<Result<_, &'static str>>()?,
        })
    }
}
