//! This module parses the URLs of Redis and database servers. Unlike a standard URL parser, it
//! accepts a list of hosts, and a password with an unescaped `@`, `/`, `?` or `#`. The user name
//! and password end at the last `@` that is not inside a query parameter.

use percent_encoding::percent_decode_str;

/// Names that mark the start of a URL's query parameters. A password may contain an unescaped `?`,
/// so the text `?name=` or `&name=` could also be part of a password. With one of these names, it
/// is always read as a parameter. They are listed because they affect security, or because their
/// value may contain an `@`, which would otherwise seem to end a password.
const SURE_PARAMETERS: &str = "\
    ssl sslmode sslca sslcert sslkey sslrootcert user password sentinelusername sentinelpassword \
    host socket unixsocket socketpath dbname options schema searchpath currentschema \
    schemasearchpath applicationname fallbackapplicationname clientname";

/// The decoded parts of a server URL. This type has no `Debug`, because it contains secrets.
pub struct Url {
    pub scheme: String,
    pub username: Option<String>,
    pub password: Option<String>,
    pub hosts: Vec<(String, Option<u16>)>,
    pub path: String,
    pub parameters: Vec<(String, String)>,
}

/// Returns whether `name` is in `words`, a list of lower-case words separated by spaces. The
/// comparison ignores the case of `name`, and any `_` or `-` in it.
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

/// Returns whether a `?` in a URL starts the query parameters, rather than being part of a
/// password. `before` and `after` are the text on either side of that `?`.
fn starts_parameters(before: &str, after: &str) -> bool {
    let names = || after.split('&').filter_map(|pair| Some(pair.split_once('=')?.0));
    if names().any(|name| is_among(name, SURE_PARAMETERS)) {
        return true;
    }
    // No name after the `?` is a known parameter, so the `?` may be part of a password. It is taken
    // to start the parameters only if two things are true: some name after it looks like a word,
    // and the text before it ends in valid hosts that have a port or a path.
    let is_word = |name: &str| {
        name.len() >= 5 && name.chars().all(|c| c.is_ascii_alphabetic() || "-_".contains(c))
    };
    let place = before.rsplit('@').next().unwrap_or(before);
    let (hosts, path) = place.split_once('/').unwrap_or((place, ""));
    names().any(is_word)
        && hosts
            .split(',')
            .all(|text| host(text).is_ok_and(|(_, port)| port.is_some() || !path.is_empty()))
}

impl Url {
    /// Returns the position of the `@` that ends the URL's credentials, if the URL has any.
    pub fn end_of_credentials(url: &str) -> Option<usize> {
        let start = url.find("://")? + 3;
        let head = &url[start..start + url[start..].rfind('@')?];
        let parameters = head.match_indices('?').map(|(at, _)| at).find(|at| {
            // Each `?` is tested for whether it starts the URL's parameters. The test looks only at
            // the text up to the next `?`, which gets a test of its own.
            let after = head[at + 1..].split('?').next().unwrap_or_default();
            starts_parameters(&head[..*at], after)
        });
        match parameters {
            Some(parameters) => head[..parameters].rfind('@').map(|at| start + at),
            None => Some(start + head.len()),
        }
    }

    /// Splits a URL into its parts. An error never quotes the URL, which may contain a password.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let url = url.trim();
        let (scheme, rest) = url.split_once("://").ok_or("it does not start with scheme://")?;
        let (credentials, rest) = match Self::end_of_credentials(url) {
            Some(at) => (&url[scheme.len() + 3..at], &url[at + 1..]),
            None => ("", rest),
        };
        if ["sentinel-password=", "&password="].iter().any(|name| credentials.contains(name)) {
            return Err("parameters start with a ?, and an & in a password is written %26");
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
