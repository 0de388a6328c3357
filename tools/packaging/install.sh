#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Installs the daemon, the command and what goes with them under $DESTDIR$PREFIX.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../build/common.sh"

PREFIX=${PREFIX:-/usr/local}
# The unit has to name the daemon by this path.
[[ $PREFIX =~ ^/[[:alnum:]/._+-]*$ ]] ||
	die "PREFIX=$PREFIX must be an absolute path of letters, digits and /._+-"
PREFIX=${PREFIX%/}
here=$ROOT/tools/packaging
tools=$("$ROOT/tools/build/tools.sh")

# put PATH [MODE]: installs standard input.
put() {
	install -D -m"${2:-644}" /dev/stdin "${DESTDIR:-}$PREFIX/$1"
}

put sbin/migrated 755 <"$tools/migrated"
put bin/migratectl 755 <"$tools/migratectl"
sed "s|@PREFIX@|$PREFIX|" "$here/migrated.service" | put lib/systemd/system/migrated.service
put include/linux/tcp_migrate.h <"$ROOT/proc/uapi/linux/tcp_migrate.h"
put share/doc/tcp-migrate/examples/migrated.toml <"$here/migrated.toml"
for page in migrated.8 migratectl.8 migrated.toml.5; do
	put "share/man/man${page##*.}/$page" <"$here/$page"
done
for command in "migrated --completions" "migratectl completions"; do
	read -r name option <<<"$command"
	"$tools/$name" "$option" bash | put "share/bash-completion/completions/$name"
	"$tools/$name" "$option" fish | put "share/fish/vendor_completions.d/$name.fish"
	zsh=site-functions
	[ "$PREFIX" != /usr ] || zsh=vendor-completions
	"$tools/$name" "$option" zsh | put "share/zsh/$zsh/_$name"
done
say "installed in ${DESTDIR:-}$PREFIX"
