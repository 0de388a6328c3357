#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Works on patches/.
#
#   apply        patch the tree $LINUX in place
#   edit         make $TREE, a kernel tree with the series as git commits
#   regenerate   rewrite patches/ from $TREE
#   check        run checkpatch
#   variants     compile the patched files without the option, and without IPv6,
#                and check that their symbols resolve
#   link         link those two kernels whole, which takes much longer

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

symbols() {
	nm -j "$@" | sort -u
}

# Prints "SYMBOL OBJECT" for each global of the test kernel. The linker itself defines a few.
list_definitions() (
	cd "$CACHE/objects-base-$1"
	{
		ar t vmlinux.a | xargs nm -A -g --defined-only 2>/dev/null | sed -E 's/^([^:]*):.* ([^ ]*)$/\2 \1/'
		symbols -g --defined-only vmlinux | sed 's/$/ vmlinux/'
	} | sort -s -u -k1,1
)

# Prints the objects that Kbuild would put in the variant's archives.
list_built() {
	find "$objects" -name built-in.a -delete
	kmake "$tree" "$objects" -n net/ fs/proc/ 2>&1 | grep -oE 'printf "[^"]*/%s " [^|]*' | tr -d '"' |
		awk '{ sub("%s", "", $2); for (i = 3; i <= NF; i++) print $2 $i }' | sort -u
}

# Compiles the files that the series touches, and then whatever has to define the symbols
# that it adds to them. Outside net/ and fs/proc/, no definition depends on either option.
compile_touched() {
	local compiled symbol object missing

	kmake "$tree" "$objects" prepare
	cd "$objects"
	list_built >built
	mapfile -t compiled < <(patched_files | sed -n 's/\.c$/.o/p' | grep -xFf built)
	[ ${#compiled[@]} -gt 0 ] || die "the variant builds no patched file"
	kmake "$tree" "$objects" "${compiled[@]}"

	sed -n 's/^+//p' "${PATCHES[@]}" | grep -oE '\w+' | sort -u >named
	comm -23 <(symbols -u "${compiled[@]}") <(symbols -g --defined-only "${compiled[@]}") |
		join -a1 - "$definitions" >needed
	: >doubtful
	while read -r symbol object; do
		if [ -z "$object" ]; then
			# Only a kernel as small as this one has it, unless it is the series' own.
			! grep -qxF "$symbol" named || echo "$symbol" >>doubtful
		elif [[ $object != @(net|fs/proc)/* ]]; then
			continue
		elif ! grep -qxF "$object" built; then
			echo "$symbol" >>doubtful
			mapfile -t -O ${#compiled[@]} compiled < <(
				cd "$tree" && sed 's/o$/c/' "$objects/built" | xargs grep -slw "$symbol" | sed 's/c$/o/'
			)
		elif grep -qxF "$symbol" named; then
			echo "$symbol" >>doubtful
			compiled+=("$object")
		fi
	done <needed
	mapfile -t compiled < <(printf '%s\n' "${compiled[@]}" | sort -u)
	kmake "$tree" "$objects" "${compiled[@]}"
	missing=$(symbols -g --defined-only "${compiled[@]}" | comm -13 - doubtful | xargs)
	[ -z "$missing" ] || die "unresolved symbols: $missing"
}

link_kernel() {
	kmake "$tree" "$objects" vmlinux
}

# each_variant STEP
each_variant() {
	local source variant objects key

	source=$(source_id)
	tree=$(patched_tree "$source")
	for variant in IPV6 TCP_MIGRATE; do
		objects=$CACHE/objects-only-$variant-$source
		mkdir -p "$objects"
		{
			printf 'CONFIG_%s=y\n' 64BIT NET INET PROC_FS SYN_COOKIES WERROR "$variant"
			[ "$variant" = IPV6 ] || echo '# CONFIG_IPV6 is not set'
		} >"$objects/fragment"
		key=$(cat "${PATCHES[@]}" "$objects/fragment" "$ROOT/tools/build/series.sh" | digest)
		[ "$(cat "$objects/$1.key" 2>/dev/null)" != "$key" ] || continue
		say "checking a kernel that has $variant, and not the other"
		configure "$tree" "$objects" "$objects/fragment"
		[ "$(grep -cE '^CONFIG_(IPV6|TCP_MIGRATE)=' "$objects/.config")" = 1 ] ||
			die "the variant has both options"
		("$1")
		echo "$key" >"$objects/$1.key"
	done
}

variants() {
	KERNEL=base "$ROOT/tools/build/kernel.sh" >/dev/null
	lock_cache
	export LC_ALL=C
	definitions=$CACHE/definitions
	list_definitions "$(source_id)" >"$definitions"
	each_variant compile_touched
}

link() {
	lock_cache
	each_variant link_kernel
}

case ${1:-} in
apply | edit | regenerate | check | variants | link) "$1" ;;
*) die "usage: $0 apply|edit|regenerate|check|variants|link" ;;
esac
