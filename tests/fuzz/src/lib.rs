// SPDX-License-Identifier: GPL-2.0

//! The bodies of the fuzz targets, which the property tests run too. Each `run` takes any bytes,
//! and panics if a property fails.

pub mod draw;
pub mod events;
pub mod network;
pub mod options;
pub mod redirect;
pub mod text;
