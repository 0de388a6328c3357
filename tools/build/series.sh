#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Works on the series in patches/: the files that we add to Linux, and the patches to its own.
#
#   apply        apply the series to the tree $LINUX, in place
#   edit         make $TREE, a kernel tree with the series as git commits
#   regenerate   rewrite patches/ from $TREE
#   check        run checkpatch on the patches and on the files
#   variants     compile what the series touches without CONFIG_TCP_MIGRATE, and
#                without IPv6, and check that the symbols resolve
#   link         link those two kernels whole, which takes much longer

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=tools/build/source.sh
. "$(dirname "$0")/source.sh"

TREE=${TREE:-$ROOT/linux}
# The directories of $TREE that git tracks. Adding all of Linux would take minutes.
TRACKED=(fs/proc include net)

in_tree() {
	git -C "$TREE" -c user.name="TCP Migrate developers" \
		-c user.email=maintainers@example.invalid "$@"
}

apply() {
	local file

	[ -d "$LINUX" ] || die "name an unpacked tree: make apply LINUX=path"
	check_version "$LINUX"
	# Try the series on a copy of the files first, so that a failure leaves the tree as it was.
	trial=$(mktemp -d "$CACHE/trial.XXXXXX")
	trap 'rm -rf "$trial"' EXIT
	for file in $(touched_files); do
		[ ! -e "$LINUX/$file" ] || install -D -m644 "$LINUX/$file" "$trial/$file"
	done
	apply_series "$trial"
	apply_series "$LINUX"
	say "patched $LINUX; now set CONFIG_RUST and CONFIG_TCP_MIGRATE"
}

# The first commit after the tag "base" adds our files. Nothing builds them until a patch
# names them in a Makefile, so the kernel builds at every commit.
edit() {
	[ ! -e "$TREE" ] || die "$TREE exists already"
	unpack "$TREE"
	in_tree init -q
	in_tree add -f "${TRACKED[@]}"
	in_tree commit -q -m "Linux $LINE.y"
	in_tree tag base
	add_files "$TREE"
	added_files | in_tree add -f --pathspec-from-file=-
	in_tree commit -q -m "Add the files of patches/files"
	in_tree am -q "${PATCHES[@]}"
	say "edit $TREE, then run: make patches"
}

# Folds each uncommitted edit in $TREE into the last commit that touches its file.
fold_edits() {
	local file commit

	in_tree add -f -N "${TRACKED[@]}"
	for file in $(in_tree diff --name-only --no-renames HEAD); do
		commit=$(in_tree log -1 --format=%H base.. -- "$file")
		[ -n "$commit" ] || die "no patch touches $file yet; commit it in $TREE"
		in_tree commit -q --fixup="$commit" -- "$file"
	done
	GIT_SEQUENCE_EDITOR=true in_tree rebase -q -i --autosquash base
}

# A file that Linux does not have goes to patches/files, whichever commits made it.
# Each commit that changes Linux's own files becomes a patch with only those changes.
regenerate() {
	local added file

	in_tree rev-parse -q --verify base >/dev/null 2>&1 || die "$TREE was not made by: make edit"
	fold_edits
	mapfile -t added < <(in_tree diff --name-only --no-renames --diff-filter=A base HEAD)
	rm -rf "$FILES" "${PATCHES[@]}"
	for file in "${added[@]}"; do
		install -D -m644 "$TREE/$file" "$FILES/$file"
	done
	in_tree format-patch -q --zero-commit --no-signature --no-numbered -o "$SERIES" base.. \
		-- . "${added[@]/#/:(exclude)}"
}

check() {
	local added
	# Whoever submits the series signs it off. MACRO_ARG_PRECEDENCE asks for parentheses
	# around a macro's argument that is the name of a member, where C allows none.
	local checkpatch=(scripts/checkpatch.pl --quiet --strict --no-signoff --show-types --ignore MACRO_ARG_PRECEDENCE)

	! grep -l '^new file mode' "${PATCHES[@]}" || die "that patch adds a file, which belongs in patches/files"
	use_tree "$(source_id)"
	cd "$tree"
	"${checkpatch[@]}" "${PATCHES[@]}"
	# checkpatch has stricter rules for net/, so give it the paths in the kernel's tree.
	mapfile -t added < <(added_files)
	"${checkpatch[@]}" --file "${added[@]}"
}

symbols() {
	nm -j "$@" | sort -u
}

# Prints "SYMBOL OBJECT" for each global symbol of the base kernel. For the few symbols
# that the linker itself defines, the object is vmlinux.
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

# Finds the link errors that the series could cause, without building a whole kernel.
# It compiles the files that the series touches, lists the symbols that they need and this
# variant may lack, and then compiles the files that should define those. It takes symbols
# from outside net/ and fs/proc/ for granted, since none of them depends on either option.
compile_touched() {
	local compiled symbol object missing

	kmake "$tree" "$objects" prepare
	cd "$objects"
	list_built >built
	mapfile -t compiled < <(touched_files | sed -n 's/\.c$/.o/p' | grep -xFf built)
	[ ${#compiled[@]} -gt 0 ] || die "the variant builds no patched file"
	kmake "$tree" "$objects" "${compiled[@]}"

	{
		sed -n 's/^+//p' "${PATCHES[@]}"
		find "$FILES" -type f -exec cat {} +
	} | grep -oE '\w+' | sort -u >named
	comm -23 <(symbols -u "${compiled[@]}") <(symbols -g --defined-only "${compiled[@]}") |
		join -a1 - "$definitions" >needed
	: >doubtful
	while read -r symbol object; do
		if [ -z "$object" ]; then
			# The base kernel lacks this symbol. Either the series uses it and it must be
			# checked, or Linux itself uses it only in a kernel as small as this one.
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

# each_variant STEP: runs the function STEP on each variant, unless it has passed with this series.
each_variant() {
	local source variant objects key

	source=$(source_id)
	use_tree "$source"
	for variant in IPV6 TCP_MIGRATE; do
		objects=$CACHE/objects-only-$variant-$source
		mkdir -p "$objects"
		{
			printf 'CONFIG_%s=y\n' 64BIT NET INET PROC_FS SYN_COOKIES WERROR "$variant"
			[ "$variant" = IPV6 ] || echo '# CONFIG_IPV6 is not set'
		} >"$objects/fragment"
		key=$(series_id | cat - "$objects/fragment" "$ROOT/tools/build/series.sh" | digest)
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
	lock_cache variants
	definitions=$CACHE/definitions
	export LC_ALL=C
	(
		lock_cache
		list_definitions "$(source_id)" >"$definitions"
	)
	each_variant compile_touched
}

link() {
	lock_cache variants
	each_variant link_kernel
}

case ${1:-} in
apply | edit | regenerate | check | variants | link) "$1" ;;
*) die "usage: $0 apply|edit|regenerate|check|variants|link" ;;
esac
