//! The product in the forms in which users get it.

use std::path::Path;
use std::sync::Once;

use super::{Finished, build_command, workspace};

/// Puts the .deb and the archive into `target/dist`.
pub fn build_packages() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        Finished::of(build_command("make").arg("packages").current_dir(workspace())).exits(0);
    });
}

/// Commits the working tree, as it is now, to a new git repository in `folder/repository`, and
/// returns that repository's URL.
pub fn repository(folder: &Path) -> String {
    let script = "mkdir repository && cd repository
        tar -C \"$ROOT\" --exclude=./target --exclude=./.git -c . | tar -x
        git init -q -b main && git add -A
        git -c user.name=test -c user.email=test@example.org commit -qm test";
    let mut shell = build_command("sh");
    Finished::of(shell.args(["-ec", script]).current_dir(folder).env("ROOT", workspace())).exits(0);
    format!("file://{}/repository", folder.display())
}
