#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the test kernel and the module, and prints the directory that holds
# bzImage and tcp_migrate.ko. With "clippy", lints the module instead.
# With "install ROOT", puts both under ROOT and prints the release; there,
# $OBJECTS may name the build directory of another kernel.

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
	# Rust has KASAN only with clang.
	toolchain=(LLVM=-22)
	;;
*) die "KERNEL=$flavour: choose base or debug" ;;
esac

module_files() {
	(cd "$ROOT" && find Kbuild Cargo.toml Cargo.lock rust proc -name tests -prune -o -type f -print | sort)
}

source=$(source_id)
kernel_key=$({
	echo "$source $BINDGEN_VERSION"
	rustc --version
	cc --version
	cat "${PATCHES[@]}" "${fragments[@]}" "$ROOT"/tools/build/{kernel,source}.sh
} | digest)
key=$({
	echo "$kernel_key"
	module_files | (cd "$ROOT" && xargs sha256sum)
} | digest)
objects=$CACHE/objects-$flavour-$source
out=$CACHE/out/$flavour-$key

build_kernel() {
	tree=$(patched_tree "$source")
	[ "$(cat "$objects/key" 2>/dev/null)" != "$kernel_key" ] || return 0

	say "building the $flavour kernel (the first time, 10 minutes or more on 2 cores)"
	mkdir -p "$objects"
	rm -f "$objects/key"
	cat "${fragments[@]}" >"$objects/fragment"
	configure "$tree" "$objects" "$objects/fragment" "${toolchain[@]}"
	kmake "$tree" "$objects" "${toolchain[@]}" bzImage modules
	echo "$kernel_key" >"$objects/key"
}

# Linux 6.12 builds a module where its source is, so give it a copy.
# Cargo wants to see every member of the workspace.
# build_module DIRECTORY [MAKE ARGUMENTS...]
build_module() {
	mkdir -p "$1"
	rsync -rc --delete --include-from=<(
		cd "$ROOT"
		printf '%s\n' /Kbuild /Cargo.toml /Cargo.lock /{rust,proc,tests,tools}/{,'**/'} '*.rs' '*.[ch]' '*.toml' '*.lds'
	) --exclude='*' "$ROOT/" "$1"
	kmake "$tree" "$objects" "${toolchain[@]}" M="$1" "${@:2}" modules
}

if [ "${1:-}" = clippy ]; then
	lock_cache
	build_kernel
	build_module "$objects-clippy" CLIPPY=1 KRUSTFLAGS=-Dwarnings KCFLAGS=-Werror
	exit
fi

if [ "${1:-}" = install ]; then
	lock_cache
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
		kmake "$tree" "$objects" "${toolchain[@]}" ${what:+"$what"} INSTALL_MOD_PATH="$2" INSTALL_MOD_STRIP=1 modules_install
	done
	rm -f "$2/lib/modules/$release/build"
	install -Dm644 "$objects/arch/x86/boot/bzImage" "$2/boot/vmlinuz-$release"
	install -m644 "$objects/.config" "$2/boot/config-$release"
	install -m644 "$objects/System.map" "$2/boot/System.map-$release"
	echo "$release"
	exit
fi

if [ ! -d "$out" ]; then
	lock_cache
	build_kernel
	say "building the module"
	build_module "$objects-module"
	mkdir -p "$out.part"
	cp "$objects/arch/x86/boot/bzImage" "$objects-module/tcp_migrate.ko" "$out.part"
	cp -r "$tree/tools/testing/selftests/"{kselftest,run_kselftest.sh} "$out.part"
	publish "$out"
fi
touch "$out"
echo "$out"
