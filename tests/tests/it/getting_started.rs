//! Runs docs/getting-started.md as it stands.
//!
//! Runs on: the system's servers, PostgreSQL.

use std::process::Command;

use counter_tests::harness::*;
use itertools::Itertools;

/// Stand-ins for what needs root or takes minutes. `systemctl` runs the command line of the real unit.
const STAND_INS: &str = r#"
sudo() { [ "$1" != -u ] || shift 2; "$@"; }
make() { python3 -m pip wheel --quiet --no-deps --wheel-dir target/dist/clients "$ROOT/client/python"; }
apt-get() {
    mkdir -p etc/counter-syncer etc/counter-redis data
    sed "s|/usr/local/lib/redis/modules|$BUILT|; s|/var/lib/counter-redis|$PWD/data|; s|6479|$REDIS_PORT|" \
        "$ROOT/module/counter-redis.conf" >etc/counter-redis/redis.conf
}
systemctl() {
    line=$(sed -n 's|^ExecStart=[^ ]*/||p' "$ROOT"/*/"$3.service" | sed 's|/etc/|etc/|')
    (set -a; [ "$3" = counter-redis ] || . etc/counter-syncer/environment; exec $line) >&2 &
    trap "kill ${started:=} $!" EXIT
    started="$started $!"
    until redis-cli -p "$REDIS_PORT" PING >&2; do sleep 0.1; done
}
mysql() { command mysql --no-defaults -h 127.0.0.1 -P "$DB_PORT" -u root "$@"; }
psql() { command psql -h 127.0.0.1 -p "$DB_PORT" -U root "$@"; }
"#;

#[test]
#[ignore = "installs a package from PyPI"]
fn the_page_counts_a_like_into_the_column() {
    let (db, port) = (Database::private(&[]).with_posts(), free_port().to_string());
    let page = read("docs/getting-started.md");
    // The block for the other database is left out.
    let (before, rest) =
        page.split_once(either("**PostgreSQL:**", "**MySQL or MariaDB:**")).unwrap();
    let page = format!("{before}{}", rest.split_once("\n```\n").unwrap().1);
    let commands = blocks(&page, "sh")
        .collect::<String>()
        .replace("/etc/", "etc/")
        .replace("6479", &port)
        .replace("127.0.0.1/site", &format!("127.0.0.1:{}/site", db.port));

    let (folder, built) = (tempfile::tempdir().unwrap(), artifact(""));
    let mut bash = Command::new("timeout");
    bash.args(["300", "bash", "-ec", &format!("{STAND_INS}{commands}")]).current_dir(folder.path());
    bash.env("PATH", format!("{}:{}", built.display(), std::env::var("PATH").unwrap()));
    bash.envs([("ROOT", workspace()), ("BUILT", &built)]);
    let pasted = Finished::of(bash.envs([("REDIS_PORT", port), ("DB_PORT", db.port.to_string())]));
    pasted.exits(0);

    let printed = pasted.stdout.lines().filter(|line| line.parse::<u64>().is_ok());
    let shown = commands.lines().filter_map(|line| Some(line.rsplit_once("# ")?.1)).collect_vec();
    assert_eq!((printed.collect_vec(), shown.len()), (shown, 4));
    // The shipped config has all the settings that `check` asks for.
    assert!(!pasted.stdout.contains("warning  redis"), "{}", pasted.stdout);
}
