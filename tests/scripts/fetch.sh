# shellcheck shell=bash
# Sourced by the other scripts: ways to fetch a program or a library into a folder, without installing it.

fail() { echo "$1" >&2; exit 1; }

pip_into() { # folder; arguments of pip install
  python3 -m pip install --quiet --disable-pip-version-check --root-user-action ignore --target "$@"
}

npm_into() { # folder; packages
  npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$@"
}

conda_into() { # folder; packages
  command -v micromamba >/dev/null ||
    fail "The tests take ${*:2} from conda-forge: install micromamba, then run this again."
  echo "Fetching from conda-forge: ${*:2}"
  micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@" >/dev/null
}

# Programs of another suite than the system's bring their own C library, and are started through `loader`.
unpack_debian() { # the suite; into this folder; the packages, of which the last overwrites the others' files
  local suite=$1 root=$2 sources=/etc/apt/sources.list.d/debian.sources scratch package deb
  shift 2
  [ -d "$root" ] && return
  [ -r $sources ] && [ "$(uname -m)" = x86_64 ] ||
    fail "make test-all needs Debian 12 or later on x86-64: it takes packages from the mirror in $sources."
  echo "Fetching from Debian $suite: $*"
  scratch=$(mktemp -d)
  mkdir -p "$scratch"/{sources,lists/partial,cache/archives/partial}
  touch "$scratch/status"
  sed -e '/^$/,$d' -e "s/^Suites:.*/Suites: $suite/" $sources >"$scratch/sources/debian.sources"
  local apt=(apt-get -qq -y -o APT::Sandbox::User="$(id -un)" -o Dir::Etc::SourceList=/dev/null
    -o Dir::Etc::SourceParts="$scratch/sources" -o Dir::State::Lists="$scratch/lists"
    -o Dir::State::status="$scratch/status" -o Dir::Cache="$scratch/cache")
  "${apt[@]}" update
  # One by one, because apt will not select MySQL and MariaDB together.
  for package; do
    "${apt[@]}" install --download-only --no-install-recommends "$package" >/dev/null ||
      fail "Debian $suite has no installable $package today."
  done
  rm -rf "$root.partial"
  for deb in "$scratch"/cache/archives/{*,"${!#}"_*}.deb; do
    dpkg-deb --extract "$deb" "$root.partial"
  done
  mv "$root.partial" "$root"
  rm -rf "$scratch"
}

loader() { # the unpacked folder, a program in it; prints the words that start the program
  local libs=$1/usr/lib/x86_64-linux-gnu
  echo "'$libs/ld-linux-x86-64.so.2' --argv0 '$2' --library-path '$libs' '$2'"
}

script() { # path, shell code
  printf '#!/bin/sh\n%s\n' "$2" >"$1"
  chmod +x "$1"
}
