// SPDX-License-Identifier: GPL-2.0

//! The engine as the first release had it. `build.rs` fetches the source.

#![no_std]
// It can no longer be changed to please a newer compiler.
#![allow(warnings, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/lib.rs"));
