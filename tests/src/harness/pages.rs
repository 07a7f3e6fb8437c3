//! Reading the manual, so that tests can run what it says.

use std::path::Path;

use super::workspace;

/// Reads a file of the project, by its path from the top of the checkout.
#[track_caller]
pub fn read(path: &str) -> String {
    std::fs::read_to_string(workspace().join(path)).expect(path)
}

/// Returns the contents of a page's code blocks in one language.
pub fn blocks<'a>(text: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let fenced = text.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Returns the two ACL `user` lines that the manual of this source tree gives.
pub fn documented_acl(tree: &Path) -> String {
    let manual = std::fs::read_to_string(tree.join("docs/operating.md")).unwrap();
    let rules: Vec<&str> = manual
        .lines()
        .filter(|line| line.starts_with("user app ") || line.starts_with("user syncer "))
        .collect();
    assert_eq!(rules.len(), 2);
    rules.join("\n")
}
