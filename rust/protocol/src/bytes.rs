// SPDX-License-Identifier: GPL-2.0

//! Copying bytes in ways that cannot panic.

/// Copies until either side ends, and returns how many bytes that was.
pub fn fill<'a>(
    to: impl IntoIterator<Item = &'a mut u8>,
    from: impl IntoIterator<Item = u8>,
) -> usize {
    let pairs = to.into_iter().zip(from);
    pairs.map(|(to, from)| *to = from).count()
}

/// The first `N` of `bytes`, padded with zeros.
pub fn prefix<const N: usize>(bytes: impl IntoIterator<Item = u8>) -> [u8; N] {
    let mut first = [0; N];
    fill(&mut first, bytes);
    first
}

/// Copies the first `N` bytes of `from` into `to` at offset `at`. Since the length is a constant,
/// this compiles to a few moves of whole words, which matters for what every SYN passes through.
#[inline(always)]
pub(crate) fn put<const N: usize>(to: &mut [u8], at: usize, from: &[u8]) {
    let to = to.get_mut(at..).and_then(<[u8]>::first_chunk_mut::<N>);
    if let (Some(to), Some(from)) = (to, from.first_chunk()) {
        *to = *from;
    }
}
