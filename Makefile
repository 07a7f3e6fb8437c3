PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DIST := redis-counter-$(VERSION)-linux-$(shell uname -m)
# The recipes find what Cargo has built by this path.
export CARGO_TARGET_DIR := $(CURDIR)/target
RELEASE := target/release
SERVERS := $(CURDIR)/target/servers/bin
# Runs the tests, or another program, on one set of servers.
ON := target/debug/matrix
# Builds the module, the syncer and one more program. With `--workspace` the dependencies get the
# same features as in `make test`, which therefore does not compile them again.
BUILD_PRODUCT_AND := cargo build --locked --workspace --exclude counter-fuzz --lib --bin counter-syncer
POSTGRES := COUNTER_TEST_POSTGRES=postgres
BENCH := cargo bench --locked --quiet --workspace --bench bench --
# The parts of the benchmark that are run on the other databases too.
PER_DATABASE := flush inserts page
# The sets of servers, besides the system's, that `test-all` runs on: see tests/src/matrix.rs.
SETS := valkey-9 redis-8.6 postgres postgres-18 redis-8.0 valkey-8.1
CLIENTS_TO := target/dist/clients
DB := mysql
ifeq ($(DB),postgres)
WITH_DB := $(POSTGRES)
else ifneq ($(DB),mysql)
$(error DB is mysql or postgres)
endif

.PHONY: help deps servers languages build demo up down test test-all lint lint-clients simulate fuzz chaos guards bench install packages clients dist

help: ## List these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/  make \1\t\2/p' Makefile | expand -t 18

deps: ## Install the missing system packages, and the tests' tools
	@tests/scripts/deps.sh test

build: ## Build libcounter.so and counter-syncer into target/release
	@tests/scripts/deps.sh build
	cargo build --locked --release -p counter-module -p counter-syncer

servers: deps ## Install PostgreSQL, and unpack the newer servers into target/servers/bin
	@tests/scripts/deps.sh postgres
	@tests/scripts/servers.sh

languages: deps ## Fetch what the clients of other languages are tested with
	@tests/scripts/deps.sh languages
	@tests/scripts/languages.sh

demo: ## Count under load, kill the syncer, and compare the sums (DB)
	@tests/scripts/deps.sh $(DB)
	$(BUILD_PRODUCT_AND) --bin demo
	@$(WITH_DB) target/debug/demo

up: ## Start a private Redis, MariaDB and syncer to play with
	@tests/scripts/deps.sh mysql
	$(BUILD_PRODUCT_AND) --bin stack
	@target/debug/stack up

down: ## Stop them, and delete their data
	@if [ -x target/debug/stack ]; then target/debug/stack down; fi

test: deps ## Run the tests on the system's Redis and MariaDB
	cargo build --locked --workspace
	cargo test --locked --workspace --doc
	cargo test --locked --workspace --lib
	$(ON) system
	FAULTS=10 target/debug/chaos
	FORM=sentinel FAULTS=6 target/debug/chaos
	target/debug/demo

test-all: test servers languages ## Also run them on the other servers, and test languages, upgrading and shipping (SETS)
	tests/scripts/release.sh
	$(ON) system --ignored
	for servers in $(SETS); do \
	  $(ON) $$servers --include-ignored && FAULTS=15 $(ON) $$servers -- target/debug/chaos || exit; \
	done
	$(ON) postgres -- target/debug/demo

lint: ## Check formatting, types, lints and doc comments
	@tests/scripts/deps.sh fuzz
	cargo fmt --all --check
	cargo check --locked --workspace
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --document-private-items
	cargo check --locked -p counter-client --no-default-features
	cargo clippy --locked --workspace --all-targets --features counter-fuzz/libfuzzer -- -D warnings

lint-clients: languages ## The same for the clients of other languages, and the scripts
	tests/scripts/lint-clients.sh

simulate: ## Run the simulation at length (SEED, SCHEDULES)
	SCHEDULES=$(or $(SCHEDULES),200000) cargo test --locked --release --workspace --test it simulation:: -- --nocapture

fuzz: ## Fuzz the parsers, guided by coverage, for ten minutes each (TARGET, FUZZ_SECONDS)
	@tests/scripts/deps.sh fuzz
	tests/scripts/fuzz.sh $(TARGET)

chaos: deps ## Inject faults under load (FORM=cluster or sentinel, DB, SEED, FAULTS)
	@tests/scripts/deps.sh $(DB)
	cargo build --locked --release --workspace
	@$(WITH_DB) $(RELEASE)/chaos

guards: servers languages ## Remove each safeguard in turn, and see its tests fail (GUARD)
	cargo run --locked --bin guards -- $(GUARD)

bench: servers ## Measure beside the alternatives (PART, DB)
	cargo build --locked --release --workspace
	@$(WITH_DB) $(BENCH) $(PART)
ifeq ($(PART),)
	@COUNTER_TEST_MYSQL=$(SERVERS)/mysqld $(BENCH) $(PER_DATABASE)
	@$(POSTGRES) $(BENCH) $(PER_DATABASE)
endif

# `make build && sudo make install` works although root has no Cargo.
install: $(if $(shell command -v cargo),build) ## Install under PREFIX (and DESTDIR)
	install -D -m 755 $(RELEASE)/counter-syncer "$(DESTDIR)$(PREFIX)/bin/counter-syncer"
	install -D -m 755 $(RELEASE)/libcounter.so "$(DESTDIR)$(PREFIX)/lib/redis/modules/libcounter.so"
	install -d "$(DESTDIR)$(PREFIX)/lib/systemd/system" "$(DESTDIR)$(PREFIX)/share/doc/redis-counter"
	sed 's|/usr/local|$(PREFIX)|' syncer/counter-syncer.service > "$(DESTDIR)$(PREFIX)/lib/systemd/system/counter-syncer.service"
	install -D -m 644 module/counter-redis.conf "$(DESTDIR)$(PREFIX)/share/redis-counter/redis.conf"
	sed -i 's|/usr/local|$(PREFIX)|' "$(DESTDIR)$(PREFIX)/share/redis-counter/redis.conf"
	install -m 644 module/counter-redis.service "$(DESTDIR)$(PREFIX)/lib/systemd/system"
	cp -R --parents README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md LICENSE docs client/*/README.md tests/README.md "$(DESTDIR)$(PREFIX)/share/doc/redis-counter"

dist: packages clients ## Both of the following

clients: ## Pack the clients of Python, Node.js, Go, Ruby and PHP into target/dist/clients
	client/pack.sh $(VERSION) "$(CLIENTS_TO)"

packages: build ## Pack the module and the syncer as a .deb, and as an archive for /usr/local, into target/dist
	rm -rf target/dist/root target/dist/redis-counter*
	$(MAKE) --no-print-directory install PREFIX=/usr/local DESTDIR=target/dist/root
	tar -czf target/dist/$(DIST).tar.gz --owner=0 --group=0 -C target/dist/root/usr --transform 's|^local|$(DIST)|' local
	rm -rf target/dist/root
ifeq ($(shell command -v dpkg-shlibdeps),)
	@echo "No .deb was built: that needs the package dpkg-dev."
else
	$(MAKE) --no-print-directory install PREFIX=/usr DESTDIR=target/dist/root
	syncer/debian/pack.sh $(VERSION) target/dist
endif
	cd target/dist && for file in redis-counter*; do sha256sum $$file > $$file.sha256; done
