//! This module expands environment variables, written `${NAME}`, in the strings of the config file.

use counter_connection::Url;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::nearest;

/// Replaces each `${NAME}` in `text` with the value of the environment variable NAME. `$${` stands
/// for a literal `${`. If the variable is in the credentials or parameters of a URL, its value is
/// percent-encoded, so that a password can contain any character.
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
        let is_credential =
            Url::end_of_credentials(&format!("{done}x{after}")).is_some_and(|end| end > done.len());
        if done.contains("://") && (is_credential || done.contains('?') && done.ends_with('=')) {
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
