#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the test kernel's configuration from $LINUX without the patches, and
# prints the path of its bzImage.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"
# shellcheck source=tools/build/source.sh
. "$ROOT/tools/build/source.sh"

fragment() {
	grep -v CONFIG_TCP_MIGRATE "$ROOT/tests/vm/base.config"
}

source=$(source_id)
tree=$CACHE/unpatched-linux-$source
objects=$CACHE/unpatched-objects-$source
key=$({
	rustc --version
	cc --version
	fragment
} | digest)

# No other build uses these directories, so they have a lock of their own.
exec 8>"$CACHE/unpatched-lock"
flock 8
if [ "$(cat "$objects/key" 2>/dev/null)" != "$key" ]; then
	[ -d "$tree" ] || unpack "$tree"
	say "building the unpatched kernel (the first time, 10 minutes or more on 2 cores)"
	mkdir -p "$objects"
	rm -f "$objects/key"
	fragment >"$objects/fragment"
	configure "$tree" "$objects" "$objects/fragment"
	kmake "$tree" "$objects" bzImage
	echo "$key" >"$objects/key"
fi
echo "$objects/arch/x86/boot/bzImage"
