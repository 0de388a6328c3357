# SPDX-License-Identifier: GPL-2.0
#
# Every target installs what it lacks. Builds go to $(CACHE), outside the
# checkout. Documentation/testing.rst explains the variables.

export CACHE LINUX TREE KERNEL CLOCK TIMEOUT CASE DESTDIR PREFIX OBJECTS DEBS

BUILD := tools/build

.PHONY: all deps demo vm test test-host test-vm test-kernel test-series lint format apply edit patches help
.PHONY: install deb test-packages
.NOTPARALLEL:

all: deps  ## build the test kernel and the module
	@$(BUILD)/kernel.sh

deps:
	@$(BUILD)/deps.sh

demo: deps  ## watch a download, then an ssh session, survive address changes
	@tests/vm/run.sh tests/demo/download.sh
	@tests/vm/run.sh tests/demo/ssh.py

install:  ## install the daemon and the command under DESTDIR and PREFIX
	@$(BUILD)/deps.sh tools
	@tools/packaging/install.sh

deb: deps  ## build Debian packages of the kernel and of the tools, in DEBS
	@tools/packaging/deb.sh

vm: deps  ## run the script RUN in the VM, or a shell
	@tests/vm/run.sh "$$RUN"

test: $(if $(CASE),,test-host test-vm test-packages) test-kernel  ## run every test, or the kselftests that CASE names

test-host: deps
	@$(BUILD)/cargo.sh test --locked --workspace

test-vm: deps
	@tests/vm/check.sh

test-kernel: deps
	@upstream=$$($(BUILD)/upstream.sh) && \
		UPSTREAM=$$upstream TIMEOUT=$${TIMEOUT:-3600} tests/vm/run.sh tests/kselftest/run.sh

test-series: deps  ## link the patched kernel without the option, and without IPv6
	@$(BUILD)/series.sh variants

test-packages: deps  ## boot the Debian packages, and try the other ways to install
	@tests/packages/run.sh

lint:  ## run every linter
	@$(BUILD)/deps.sh lint
	@$(BUILD)/lint.sh

format:  ## format the Rust and Python source
	@$(BUILD)/deps.sh lint
	@$(BUILD)/lint.sh format

apply:  ## apply patches/ to the kernel tree LINUX, in place
	@$(BUILD)/series.sh apply

edit: deps  ## make a kernel tree with patches/ as git commits, in TREE
	@$(BUILD)/series.sh edit

patches:  ## regenerate patches/ from that tree
	@$(BUILD)/series.sh regenerate

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14
