# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The kernel's source: unpacks $LINUX, and keeps a copy of it with the series applied.
#
# The series has two parts. patches/files holds the files that we add, at their paths in
# the kernel's tree. The patches change Linux's own files, so they belong to one line of Linux.

LINE=6.12
FILES=$ROOT/patches/files
SERIES=$ROOT/patches/$LINE
PATCHES=("$SERIES"/*.patch)

# Prints a hash that stands for the contents of $LINUX, which is a tarball or a tree.
source_id() {
	local memo

	[ -e "$LINUX" ] || die "LINUX=$LINUX does not exist"
	if [ -d "$LINUX" ]; then
		(cd "$LINUX" && find . -name .git -prune -o -type f -printf '%p %s %T@\n') | sort | digest
		return
	fi
	# Hashing a tarball takes a second, so remember the hash until the file changes.
	memo=$CACHE/tarball-$(stat -L -c '%d %i %s %y %z' "$LINUX" | digest)
	if [ ! -s "$memo" ]; then
		digest <"$LINUX" >"$memo.$$"
		mv "$memo.$$" "$memo"
	fi
	cat "$memo"
}

# Prints a hash of the whole series.
series_id() {
	{
		cat "${PATCHES[@]}"
		(cd "$FILES" && added_files | xargs sha256sum)
	} | digest
}

check_version() {
	if ! grep -qsx "VERSION = ${LINE%.*}" "$1/Makefile" || ! grep -qx "PATCHLEVEL = ${LINE#*.}" "$1/Makefile"; then
		die "LINUX=$LINUX is not the source of Linux $LINE.y"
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
		# Kbuild refuses to build into a separate directory if the tree itself holds a build.
		make -s -C "$1.part" mrproper
	else
		tar -xf "$LINUX" --strip-components=1 -C "$1.part"
		check_version "$1.part"
	fi
	mv "$1.part" "$1"
}

# Prints the path in the kernel's tree of each file that we add.
added_files() {
	find "$FILES" -type f -printf '%P\n' | LC_ALL=C sort
}

# Prints the path of each file that the series adds or changes.
touched_files() {
	{
		added_files
		sed -n 's|^diff --git a/\([^ ]*\) .*|\1|p' "${PATCHES[@]}"
	} | sort -u
}

# add_files DIRECTORY
add_files() {
	local file
	for file in $(added_files); do
		[ ! -e "$1/$file" ] || die "$LINUX already has $file, which the series adds"
		install -D -m644 "$FILES/$file" "$1/$file"
	done
}

# apply_series DIRECTORY
apply_series() {
	local patch

	add_files "$1"
	for patch in "${PATCHES[@]}"; do
		patch -s -p1 -f --no-backup-if-mismatch -d "$1" <"$patch" >&2 ||
			die "${patch##*/} does not apply to $LINUX"
	done
}

# Brings $tree to this checkout's series, from whichever series it has. It writes only the
# files that differ, so that make rebuilds no more than it must. In the tree, .touched lists
# each file that any series has touched, and .pristine holds Linux's version of those files.
update_tree() {
	local stage=$tree.stage file

	[ -d "$tree" ] || unpack "$tree"
	mkdir -p "$tree/.pristine"
	touch "$tree/.touched"
	for file in $(touched_files | grep -vxFf "$tree/.touched"); do
		[ ! -e "$tree/$file" ] || install -D -m644 "$tree/$file" "$tree/.pristine/$file"
	done
	touched_files | sort -u - "$tree/.touched" -o "$tree/.touched"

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
}

# Prints what changes when either this checkout's series or the contents of $tree do.
tree_state() {
	series_id
	(cd "$tree" && xargs sha256sum <.touched) 2>/dev/null || true
}

# use_tree SOURCE_ID: sets $tree to a copy of $LINUX with the series applied, and keeps it
# so until the script ends. Any number of builds can use the tree at once. Only a checkout
# with a different series has to wait for them.
use_tree() {
	tree=$CACHE/linux-$1
	exec 7>"$CACHE/lock-linux-$1"
	take_lock --shared 7
	until tree_state | cmp -s - "$tree/.state"; do
		take_lock --exclusive 7
		update_tree
		tree_state >"$tree/.state"
		take_lock --shared 7
	done
}

# configure SOURCE OBJECTS FRAGMENT [MAKE ARGUMENTS...]: configures a kernel as tinyconfig
# plus the fragment. If the fragment sets an option twice, the last line counts. It fails
# if Kconfig drops an option that the fragment sets.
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
