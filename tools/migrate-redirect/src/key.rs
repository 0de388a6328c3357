// SPDX-License-Identifier: GPL-2.0

//! The secret that a host shares with a cache.

use data_encoding::{BASE64, HEXLOWER};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use std::fmt;

pub type KeyId = [u8; 8];
pub type Tag = [u8; 16];

/// To keep the secret out of logs, a key has no `Debug`, and displays as its identifier.
#[derive(Clone, PartialEq)]
pub struct Key {
    secret: [u8; 32],
    id: KeyId,
}

impl Key {
    pub fn new(secret: [u8; 32]) -> Self {
        let id = Default::default();
        let [a, b, c, d, e, f, g, h, ..] = Self { secret, id }.sign(b"identifier");
        let id = [a, b, c, d, e, f, g, h];
        Self { secret, id }
    }

    /// Reads a key file: the secret in base64, among blank lines and comments. An error gives its
    /// line number but quotes nothing, since the line may be the secret.
    pub fn parse(text: &str) -> Result<Self, (usize, String)> {
        let lines = text
            .lines()
            .map(|line| line.split('#').next().unwrap_or(line).trim());
        let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty());
        let (number, line) = lines.next().unwrap_or((1, ""));
        let secret = BASE64
            .decode(line.as_bytes())
            .ok()
            .and_then(|secret| secret.try_into().ok());
        let expected = "expected 32 bytes in base64, as `migrate-redirect --new-key` writes them";
        match (secret, lines.next()) {
            (None, _) => Err((number, expected.into())),
            (_, Some((number, _))) => {
                Err((number, "the file must hold one key and nothing else".into()))
            }
            (Some(secret), None) => Ok(Self::new(secret)),
        }
    }

    /// The text of its key file.
    pub fn reveal(&self) -> String {
        format!("{}\n", BASE64.encode(&self.secret))
    }

    pub fn id(&self) -> KeyId {
        self.id
    }

    fn mac(&self, data: &[u8]) -> Hmac<Sha256> {
        Hmac::new_from_slice(&self.secret)
            .expect("HMAC takes a key of any length")
            .chain_update(data)
    }

    pub(crate) fn sign(&self, data: &[u8]) -> Tag {
        let (mut tag, full) = (Tag::default(), self.mac(data).finalize().into_bytes());
        tag.iter_mut().zip(full).for_each(|(to, from)| *to = from);
        tag
    }

    /// Checks a tag in constant time.
    pub(crate) fn verifies(&self, data: &[u8], tag: &Tag) -> bool {
        self.mac(data).verify_truncated_left(tag).is_ok()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.id))
    }
}
