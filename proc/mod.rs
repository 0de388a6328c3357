// SPDX-License-Identifier: GPL-2.0

//! The module's face, as `Documentation/interface.rst` describes it.

pub(crate) mod counters;
pub(crate) mod directory;
pub(crate) mod errno;
mod forwarded;
mod request;
pub(crate) mod settings;
pub(crate) mod sockopt;
mod stall;
