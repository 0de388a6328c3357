#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Works on patches/.
#
#   apply        patch the tree $LINUX in place
#   edit         make $TREE, a kernel tree with the series as git commits
#   regenerate   rewrite patches/ from $TREE
#   check        run checkpatch
#   variants     link a kernel without the option, and one without IPv6

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=tools/build/source.sh
. "$(dirname "$0")/source.sh"

TREE=${TREE:-$ROOT/linux}

in_tree() {
	git -C "$TREE" -c user.name="TCP Migrate developers" \
		-c user.email=maintainers@example.invalid "$@"
}

apply() {
	local trial file

	[ -d "$LINUX" ] || die "name an unpacked tree: make apply LINUX=path"
	check_version "$LINUX"
	# All or nothing: try a copy of the files first.
	trial=$(mktemp -d "$CACHE/trial.XXXXXX")
	for file in $(patched_files); do
		[ ! -e "$LINUX/$file" ] || install -D -m644 "$LINUX/$file" "$trial/$file"
	done
	(apply_series "$trial") || { rm -rf "$trial"; exit 1; }
	rm -rf "$trial"
	apply_series "$LINUX"
	say "patched $LINUX; now set CONFIG_RUST and CONFIG_TCP_MIGRATE"
}

edit() {
	[ ! -e "$TREE" ] || die "$TREE exists already"
	unpack "$TREE"
	in_tree init -q
	in_tree add -f fs/proc include net
	in_tree commit -q -m "Linux 6.12.y"
	in_tree tag base
	in_tree am -q "${PATCHES[@]}"
	say "edit $TREE, then run: make patches"
}

# An uncommitted edit joins the last patch that touches its file.
regenerate() {
	local file commit

	in_tree rev-parse -q --verify base >/dev/null 2>&1 || die "$TREE was not made by: make edit"
	in_tree add -f -N fs/proc include net
	for file in $(in_tree diff --name-only HEAD); do
		commit=$(in_tree log -1 --format=%H base.. -- "$file")
		[ -n "$commit" ] || die "no patch touches $file yet; commit it in $TREE"
		in_tree commit -q --fixup="$commit" -- "$file"
	done
	GIT_SEQUENCE_EDITOR=true in_tree rebase -q -i --autosquash base
	rm -f "${PATCHES[@]}"
	in_tree format-patch -q --zero-commit --no-signature --no-numbered -o "$ROOT/patches" base
}

check() {
	lock_cache
	tree=$(patched_tree "$(source_id)")
	# Whoever submits the series signs it off and adds it to MAINTAINERS.
	# The macro argument that it wants in parentheses is a member name.
	(cd "$tree" && scripts/checkpatch.pl --quiet --strict --no-signoff --show-types \
		--ignore FILE_PATH_CHANGES,MACRO_ARG_PRECEDENCE "${PATCHES[@]}")
}

variants() {
	local source variant objects key

	lock_cache
	source=$(source_id)
	tree=$(patched_tree "$source")
	for variant in IPV6 TCP_MIGRATE; do
		objects=$CACHE/objects-only-$variant-$source
		mkdir -p "$objects"
		{
			printf 'CONFIG_%s=y\n' 64BIT NET INET PROC_FS SYN_COOKIES WERROR "$variant"
			[ "$variant" = IPV6 ] || echo '# CONFIG_IPV6 is not set'
		} >"$objects/fragment"
		key=$(cat "${PATCHES[@]}" "$objects/fragment" | digest)
		[ "$(cat "$objects/key" 2>/dev/null)" != "$key" ] || continue
		say "linking a kernel that has $variant, and not the other"
		configure "$tree" "$objects" "$objects/fragment"
		[ "$(grep -cE '^CONFIG_(IPV6|TCP_MIGRATE)=' "$objects/.config")" = 1 ] ||
			die "the variant has both options"
		kmake "$tree" "$objects" vmlinux
		echo "$key" >"$objects/key"
	done
}

case ${1:-} in
apply | edit | regenerate | check | variants) "$1" ;;
*) die "usage: $0 apply|edit|regenerate|check|variants" ;;
esac
