// SPDX-License-Identifier: GPL-2.0

//! Domain names as they are written in the configuration and in key files.

use hickory_proto::rr::Name;

/// A name is absolute whether or not it ends with a dot.
pub fn parse(text: &str) -> Option<Name> {
    let mut name = Name::from_ascii(text)
        .ok()
        .filter(|name| name.num_labels() > 0)?;
    name.set_fqdn(true);
    Some(name)
}
