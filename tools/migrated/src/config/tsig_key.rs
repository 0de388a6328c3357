// SPDX-License-Identifier: GPL-2.0

//! The key file that `tsig-keygen` writes. No error message quotes the file, because any word
//! in it may be the secret.

use hickory_proto::rr::rdata::tsig::TsigAlgorithm;
use hickory_proto::rr::Name;
use hmac::digest::KeyInit;
use hmac::{Hmac, Mac};
use migrate_host::input::{self, Fault};
use std::fmt;
use std::path::Path;
use subtle::ConstantTimeEq;

const CONTENTS: &str = "a key has one `algorithm` and one `secret`";

/// To keep the secret out of logs, a key has no `Debug`, and its `Display` leaves the secret out.
#[derive(Clone, PartialEq)]
pub struct TsigKey {
    pub name: Name,
    pub algorithm: TsigAlgorithm,
    secret: Vec<u8>,
}

/// Splits text in the syntax of `named.conf` into words, each with its line.
fn words(text: &str) -> Result<Vec<(usize, &str)>, Fault> {
    let (mut words, mut line, mut rest) = (Vec::new(), 1, text);
    while let Some(first) = rest.chars().next() {
        let through = |opening: usize, end: &str, what: &str| match rest[opening..].find(end) {
            Some(at) => Ok(opening + at + end.len()),
            None => Err((line, format!("{what} is never closed"))),
        };
        let (length, counts) = match first {
            _ if first.is_whitespace() => (first.len_utf8(), false),
            _ if first == '#' || rest.starts_with("//") => {
                (rest.find('\n').unwrap_or(rest.len()), false)
            }
            _ if rest.starts_with("/*") => (through(2, "*/", "a comment")?, false),
            '"' => (through(1, "\"", "a quotation mark")?, true),
            '{' | '}' | ';' => (1, true),
            _ => (
                rest.find(|next: char| next.is_whitespace() || "{};\"#".contains(next))
                    .unwrap_or(rest.len()),
                true,
            ),
        };
        let (word, later) = rest.split_at(length);
        if counts {
            words.push((line, word.trim_matches('"')));
        }
        (line, rest) = (line + word.matches('\n').count(), later);
    }
    Ok(words)
}

fn algorithm(word: &str) -> Option<TsigAlgorithm> {
    match word.to_ascii_lowercase().as_str() {
        "hmac-sha1" => Some(TsigAlgorithm::HmacSha1),
        "hmac-sha224" => Some(TsigAlgorithm::HmacSha224),
        "hmac-sha256" => Some(TsigAlgorithm::HmacSha256),
        "hmac-sha384" => Some(TsigAlgorithm::HmacSha384),
        "hmac-sha512" => Some(TsigAlgorithm::HmacSha512),
        _ => None,
    }
}

fn secret(word: &str) -> Option<Vec<u8>> {
    let compact: String = word.split_whitespace().collect();
    data_encoding::BASE64
        .decode(compact.as_bytes())
        .ok()
        .filter(|secret| !secret.is_empty())
}

struct Reader<'a> {
    words: std::vec::IntoIter<(usize, &'a str)>,
    line: usize,
}

impl<'a> Reader<'a> {
    fn next<T>(&mut self, wanted: &str, read: impl Fn(&'a str) -> Option<T>) -> Result<T, Fault> {
        let word = self.words.next().inspect(|(line, _)| self.line = *line);
        word.and_then(|(_, word)| read(word)).ok_or_else(|| {
            (
                self.line,
                format!("expected {wanted}, as tsig-keygen writes it"),
            )
        })
    }

    fn expect(&mut self, wanted: &str) -> Result<(), Fault> {
        self.next(&format!("`{wanted}`"), |word| {
            word.eq_ignore_ascii_case(wanted).then_some(())
        })
    }
}

impl TsigKey {
    pub fn load(path: &Path) -> Result<Self, String> {
        input::load(path, Self::parse)
    }

    fn parse(text: &str) -> Result<Self, Fault> {
        let mut reader = Reader {
            words: words(text)?.into_iter(),
            line: 1,
        };
        reader.expect("key")?;
        let name = reader.next("the key's name", super::domain::parse)?;
        reader.expect("{")?;
        let (mut kind, mut bytes) = (None, None);
        loop {
            match reader
                .next("`algorithm`, `secret` or `}`", |word| {
                    Some(word.to_ascii_lowercase())
                })?
                .as_str()
            {
                "algorithm" if kind.is_none() => {
                    kind = Some(
                        reader
                            .next("hmac-sha256, -sha1, -sha224, -sha384 or -sha512", algorithm)?,
                    )
                }
                "secret" if bytes.is_none() => {
                    bytes = Some(reader.next("a secret in base64", secret)?)
                }
                "}" => break,
                _ => return Err((reader.line, CONTENTS.into())),
            }
            reader.expect(";")?;
        }
        let (algorithm, secret) = kind.zip(bytes).ok_or((reader.line, CONTENTS.into()))?;
        reader.expect(";")?;
        match reader.words.next() {
            Some((line, _)) => Err((line, "the file must hold one key and nothing else".into())),
            None => Ok(Self {
                name,
                algorithm,
                secret,
            }),
        }
    }

    fn mac<M: Mac + KeyInit>(&self, data: &[u8]) -> Vec<u8> {
        let mac = <M as Mac>::new_from_slice(&self.secret).expect("HMAC takes a key of any length");
        mac.chain_update(data).finalize().into_bytes().to_vec()
    }

    pub fn sign(&self, data: &[u8]) -> Vec<u8> {
        match self.algorithm {
            TsigAlgorithm::HmacSha1 => self.mac::<Hmac<sha1::Sha1>>(data),
            TsigAlgorithm::HmacSha224 => self.mac::<Hmac<sha2::Sha224>>(data),
            TsigAlgorithm::HmacSha384 => self.mac::<Hmac<sha2::Sha384>>(data),
            TsigAlgorithm::HmacSha512 => self.mac::<Hmac<sha2::Sha512>>(data),
            _ => self.mac::<Hmac<sha2::Sha256>>(data),
        }
    }

    /// Checks a MAC in constant time, so that the time does not tell how much of it was right.
    pub fn verifies(&self, data: &[u8], tag: &[u8]) -> bool {
        self.sign(data).ct_eq(tag).into()
    }
}

impl fmt::Display for TsigKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({}, {} bits)",
            self.name,
            self.algorithm.to_name(),
            8 * self.secret.len()
        )
    }
}
