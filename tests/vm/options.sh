# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Options that the test VM and the boot of the Debian packages share.

# QEMU is slow at wide vector instructions and at byte-wise string instructions.
# Programs avoid both on a CPU that does not advertise them.
CHEAP_CPU=qemu64,+rdrand,+aes,+pclmulqdq,+ssse3,+sse4.1,+popcnt

# Any fault ends the run.
KERNEL_OPTIONS="panic=-1 oops=panic panic_on_warn=1"
# With random addresses, QEMU would translate a program anew each time it starts.
KERNEL_OPTIONS+=" norandmaps"
# On a busy host, the first timer interrupts can come so late that the kernel panics.
KERNEL_OPTIONS+=" no_timer_check"
