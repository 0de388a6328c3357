# SPDX-License-Identifier: GPL-2.0
#
# Every target installs what it lacks. Builds go to $(CACHE), outside the
# checkout. Documentation/testing.rst explains the variables.

export CACHE LINUX TREE KERNEL CLOCK TIMEOUT CASE

BUILD := tools/build

.PHONY: all deps demo vm test test-host test-kernel test-series lint format apply edit patches help
.NOTPARALLEL:

all: deps  ## build the test kernel and the module
	@$(BUILD)/kernel.sh

deps:
	@$(BUILD)/deps.sh

demo: deps  ## watch a download survive an address change
	@tests/vm/run.sh tests/demo/download.sh

vm: deps  ## run the script RUN in the VM, or a shell
	@tests/vm/run.sh "$$RUN"

test: $(if $(CASE),,test-host) test-kernel  ## run every test, or the kselftests that CASE names

test-host: deps
	@$(BUILD)/cargo.sh test --locked --workspace

test-kernel: deps
	@upstream=$$($(BUILD)/upstream.sh) && \
		UPSTREAM=$$upstream TIMEOUT=$${TIMEOUT:-3600} tests/vm/run.sh tests/kselftest/run.sh

test-series: deps  ## link the patched kernel without the option, and without IPv6
	@$(BUILD)/series.sh variants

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
