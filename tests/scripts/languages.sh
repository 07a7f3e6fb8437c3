#!/usr/bin/env bash
# Fetches the Redis libraries and frameworks that the client packages are tested with.
#
# target/languages/old and new each get a python, node, php and ruby that find one release of each
# library. The frameworks are found by those in old. There is one go, with one go-redis.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/scripts/fetch.sh
home=$PWD/target/languages
mkdir -p "$home"/{old,new}

python_with() { # old or new; requirements
  local folder=$home/$1/python-modules
  [ -d "$folder" ] || pip_into "$folder" "${@:2}"
  script "$home/$1/python" "PYTHONPATH='$folder':\$PYTHONPATH exec python3 -B \"\$@\""
}

node_with() { # old or new; packages
  local folder=$home/$1
  [ -d "$folder/node_modules" ] || npm_into "$folder" "${@:2}"
  script "$folder/node" "NODE_PATH='$folder/node_modules':\$NODE_PATH exec node \"\$@\""
}

python_with old redis==6.4.0 django==5.2 pymysql==1.2.4 'psycopg[binary]==3.3.10'
python_with new redis==8.2.1
node_with old ioredis@5.8.2 redis@4.7.1
node_with new ioredis@6.2.0 redis@6.4.0 typescript@5.9.3 @types/node@20.19.25 esbuild@0.28.2
script "$home/old/php" 'exec php -d apc.enable_cli=1 "$@"'
script "$home/old/ruby" 'exec ruby "$@"'

root=$home/root
unpack_debian sid "$root" php-cli php-redis ruby ruby-redis-clustering golang-github-redis-go-redis-dev
extensions=$(echo "$root"/usr/lib/php/2*)
script "$home/new/php" "exec $(loader "$root" "$(echo "$root"/usr/bin/php[0-9]*)") -n \\
  -d 'extension_dir=$extensions' -d extension=igbinary -d extension=redis \"\$@\""
libraries=$(printf '%s:' "$root"/usr/share/rubygems-integration/all/gems/{redis,connection_pool}-*/lib \
  "$root"/usr/lib/{,x86_64-linux-gnu/}ruby/[0-9]*)
script "$home/new/ruby" "RUBYLIB='$libraries'\$RUBYLIB \\
  exec $(loader "$root" "$(echo "$root"/usr/bin/ruby[0-9]*)") --disable-gems \"\$@\""

[ -x "$home/golang/bin/go" ] || conda_into "$home/golang" go-nocgo=1.26
script "$home/go" "PATH='$home/golang/bin':\$PATH GOCACHE='$home/go-cache' GOTOOLCHAIN=local CGO_ENABLED=0 \\
  exec go \"\$@\""
# The go.mod of a program that uses go-redis, as Debian has it.
sources=$root/usr/share/gocode/src
{
  printf 'module application\n\ngo 1.24\n'
  for module in redis/go-redis/v9@v9.17.2 cespare/xxhash/v2@v2.3.0 dgryski/go-rendezvous@v0.0.0-20200823014737-9f7001d12a5f; do
    name=github.com/${module%@*}
    folder=$sources/$name
    [ -e "$folder/go.mod" ] || folder=$sources/${name%/v[0-9]}
    # Its own list has what only its tests need, and Go would look for that.
    printf 'module %s\n\ngo 1.21\n' "$name" >"$folder/go.mod"
    printf 'require %s %s\nreplace %s => "%s"\n' "$name" "${module#*@}" "$name" "$folder"
  done
} >"$home/go.mod"

for age in old new; do
  "$home/$age/php" -r 'echo "phpredis: ", phpversion("redis"), "\n";'
  "$home/$age/ruby" -e 'require "redis"; puts "redis-rb: #{Redis::VERSION}"'
done
