#!/usr/bin/env bash
# Fetches the client libraries and ORMs that the manual's helpers and recipes are tested with.
#
# target/languages/old and new each get a python, node, php and ruby that find one release of each
# client library. The ORMs are found by those in old.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/scripts/debian.sh
home=$PWD/target/languages
mkdir -p "$home"/{old,new}

python_with() { # old or new; requirements
  local folder=$home/$1/python-modules
  [ -d "$folder" ] || python3 -m pip install --quiet --root-user-action ignore --target "$folder" "${@:2}"
  script "$home/$1/python" "PYTHONPATH='$folder' exec python3 -B \"\$@\""
}

node_with() { # old or new; packages
  local folder=$home/$1
  [ -d "$folder/node_modules" ] ||
    npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$folder" "${@:2}"
  script "$folder/node" "NODE_PATH='$folder/node_modules' exec node \"\$@\""
}

python_with old redis==6.4.0 django==5.2 pymysql==1.2.4
python_with new redis==8.2.1
node_with old ioredis@5.8.2 redis@4.7.1
node_with new ioredis@6.2.0 redis@6.4.0
script "$home/old/php" 'exec php "$@"'
script "$home/old/ruby" 'exec ruby "$@"'

root=$home/root
unpack_debian sid "$root" php-cli php-redis ruby ruby-redis-clustering
extensions=$(echo "$root"/usr/lib/php/2*)
script "$home/new/php" "exec $(loader "$root" "$(echo "$root"/usr/bin/php[0-9]*)") -n \\
  -d 'extension_dir=$extensions' -d extension=igbinary -d extension=redis \"\$@\""
libraries=$(printf '%s:' "$root"/usr/share/rubygems-integration/all/gems/{redis,connection_pool}-*/lib \
  "$root"/usr/lib/{,x86_64-linux-gnu/}ruby/[0-9]*)
script "$home/new/ruby" "RUBYLIB='$libraries' \\
  exec $(loader "$root" "$(echo "$root"/usr/bin/ruby[0-9]*)") --disable-gems \"\$@\""

for age in old new; do
  "$home/$age/php" -r 'echo "phpredis: ", phpversion("redis"), "\n";'
  "$home/$age/ruby" -e 'require "redis"; puts "redis-rb: #{Redis::VERSION}"'
done
