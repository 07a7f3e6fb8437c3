#!/usr/bin/env bash
# Installs what is missing for a purpose: build; fuzz (build, plus C++ for libFuzzer); mysql (build,
# plus Redis and MariaDB); postgres (mysql, plus PostgreSQL and PgBouncer); test (mysql, plus
# tools); or languages (mysql, plus Node.js, PHP, Ruby, their linters, and buildah).
set -euo pipefail
cd "$(dirname "$0")/../.."
purpose=${1:?usage: deps.sh build|fuzz|mysql|postgres|test|languages}
PATH=$PATH:/usr/sbin
tools=target/tools

has() { command -v "$1" >/dev/null; }
has_libclang() { compgen -G '/usr/lib*/llvm*/lib*/libclang.so' >/dev/null || compgen -G '/usr/lib*/libclang.so*' >/dev/null; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

has cargo || { echo "Rust is missing: install it with rustup, then run this again." >&2; exit 1; }

missing=()
has cc || missing+=(build-essential)
if [ "$purpose" = fuzz ]; then
  has c++ || missing+=(g++)
  purpose=build
fi
has_libclang || [ -n "${LIBCLANG_PATH:-}" ] || missing+=(libclang-dev)
if [ "$purpose" != build ]; then
  has redis-server || missing+=(redis-server)
  has redis-cli || missing+=(redis-tools)
  has mariadbd && has mariadb-install-db || missing+=(mariadb-server)
fi
if [ "$purpose" = postgres ]; then
  compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || has initdb || missing+=(postgresql)
  has pgbouncer || missing+=(pgbouncer)
fi
if [ "$purpose" = test ]; then
  has openssl || missing+=(openssl)
  has git || missing+=(git)
  ! has dpkg || has dpkg-shlibdeps || missing+=(dpkg-dev)
  has script || missing+=(bsdutils)
  python3 -m pip --version >/dev/null 2>&1 || missing+=(python3-pip)
  [ -e /usr/share/zoneinfo/Asia/Tokyo ] || missing+=(tzdata)
fi
if [ "$purpose" = languages ]; then
  has npm || missing+=(nodejs npm)
  for package in php-{cli,redis,mysql,apcu,zip,codesniffer} php-illuminate-{database,events} composer \
    ruby{,-redis,-railties,-activerecord,-mysql2,-pg} bundler rubocop shellcheck buildah mmdebstrap python3-venv; do
    dpkg-query --showformat '${Status}' --show $package 2>/dev/null | grep -q ' installed' || missing+=("$package")
  done
fi

if [ ${#missing[@]} -gt 0 ]; then
  if ! has apt-get; then
    echo "Install the equivalents of these Debian packages, then run this again: ${missing[*]}" >&2
    exit 1
  fi
  echo "Installing the missing system packages: ${missing[*]}"
  echo "(Debian may start services of its own for them. Nothing here uses them.)"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
fi

if [ "$purpose" != build ]; then
  major=$(redis-server --version | sed -E 's/.* v=([0-9]+).*/\1/')
  if [ "$major" -lt 7 ]; then
    echo "This redis-server is version $major, but the module needs 7.0 (Debian 12, Ubuntu 24.04) or later." >&2
    exit 1
  fi
fi
[ "$purpose" = test ] || exit 0

# What only the tests need stays under target/.
mkdir -p $tools
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

for tool in promtool prometheus; do
  [ -x $tools/$tool ] && continue
  if has $tool; then
    ln -sf "$(command -v $tool)" $tools/$tool
  else
    # Unpacked, not installed: the package would start a Prometheus server.
    echo "Fetching $tool"
    fetch() { (cd "$scratch" && { apt-get download -qq $tool || apt-get download -qq prometheus; }) 2>/dev/null; }
    fetch || { as_root apt-get update -qq && fetch; } || { echo "Install $tool, then run this again." >&2; exit 1; }
    for deb in "$scratch"/*.deb; do dpkg-deb --extract "$deb" "$scratch/unpacked"; done
    install "$scratch/unpacked/usr/bin/$tool" $tools/$tool
  fi
done
