# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and helpers that the build scripts share.

set -euo pipefail
shopt -s inherit_errexit

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tcp-migrate}
LINUX=${LINUX:-/usr/src/linux-source-6.12.tar.xz}
JOBS=$(nproc)
BINDGEN_VERSION=0.73.2
BINDGEN=$CACHE/bindgen-$BINDGEN_VERSION/bin/bindgen
RUFF_VERSION=0.14.0
RUFF=$CACHE/ruff-$RUFF_VERSION/bin/ruff
SERVER_PACKAGES=(nginx openssh-server openssh-sftp-server postgresql-15 iperf3 bind9 bind9-libs)
SERVERS=$CACHE/servers-$(IFS=+ && echo "${SERVER_PACKAGES[*]}")

# Debian's Rust has the library source that the kernel needs; rustup's would hide it.
export PATH=/usr/bin:$PATH:/usr/sbin:/sbin
# Cargo goes by file times, so checkouts that build at once need one each.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$CACHE/target}
# The kernel's Makefile must not take these from ours.
unset MAKEFLAGS MAKELEVEL MFLAGS

mkdir -p "$CACHE"

say() {
	echo "==> $*" >&2
}

die() {
	echo "error: $*" >&2
	exit 1
}

digest() {
	sha256sum | cut -c1-16
}

# Checkouts share the cache's working trees, so builds take turns.
lock_cache() {
	exec 9>"$CACHE/lock"
	flock -n 9 || {
		say "waiting for another build that uses $CACHE"
		flock 9
	}
}

# Turns $1.part into $1, and drops the results that were used longest ago.
publish() {
	rm -rf "$1"
	mv "$1.part" "$1"
	find "$CACHE/out" -mindepth 1 -maxdepth 1 -printf '%T@ %p\n' | sort -rn |
		tail -n +49 | cut -d' ' -f2- | xargs -r -d'\n' rm -rf
}

# kmake SOURCE OBJECTS ARGUMENTS...
kmake() {
	make -s -C "$1" O="$2" -j"$JOBS" BINDGEN="$BINDGEN" "${@:3}" >&2
}
