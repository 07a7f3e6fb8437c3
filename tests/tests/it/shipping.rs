//! The product outside its checkout.
//!
//! Runs on: the system's servers.

use std::path::Path;

use counter_tests::harness::*;

fn run(folder: &Path, line: &str) -> String {
    let mut command = build_command("sh");
    command.args(["-c", line]).current_dir(folder).env("ROOT", workspace());
    // Builds go to a folder that outlives the test, so that only the first run is slow.
    Finished::of(command.env("CARGO_TARGET_DIR", workspace().join("target/shipping"))).exits(0)
}

fn drains(program: &Path, site: &Site) {
    let line = format!(
        "{} drain --redis {} --mysql {} --counter problems.like_count",
        program.display(),
        site.redis.url(),
        site.db.url()
    );
    assert_has(run(Path::new("/"), &line), "1 applied");
}

/// Counts with the module and the syncer that are installed under `prefix`.
fn runs_the_main_job(prefix: &Path) {
    let module = format!("loadmodule {}", prefix.join("lib/redis/modules/libcounter.so").display());
    let site = Site {
        redis: Redis::bare(&Redis::program(), free_port(), &module),
        db: Database::start().with_problems(1),
    };
    site.like(1, 5);
    drains(&prefix.join("bin/counter-syncer"), &site);
    assert_eq!((site.db.likes(1), site.read(1)), ("5".into(), "5".into()));
    assert!(prefix.join("share/doc/redis-counter/LICENSE").exists());
}

#[test]
#[ignore = "builds the packages, which is slow"]
fn the_archive_and_the_deb_run_the_main_job() {
    let folder = tempfile::tempdir().unwrap();
    build_packages();
    run(
        folder.path(),
        "mkdir local && tar -xzf \"$ROOT\"/target/dist/*.tar.gz \
         --strip-components=1 -C local && cd \"$ROOT\"/target/dist && sha256sum -c *.sha256",
    );
    runs_the_main_job(&folder.path().join("local"));

    // Into a root of its own, which has this machine's list of packages to meet the dependencies.
    let dpkg = |action: &str| {
        let options = "--root=\"$PWD\"/root --log=log --force-not-root --force-script-chrootless";
        run(
            folder.path(),
            &format!(
                "PATH=$PATH:/usr/sbin:/sbin dpkg {options} {action} 2>errors || ! tail errors"
            ),
        )
    };
    run(
        folder.path(),
        "mkdir -p root/var/lib/dpkg/info && cp /var/lib/dpkg/status root/var/lib/dpkg",
    );
    dpkg("--install \"$ROOT\"/target/dist/*.deb");
    let (status, usr) = (dpkg("--status redis-counter"), folder.path().join("root/usr"));
    assert_has(&status, "install ok installed");
    assert_has(&status, "Depends: libc6");
    runs_the_main_job(&usr);
    let unit = std::fs::read_to_string(usr.join("lib/systemd/system/counter-syncer.service"));
    assert_has(unit.unwrap(), "ExecStart=/usr/bin/counter-syncer run");
    let config = std::fs::read_to_string(folder.path().join("root/etc/counter-redis/redis.conf"));
    assert_has(config.unwrap(), "loadmodule /usr/lib/redis/modules/libcounter.so");
    assert_has(&status, "Conffiles:\n /etc/counter-redis/redis.conf");
    assert!(usr.join("lib/systemd/system/counter-redis.service").exists());
    dpkg("--purge redis-counter");
    assert!(!usr.join("bin/counter-syncer").exists());

    let unit = run(
        folder.path(),
        "make -s -C \"$ROOT\" install DESTDIR=\"$PWD\" PREFIX=/opt && cat \
         opt/lib/systemd/system/counter-syncer.service",
    );
    assert_has(unit, "ExecStart=/opt/bin/counter-syncer run");
}

#[test]
#[ignore = "builds the packages, which is slow"]
fn the_syncer_installs_and_the_client_is_a_dependency_from_git() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, site) = (folder.path(), Site::start());
    let url = repository(folder);
    run(
        folder,
        &format!(
            "cargo install --quiet --debug --locked --git {url} counter-syncer --root installed"
        ),
    );

    let manifest = format!(
        "[package]\nname = 'application'\nedition = '2024'\n[dependencies]\ncounter-client = {{ git = '{url}' }}\n\
         tokio = {{ version = '1', features = ['macros', 'rt-multi-thread'] }}"
    );
    run(
        folder,
        "mkdir -p application/src && cp repository/client/examples/likes.rs \
         application/src/main.rs && cp repository/Cargo.lock application",
    );
    std::fs::write(folder.join("application/Cargo.toml"), manifest).unwrap();
    site.db.run("INSERT INTO problems VALUES (1001, 41, 0)");
    let syncer = site.serve(PROBLEMS);
    assert_has(
        run(&folder.join("application"), &format!("cargo run --quiet -- {}", site.redis.url())),
        "page: [Some(41), Some(1)]",
    );
    site.redis.await_clean();
    drop(syncer);
    site.like(1, 5);
    drains(&folder.join("installed/bin/counter-syncer"), &site);

    the_clients_archives_build(folder);
}

/// Packs the client of `folder/repository` with the crates that it depends on, and builds it from
/// those archives alone.
///
/// The verification of `cargo package` would do that too. But it keeps the first copy that it has
/// seen of a version, and would build a changed client with the old copies of the other two.
fn the_clients_archives_build(folder: &Path) {
    let script = r#"set -e; cd repository
        cargo package --quiet --locked --no-verify --target-dir ../packed \
          -p counter-protocol -p counter-connection -p counter-client
        cd ../packed
        for crate in protocol connection client; do
          mkdir $crate && tar -xzf package/counter-$crate-*.crate --strip-components=1 -C $crate
        done
        cd client
        cargo build --quiet --config 'patch.crates-io.counter-protocol.path="../protocol"' \
          --config 'patch.crates-io.counter-connection.path="../connection"'"#;
    run(folder, script);
}
