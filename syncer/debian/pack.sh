#!/usr/bin/env bash
# Makes a .deb of the files that `make dist` has put in FOLDER/root, and removes those.
set -euo pipefail
version=${1:?usage: pack.sh VERSION FOLDER}
here=$(cd "$(dirname "$0")" && pwd)
cd "$2"

install -d root/DEBIAN root/etc/counter-syncer root/etc/counter-redis debian
cp root/usr/share/redis-counter/redis.conf root/etc/counter-redis
echo /etc/counter-redis/redis.conf >root/DEBIAN/conffiles
cp root/usr/share/doc/redis-counter/{LICENSE,copyright}
install -m 755 "$here"/{postinst,prerm} root/DEBIAN
# The packager's umask must not decide who can read the files.
chmod -R u=rwX,go=rX root

# dpkg-shlibdeps and dpkg-gencontrol want to stand in a source package.
cp "$here/control" debian
printf 'redis-counter (%s) unstable; urgency=medium\n\n  * Release.\n\n -- redis-counter <>  %s\n' \
  "$version" "$(date -R)" >debian/changelog
dpkg-shlibdeps --warnings=0 root/usr/bin/counter-syncer root/usr/lib/redis/modules/libcounter.so
dpkg-gencontrol -Proot
dpkg-deb --root-owner-group -Zxz -z3 --build root .
rm -r root debian
