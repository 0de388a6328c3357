#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the manual with Sphinx, and prints the directory that holds its HTML.
# Any warning fails the build.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"
# The pages offer the last three for download.
inputs=(tools/build/docs.sh Documentation proc/uapi tools/example rust/protocol/tests/vectors.json)
out=$CACHE/docs/$(find "${inputs[@]}" -type f | sort | xargs sha256sum | digest)
if [ ! -d "$out" ]; then
	mkdir -p "$CACHE/docs"
	find "$CACHE/docs" -mindepth 1 -maxdepth 1 -mtime +7 -exec rm -rf {} +
	part=$(mktemp -d "$out.XXXXXX")
	trap 'rm -rf "$part"' EXIT
	python3 -B -m sphinx -q -W --keep-going -b html Documentation "$part" >&2
	chmod 755 "$part"
	# Another checkout may have built the same pages meanwhile.
	mv -T "$part" "$out" 2>/dev/null || [ -d "$out" ]
fi
touch "$out"
echo "$out"
