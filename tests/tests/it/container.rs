//! The container image, run by buildah as compose.yaml says. Its containers share our loopback.
//!
//! Runs on: the system's servers.

use std::path::Path;
use std::process::Command;

use counter_tests::harness::*;
use serde_json::Value;

/// A program whose buildah keeps everything in the folder, and needs no container engine.
fn with_storage(folder: &Path, program: &str) -> Command {
    let mut command = build_command(program);
    command.env("CONTAINERS_STORAGE_CONF", folder.join("storage.conf"));
    command.env("BUILDAH_ISOLATION", "chroot");
    command
}

fn words(value: &Value) -> Vec<&str> {
    value.as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect()
}

/// One service of the compose file.
struct Service<'a> {
    folder: &'a Path,
    container: String,
    /// The image's settings.
    image: &'a Value,
    environment: Vec<String>,
}

impl Service<'_> {
    fn command(&self, words: &[&str]) -> Command {
        let mut buildah = with_storage(self.folder, "buildah");
        buildah.arg("run").args(&self.environment).args([&self.container, "--"]).args(words);
        buildah
    }

    fn start(&self, service: &Value) -> Process {
        let mut line = words(&self.image["Entrypoint"]);
        line.extend(service["command"].as_str().unwrap().split(' '));
        Process::spawn(
            &mut self.command(&line),
            &self.folder.join(format!("{}.log", self.container)),
        )
    }

    fn is_healthy(&self) -> bool {
        let check = words(&self.image["Healthcheck"]["Test"]);
        self.command(&check[1..]).output().unwrap().status.success()
    }
}

#[test]
#[ignore = "builds the packages and an image, which is slow"]
fn the_image_counts_a_like_into_a_column_as_the_compose_file_says() {
    build_packages();
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let storage = format!(
        "[storage]\ndriver = 'vfs'\ngraphroot = '{0}/images'\nrunroot = '{0}/run'\n",
        folder.display()
    );
    std::fs::write(folder.join("storage.conf"), storage).unwrap();
    let output = |program: &str, args: &[&str]| {
        Finished::of(with_storage(folder, program).args(args).current_dir(workspace())).exits(0)
    };
    output("tests/scripts/image.sh", &[]);
    let image: Value =
        serde_json::from_str(&output("buildah", &["inspect", "redis-counter"])).unwrap();
    let to_json = "puts JSON.generate(YAML.load_file('compose.yaml'))";
    let compose: Value =
        serde_json::from_str(&output("ruby", &["-rjson", "-ryaml", "-e", to_json])).unwrap();
    let services = &compose["services"];
    for service in services.as_object().unwrap().values() {
        assert!(words(&service["ports"]).iter().all(|port| port.starts_with("127.0.0.1:")));
    }

    let (db, port, metrics) = (Database::start().with_posts(), free_port(), free_port());
    let service = |name: &str| {
        let given = services[name]["environment"].as_object().unwrap().iter();
        let given = given.map(|(name, value)| match name.as_str() {
            "COUNTER_DATABASE" => format!("{name}={}", db.url()),
            _ => format!("{name}={}", value.as_str().unwrap())
                .replace("redis:6479", &format!("127.0.0.1:{port}")),
        });
        let ports =
            [format!("COUNTER_REDIS_PORT={port}"), format!("COUNTER_METRICS=127.0.0.1:{metrics}")];
        Service {
            folder,
            container: output("buildah", &["from", "--pull-never", "redis-counter"]).trim().into(),
            image: &image["Docker"]["config"],
            environment: given.chain(ports).map(|variable| format!("--env={variable}")).collect(),
        }
    };
    let (mut redis, syncer) = (service("redis"), service("syncer"));
    assert_eq!(Finished::of(&mut redis.command(&["id", "-u"])).exits(0), "6479\n");
    assert!(!redis.is_healthy() && !syncer.is_healthy());

    let mut on_loopback = services["redis"].clone();
    on_loopback["command"] =
        format!("{} --bind 127.0.0.1", on_loopback["command"].as_str().unwrap()).into();
    let mut processes = [syncer.start(&services["syncer"]), redis.start(&on_loopback)];
    processes[1].await_ready(|_| redis.is_healthy());
    processes[0].await_ready(|_| syncer.is_healthy());
    let connect = |login: &str| Connection::open(&format!("redis://{login}127.0.0.1:{port}"));
    assert_has(connect("").unwrap().run("PING"), "NOAUTH");
    connect(":sample@").unwrap().run("COUNTER.INCR {posts:1}:likes 1 ID once");
    eventually("42", || db.run("SELECT likes FROM posts WHERE id = 1"));
    processes.iter_mut().for_each(|process| _ = process.terminate());

    redis.environment.clear();
    let without_password = Finished::of(&mut redis.command(&["counter-container", "redis"]));
    assert_has(without_password.exits(1), "COUNTER_REDIS_PASSWORD");
}
