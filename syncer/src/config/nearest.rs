//! This module finds the valid name closest to a mistyped one, for "did you mean" hints.

pub fn nearest<'a>(name: &str, valid: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    valid.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
