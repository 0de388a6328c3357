# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Kernel source: unpacking $LINUX, and keeping a copy of it patched.

PATCHES=("$ROOT"/patches/*.patch)

# Names the contents of $LINUX, a tarball or a tree.
source_id() {
	[ -e "$LINUX" ] || die "LINUX=$LINUX does not exist"
	if [ -d "$LINUX" ]; then
		(cd "$LINUX" && find . -name .git -prune -o -type f -printf '%p %s %T@\n') | sort | digest
	else
		digest <"$LINUX"
	fi
}

check_version() {
	if ! grep -qsx 'VERSION = 6' "$1/Makefile" || ! grep -qx 'PATCHLEVEL = 12' "$1/Makefile"; then
		die "LINUX=$LINUX is not the source of Linux 6.12.y"
	fi
}

# unpack DIRECTORY
unpack() {
	say "unpacking $LINUX"
	rm -rf "$1.part"
	mkdir -p "$1.part"
	if [ -d "$LINUX" ]; then
		check_version "$LINUX"
		rsync -a --exclude=/.git "$LINUX/" "$1.part"
		# A separate object directory needs a tree that holds no build.
		make -s -C "$1.part" mrproper
	else
		tar -xf "$LINUX" --strip-components=1 -C "$1.part"
		check_version "$1.part"
	fi
	mv "$1.part" "$1"
}

# apply_series DIRECTORY
apply_series() {
	local patch
	for patch in "${PATCHES[@]}"; do
		patch -s -p1 -f --no-backup-if-mismatch -d "$1" <"$patch" >&2 ||
			die "${patch##*/} does not apply to $LINUX"
	done
}

patched_files() {
	sed -n 's|^diff --git a/\([^ ]*\) .*|\1|p' "${PATCHES[@]}" | sort -u
}

# Prints the path of a tree with the current series applied. Files that a new
# series leaves as they were keep their times, so the next build is short.
# The tree's .pristine holds the original of each file that was ever patched.
patched_tree() {
	local tree=$CACHE/linux-$1 stage file

	[ -d "$tree" ] || unpack "$tree"
	mkdir -p "$tree/.pristine"
	touch "$tree/.touched"
	for file in $(patched_files | comm -23 - "$tree/.touched"); do
		[ ! -e "$tree/$file" ] || install -D -m644 "$tree/$file" "$tree/.pristine/$file"
	done
	patched_files | sort -u - "$tree/.touched" -o "$tree/.touched"

	stage=$CACHE/stage
	rm -rf "$stage"
	cp -r "$tree/.pristine" "$stage"
	apply_series "$stage"
	while read -r file; do
		if [ ! -e "$stage/$file" ]; then
			rm -f "$tree/$file"
		elif ! cmp -s "$stage/$file" "$tree/$file"; then
			install -D -m644 "$stage/$file" "$tree/$file"
		fi
	done <"$tree/.touched"
	rm -rf "$stage"
	echo "$tree"
}

# configure SOURCE OBJECTS FRAGMENT [MAKE ARGUMENTS...]: tinyconfig plus the
# fragment, whose last line for each option must hold afterwards.
configure() {
	local tree=$1 objects=$2 fragment=$3 unmet
	local make=(kmake "$tree" "$objects" "${@:4}" KCONFIG_CONFIG="$objects/new.config")

	mkdir -p "$objects/merge"
	"${make[@]}" tinyconfig 2>/dev/null
	tac "$fragment" | awk 'match($0, /CONFIG_[A-Z0-9_]+/) && !seen[substr($0, RSTART, RLENGTH)]++' >"$objects/merge/last"
	(cd "$objects/merge" && "$tree/scripts/kconfig/merge_config.sh" -m ../new.config last >/dev/null)
	mv "$objects/merge/.config" "$objects/new.config"
	"${make[@]}" olddefconfig
	unmet=$(grep '^CONFIG_' "$objects/merge/last" | grep -vxFf "$objects/new.config" || true)
	[ -z "$unmet" ] || die "the kernel configuration did not take: $unmet"
	cmp -s "$objects/new.config" "$objects/.config" || cp "$objects/new.config" "$objects/.config"
}
