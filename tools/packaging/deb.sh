#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds two Debian packages in $DEBS: a kernel with the module, and the tools.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../build/common.sh"

umask 022
DEBS=${DEBS:-$ROOT/debs}
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml")
architecture=$(dpkg --print-architecture)
work=$(mktemp -d "$CACHE/deb.XXXXXX")
trap 'rm -rf "$work"' EXIT

# script TREE NAME: makes a maintainer script of standard input.
script() {
	{
		printf '#!/bin/sh\nset -e\n'
		cat
	} | install -D -m755 /dev/stdin "$1/DEBIAN/$2"
}

# package TREE NAME: standard input has the rest of the control file.
package() {
	install -D -m644 "$ROOT/LICENSE" "$1/usr/share/doc/$2/copyright"
	{
		echo "Package: $2"
		echo "Version: $version"
		echo "Architecture: $architecture"
		echo "Maintainer: TCP Migrate developers <maintainers@example.invalid>"
		echo "Installed-Size: $(du -sk "$1" | cut -f1)"
		echo "Priority: optional"
		cat
	} >"$1/DEBIAN/control"
	(cd "$1" && find . -path ./DEBIAN -prune -o -type f -printf '%P\0' | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
	dpkg-deb --root-owner-group --build "$1" "$DEBS/$2_${version}_$architecture.deb" >/dev/null
	say "built $DEBS/$2_${version}_$architecture.deb"
}

kernel() {
	local tree=$work/kernel release hook

	release=$("$ROOT/tools/build/kernel.sh" install "$tree")
	# These hooks make the initramfs and the boot menu's entry.
	for hook in preinst postinst prerm postrm; do
		script "$tree" $hook <<-END
			export DEB_MAINT_PARAMS="\$*" INITRD=Yes
			[ ! -d /etc/kernel/$hook.d ] ||
			    run-parts --report --exit-on-error --arg=$release --arg=/boot/vmlinuz-$release /etc/kernel/$hook.d
		END
	done
	package "$tree" "linux-image-${release,,}-tcp-migrate" <<-END
		Section: kernel
		Depends: kmod
		Description: Linux $release with TCP connection migration
		 The kernel with the migration hooks, and the tcp_migrate module.
	END
}

tools() {
	local tree=$work/tools depends plugins

	DESTDIR=$tree PREFIX=/usr "$ROOT/tools/packaging/install.sh" 2>/dev/null
	strip "$tree"/usr/{sbin,bin}/*
	gzip -9n "$tree"/usr/share/man/*/*
	plugins=$tree/usr/lib/$(dpkg-architecture -qDEB_HOST_MULTIARCH)/wireshark/plugins
	mkdir -p "$plugins"
	ln -sr "$tree/usr/share/tcp-migrate/tcp_migrate.lua" "$plugins"
	mkdir "$work/debian"
	touch "$work/debian/control"
	depends=$(cd "$work" && dpkg-shlibdeps -O "$tree"/usr/{sbin,bin}/* 2>/dev/null)

	script "$tree" postinst <<-'END'
		[ "$1" = configure ] || exit 0
		if deb-systemd-helper --quiet was-enabled migrated.service; then
		    deb-systemd-helper enable migrated.service
		fi
		if [ -z "$DPKG_ROOT" ] && [ -d /run/systemd/system ]; then
		    systemctl daemon-reload
		    deb-systemd-invoke restart migrated.service || true
		    systemctl try-restart migrate-redirect.service || true
		fi
	END
	script "$tree" prerm <<-'END'
		if [ "$1" = remove ] && [ -z "$DPKG_ROOT" ] && [ -d /run/systemd/system ]; then
		    deb-systemd-invoke stop migrated.service migrate-redirect.service || true
		fi
	END
	script "$tree" postrm <<-'END'
		[ "$1" != purge ] || deb-systemd-helper purge migrated.service
	END
	package "$tree" tcp-migrate <<-END
		Section: net
		Depends: ${depends#*=}, init-system-helpers
		Description: keep TCP connections alive when the host's address changes
		 The migrated daemon and the migratectl command. They need a kernel with
		 the tcp_migrate module, on this host and on its peers. Also the redirection
		 cache migrate-redirect, the tracer migrate-trace and a Wireshark dissector.
	END
}

mkdir -p "$DEBS"
"$ROOT/tools/build/tools.sh" >/dev/null
"$ROOT/tools/build/trace.sh" >/dev/null
kernel
tools
