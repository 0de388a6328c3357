#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the kernel that $KERNEL names and the module for it, and prints the directory that
# holds bzImage and tcp_migrate.ko. With an argument, it does something else:
#
#   clippy         lint the module
#   install ROOT   install the kernel and the module under ROOT, and print the kernel's
#                  release; $OBJECTS may name the build directory of another kernel

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=tools/build/source.sh
. "$(dirname "$0")/source.sh"

flavour=${KERNEL:-base}
fragments=("$ROOT/tests/vm/base.config")
toolchain=()
case $flavour in
base) ;;
debug)
	fragments+=("$ROOT/tests/vm/debug.config")
	# Linux allows KASAN together with Rust only when clang compiles the C.
	toolchain=(LLVM=-22)
	;;
*) die "KERNEL=$flavour: choose base or debug" ;;
esac

source=$(source_id)
objects=$CACHE/objects-$flavour-$source
# Each kernel has its own lock, so that a long build of one does not hold up the other.
# The base kernel's is the lock without a name.
lock=${flavour#base}

kernel_inputs() {
	echo "$source $BINDGEN_VERSION ${toolchain[*]}"
	rustc --version
	cc --version
	series_id
	cat "${fragments[@]}"
	declare -f build_kernel configure kmake
}

module_inputs() {
	kernel_inputs
	hash_sources Kbuild Cargo.toml Cargo.lock rust proc
	declare -f build_module build_both
}

build_kernel() {
	local key

	key=$(kernel_inputs | digest)
	use_tree "$source"
	[ "$(cat "$objects/key" 2>/dev/null)" != "$key" ] || return 0

	say "building the $flavour kernel (the first time, 10 minutes or more on 2 cores)"
	mkdir -p "$objects"
	rm -f "$objects/key"
	cat "${fragments[@]}" >"$objects/fragment"
	configure "$tree" "$objects" "$objects/fragment" "${toolchain[@]}"
	kmake "$tree" "$objects" "${toolchain[@]}" bzImage modules
	echo "$key" >"$objects/key"
}

# build_module DIRECTORY [MAKE ARGUMENTS...]
# Linux 6.12 writes a module's objects beside its source, so the build uses a copy of the
# source in DIRECTORY. The copy includes the tools and the tests, because Cargo reads every
# member of the workspace. rsync compares contents, so unchanged files keep their times.
build_module() {
	mkdir -p "$1"
	rsync -rc --delete --include-from=<(
		cd "$ROOT"
		printf '%s\n' /Kbuild /Cargo.toml /Cargo.lock /{rust,proc,tests,tools}/{,'**/'} '*.rs' '*.[ch]' '*.toml' '*.lds'
	) --exclude='*' "$ROOT/" "$1"
	kmake "$tree" "$objects" "${toolchain[@]}" M="$1" "${@:2}" modules
}

# build_both DIRECTORY
build_both() {
	build_kernel
	say "building the module"
	build_module "$objects-module"
	cp "$objects/arch/x86/boot/bzImage" "$objects-module/tcp_migrate.ko" "$1"
	cp -r "$tree/tools/testing/selftests/"{kselftest,run_kselftest.sh} "$1"
}

lint_module() {
	lock_cache "$lock"
	build_kernel
	build_module "$objects-clippy" CLIPPY=1 KRUSTFLAGS=-Dwarnings KCFLAGS=-Werror
}

# install_both ROOT
install_both() {
	local module release what

	lock_cache "$lock"
	if [ -n "${OBJECTS:-}" ]; then
		if ! grep -qsx CONFIG_TCP_MIGRATE=y "$OBJECTS/.config" || [ ! -e "$OBJECTS/rust/libcore.rmeta" ]; then
			die "OBJECTS=$OBJECTS is no kernel build with CONFIG_TCP_MIGRATE and CONFIG_RUST"
		fi
		objects=$(realpath "$OBJECTS")
		tree=$(realpath -qe "$objects/source" || echo "$objects")
		module=$CACHE/module-$(echo "$objects" | digest)
	else
		build_kernel
		module=$objects-module
	fi
	build_module "$module"
	release=$(cat "$objects/include/config/kernel.release")
	for what in "" "M=$module"; do
		kmake "$tree" "$objects" "${toolchain[@]}" ${what:+"$what"} INSTALL_MOD_PATH="$1" INSTALL_MOD_STRIP=1 modules_install
	done
	rm -f "$1/lib/modules/$release/build"
	install -Dm644 "$objects/arch/x86/boot/bzImage" "$1/boot/vmlinuz-$release"
	install -m644 "$objects/.config" "$1/boot/config-$release"
	install -m644 "$objects/System.map" "$1/boot/System.map-$release"
	echo "$release"
}

case ${1:-} in
'') cached "$flavour" "$lock" module_inputs build_both ;;
clippy) lint_module ;;
install) install_both "${2:?name the root to install under}" ;;
*) die "usage: $0 [clippy | install ROOT]" ;;
esac
