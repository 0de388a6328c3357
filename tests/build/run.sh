#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tests the build scripts: the commands that work on the series, and the cache. Each case
# gets a copy of the scripts and the series, an empty cache, and a miniature Linux that has
# only the files that the patches change. Nothing is compiled.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"
# shellcheck source=tools/build/source.sh
. "$ROOT/tools/build/source.sh"

work=$(mktemp -d "$CACHE/build-test.XXXXXX")
trap 'rm -rf "$work"' EXIT

use_tree "$(source_id)"
cp -r "$tree/.pristine" "$work/linux"
cp "$tree"/{Makefile,.gitattributes} "$work/linux"
tar -cf "$work/linux.tar" -C "$work" linux

export TREE=tree
OURS=net/ipv4/tcp_migrate.c
LINUXS=net/ipv6/tcp_ipv6.c

series() {
	tools/build/series.sh "$@" 2>log
}

# in_scripts COMMANDS: runs them with the copy's build functions.
in_scripts() {
	bash -c ". tools/build/common.sh; . tools/build/source.sh; $1" 2>>log
}

# refused TEXT COMMAND...
refused() {
	if "${@:2}"; then
		die "${*:2} succeeded"
	fi
	grep -q "$1" log
}

case_regenerating_an_unedited_tree_changes_nothing() {
	series edit
	series regenerate
	diff -r "$ROOT/patches" patches
}

case_an_edit_to_our_file_changes_no_patch() {
	series edit
	echo "/* edited */" >>"$TREE/$OURS"
	series regenerate
	grep -q edited "patches/files/$OURS"
	diff -r "$SERIES" "patches/$LINE"
}

case_a_commit_is_split_into_a_file_and_a_patch() {
	local patch

	series edit
	echo "/* added */" >"$TREE/net/ipv4/added.c"
	echo "/* edited */" >>"$TREE/$LINUXS"
	git -C "$TREE" add net
	git -C "$TREE" -c user.name=Test -c user.email=test@example.invalid commit -qm split
	series regenerate
	grep -q added patches/files/net/ipv4/added.c
	patch=$(echo "patches/$LINE"/*-split.patch)
	[ "$(grep '^diff' "$patch")" = "diff --git a/$LINUXS b/$LINUXS" ]
}

case_apply_gives_what_is_built_and_works_only_once() {
	local file

	cp -r "$work/linux" own
	LINUX=$PWD/own series apply
	LINUX=$PWD/own refused "already has" series apply
	for file in $(touched_files); do
		cmp "own/$file" "$tree/$file"
	done
}

case_apply_changes_nothing_if_a_patch_fails() {
	cp -r "$work/linux" own
	: >"own/$LINUXS"
	cp -r own before
	LINUX=$PWD/own refused "does not apply" series apply
	diff -r before own
}

# shellcheck disable=SC2016
case_the_cached_tree_follows_the_series_and_keeps_other_files_times() {
	local update='use_tree "$(source_id)"; echo "$tree"' cached

	echo "/* added */" >patches/files/net/ipv4/added.c
	cached=$(in_scripts "$update")
	[ -e "$cached/net/ipv4/added.c" ]
	find "$cached" -type f -exec touch -d 2000-01-01 {} +
	rm patches/files/net/ipv4/added.c
	echo "/* edited */" >>"patches/files/$OURS"
	in_scripts "$update" >/dev/null
	[ ! -e "$cached/net/ipv4/added.c" ]
	[ "$(find "$cached"/* -type f -newermt 2000-01-02)" = "$cached/$OURS" ]
}

case_a_replaced_tarball_gets_a_new_id() {
	local first

	echo one >tarball
	first=$(LINUX=tarball in_scripts source_id)
	echo two >other
	touch -r tarball other
	cp -p other tarball
	[ "$(LINUX=tarball in_scripts source_id)" != "$first" ]
}

# The first build reads the source after an edit, so it does not match the key that it began with.
# shellcheck disable=SC2016
case_a_result_is_built_once_and_never_kept_under_a_stale_key() {
	local get='inputs() { cat source; }
		build() { [ -e builds ] || echo new >source; echo >>builds; cp source "$1"; }
		cat "$(cached test test inputs build)/source"'

	echo old >source
	[ "$(in_scripts "$get")" = new ]
	[ "$(in_scripts "$get")" = new ]
	[ "$(wc -l <builds)" = 2 ]
	echo old >source
	[ "$(in_scripts "$get")" = old ]
}

for name in $(compgen -A function case_); do
	mkdir -p "$work/$name/tools"
	cd "$work/$name"
	cp -r "$ROOT/patches" .
	cp -r "$ROOT/tools/build" tools
	title=${name#case_}
	title=${title//_/ }
	(
		trap '[ $? = 0 ] || { cat log; echo "not ok - $title"; }' EXIT
		CACHE=$PWD/cache LINUX=$work/linux.tar "$name"
	)
	echo "ok - $title"
done
