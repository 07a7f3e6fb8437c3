#!/usr/bin/env bash
# Unpacks the servers of `make test-all` into target/servers, and prints their versions.
#
# They are Debian's builds, or conda-forge's where no suite of Debian has the version.
set -euo pipefail
cd "$(dirname "$0")/../.."
mkdir -p target/servers/bin
home=$PWD/target/servers

. tests/scripts/fetch.sh

from_conda() { # name in bin/, the package with its version, its program
  [ -x "$home/bin/$1" ] && return
  # Under root, PostgreSQL is started as another user, who may not be able to enter the checkout.
  local parent=$home folder
  [ "$(id -u)" != 0 ] || parent=/var/tmp
  folder=$(mktemp -d "$parent/redis-counter-$1.XXXXXX")
  chmod a+rx "$folder"
  conda_into "$folder/env" "$2"
  ln -sf "$folder/env/bin/$3" "$home/bin/$1"
}

wrap() { # name in bin/, the unpacked folder, path under its usr/, an option to add
  # The option goes second, as --no-defaults and a Redis config file must come first.
  script "$home/bin/$1" "first=\$1; shift
exec $(loader "$2" "$2/usr/$3") \"\$first\" ${4:+"'$4'"} \"\$@\""
}

# MySQL goes last, because MariaDB brings a mysqld of its own.
unpack_debian sid "$home/root" mariadb-server-core valkey-server mysql-server-core
unpack_debian trixie "$home/trixie" redis-server valkey-server
from_conda redis-8.6 redis-server=8.6.2 redis-server
from_conda postgres-18 postgresql=18.6 postgres

wrap mysqld "$home/root" sbin/mysqld "--basedir=$home/root/usr"
wrap mariadbd "$home/root" sbin/mariadbd "--basedir=$home/root/usr"
wrap valkey-9 "$home/root" bin/valkey-server
wrap valkey-8.1 "$home/trixie" bin/valkey-server
wrap redis-8.0 "$home/trixie" bin/redis-server
# MariaDB's installer looks for its server, its helpers and its SQL under one folder.
ln -sfn root/usr/share "$home/share"
ln -sfn bin "$home/sbin"
ln -sf "$(command -v my_print_defaults)" "$(command -v resolveip)" "$home/bin"
script "$home/bin/mariadb-install-db" "exec sh '$home/root/usr/bin/mariadb-install-db' \"\$@\" '--basedir=$home'"

for server in mysqld mariadbd valkey-9 valkey-8.1 redis-8.6 redis-8.0 postgres-18; do
  version=$("$home/bin/$server" --version) || fail "$server does not run: delete target/servers, and try again."
  [[ $server != mysqld || $version != *MariaDB* ]] || fail "The mysqld of Debian unstable is MariaDB's."
  echo "$server: $(grep -oE '[0-9]+(\.[0-9]+)+' <<<"${version#* }" | head -1)"
done
