//! The client packages as users get them, and the helper files that came before them.
//!
//! Runs on: the system's servers.

use std::path::Path;

use counter_tests::harness::*;

/// A site on which post 1 has 41 likes, and is loaded.
fn serve() -> (Site, Syncer) {
    let site = Site::sample();
    let syncer = site.serve(POSTS);
    assert_eq!(site.redis.run("COUNTER.GET {posts:1}:likes"), "41");
    (site, syncer)
}

/// Runs a shell line, in which `$LANGUAGES` is `target/languages`, and returns what it prints.
#[track_caller]
fn run(folder: &Path, line: &str) -> String {
    let mut shell = build_command("bash");
    shell.args(["-ec", line]).current_dir(folder);
    shell.env("LANGUAGES", workspace().join("target/languages")).env("INSTALLED", &*INSTALLED);
    let finished = Finished::of(&mut shell);
    finished.exits(0);
    finished.stdout.trim().to_owned()
}

/// Writes the first program of a package's README into a file.
fn write_example(site: &Site, package: &str, language: &str, file: &Path) {
    let readme = read(&format!("client/{package}/README.md"));
    let program = blocks(&readme, language).next().unwrap();
    std::fs::write(file, program.replace("6479", &site.redis.port.to_string())).unwrap();
}

#[test]
fn every_package_has_the_projects_version() {
    for manifest in [
        "python/pyproject.toml",
        "node/package.json",
        "node/README.md",
        "ruby/redis_counter.gemspec",
        "php/composer.json",
    ] {
        assert_has(read(&format!("client/{manifest}")), env!("CARGO_PKG_VERSION"));
    }
}

#[test]
#[ignore = "needs make languages"]
fn python_ruby_and_go_install_from_git_and_run_their_readmes() {
    let ((site, _syncer), folder) = (serve(), tempfile::tempdir().unwrap());
    let (folder, url) = (folder.path(), repository(folder.path()));
    write_example(&site, "python", "python", &folder.join("example.py"));
    let python = format!(
        "python3 -m pip install --quiet --no-deps --target lib 'git+{url}#subdirectory=client/python'
         PYTHONPATH=lib $LANGUAGES/new/python example.py"
    );
    assert_eq!(run(folder, &python), "42");

    write_example(&site, "ruby", "ruby", &folder.join("example.rb"));
    let gemfile = blocks(&read("client/ruby/README.md"), "text").collect::<String>();
    std::fs::write(folder.join("Gemfile"), gemfile.replace("REPOSITORY", &url)).unwrap();
    let ruby =
        "export GEM_HOME=$PWD/gems; bundle install --quiet --local; bundle exec ruby example.rb";
    assert_eq!(run(folder, ruby), "43");

    // Go wants a host's name, which git is told to take for the local repository.
    std::fs::create_dir(folder.join("go")).unwrap();
    write_example(&site, "go", "go", &folder.join("go/main.go"));
    let install = blocks(&read("client/go/README.md"), "sh").collect::<String>();
    let go = format!(
        "export GOPATH=$PWD/gopath GOFLAGS=-modcacherw GOPRIVATE=git.invalid GOPROXY=off GIT_CONFIG_COUNT=1 \
           GIT_CONFIG_KEY_0=url.{url}.insteadOf GIT_CONFIG_VALUE_0=https://git.invalid/redis-counter
         go() {{ $LANGUAGES/go \"$@\"; }}; cd go; cp $LANGUAGES/go.mod .
         {} go run .",
        install.replace("HOST", "git.invalid")
    );
    assert_eq!(run(folder, &go), "44");
}

#[test]
#[ignore = "needs make languages"]
fn node_and_php_run_their_readmes_and_node_passes_strict_typescript_and_a_bundler() {
    let (site, _syncer) = serve();
    write_example(&site, "php", "php", &INSTALLED.join("php/example.php"));
    assert_eq!(run(&INSTALLED.join("php"), "$LANGUAGES/new/php example.php"), "42");

    // Each application has only the one library that it uses.
    let applications = [("with-node-redis.cts", "redis @redis"), ("with-ioredis.mts", "ioredis")];
    let mut likes = 42;
    for (source, library) in applications {
        let folder = tempfile::tempdir().unwrap();
        let (folder, url) = (folder.path(), site.redis.url());
        let build = format!(
            "cp -R $INSTALLED/node/node_modules $INSTALLED/node/{source} .
             tools=$LANGUAGES/new/node_modules
             for module in {library} @types; do ln -s $tools/$module node_modules; done
             $tools/.bin/tsc --strict --skipLibCheck --target es2022 --module node16 --outDir out {source}
             node out/* {url}"
        );
        assert_eq!(run(folder, &build), (likes + 1).to_string());
        let format = if source.ends_with("mts") { "esm" } else { "cjs" };
        let bundle = format!(
            "$LANGUAGES/new/node_modules/.bin/esbuild {source} --bundle --minify --platform=node --log-level=error \
               --format={format} --external:ioredis --outfile=bundle.{}js
             rm -r node_modules/redis-counter; node bundle.* {url}",
            &source[source.len() - 3..][..1]
        );
        if library == "ioredis" {
            write_example(&site, "node", "js", &folder.join("example.mjs"));
            likes += 1;
            assert_eq!(run(folder, "node example.mjs"), (likes + 1).to_string());
        }
        likes += 2;
        assert_eq!(run(folder, &bundle), likes.to_string());
    }
}

#[test]
#[ignore = "needs make languages, and the builds of the releases"]
fn the_helpers_that_users_copied_from_a_release_still_count() {
    let (site, _syncer) = serve();
    let programs = [
        r#"python -c 'import redis; from counters import Counters; c = Counters(redis.Redis(port=PORT))
c.incr("posts", 1, "likes"); c.incr_within("posts", 1, "likes", 1, max=99); print(c.page("posts", [1], "likes")[0])'"#,
        r#"node -e 'const redis = new (require("ioredis"))(PORT), c = new (require("./counters.cjs").Counters)(redis);
c.incr("posts", 1, "likes").then(() => c.incrWithin("posts", 1, "likes", 1, { max: 99 }))
 .then(() => c.page("posts", [1], "likes")).then(([likes]) => { console.log(String(likes)); redis.disconnect(); })'"#,
        r#"ruby -e 'require "./counters"; c = Counters.new(Redis.new(port: PORT))
c.incr("posts", 1, "likes"); c.incr_within("posts", 1, "likes", 1, max: 99); puts c.page("posts", [1], "likes")'"#,
        r#"php -r 'require "Counters.php";
$c = new Counters(function () { $redis = new Redis(); $redis->connect("127.0.0.1", PORT); return $redis; });
$c->incr("posts", 1, "likes"); $c->incrWithin("posts", 1, "likes", 1, max: 99); echo $c->page("posts", [1], "likes")[0];'"#,
    ];
    let helpers = workspace().join("target/released/0.2.0/docs/examples");
    for (program, likes) in programs.into_iter().zip([43, 45, 47, 49]) {
        let line =
            format!("$LANGUAGES/new/{}", program.replace("PORT", &site.redis.port.to_string()));
        assert_eq!(run(&helpers, &line), likes.to_string());
    }
}
