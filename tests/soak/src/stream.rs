// SPDX-License-Identifier: GPL-2.0

//! One direction of a connection, with every byte checked.

use crate::{sys, tally, LIMIT};
use anyhow::{ensure, Result};
use fastrand::Rng;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::LazyLock;
use std::time::Instant;

/// A prime, so that no likely slip of the stream lines up with it.
const PERIOD: usize = 250_007;
const CHUNK: usize = 65_536;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut period = vec![0; PERIOD];
    Rng::with_seed(0).fill(&mut period);
    period.repeat(2)
});

fn pattern(offset: usize, length: usize) -> &'static [u8] {
    &PATTERN[offset % PERIOD..][..length]
}

pub struct Stream {
    start: usize,
    sent: usize,
    received: usize,
    ended: bool,
    buffer: Vec<u8>,
}

impl Stream {
    /// Each starts somewhere else in the pattern, so that no connection can pass for another.
    pub fn new(rng: &mut Rng) -> Self {
        let start = rng.usize(..PERIOD);
        Self {
            start,
            sent: start,
            received: start,
            ended: false,
            buffer: vec![0; CHUNK],
        }
    }

    /// Mostly a segment or two, and now and then a window's worth.
    pub fn write(&mut self, rng: &mut Rng, mut sender: &TcpStream) -> Result<()> {
        let longest = if rng.u8(..50) == 0 { CHUNK } else { 2000 };
        match sender.write(pattern(self.sent, rng.usize(1..=longest))) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            written => self.sent += written?,
        }
        Ok(())
    }

    /// Checks what has arrived. An error of the socket's is the inner result.
    pub fn read(&mut self, mut receiver: &TcpStream) -> Result<std::io::Result<()>> {
        match receiver.read(&mut self.buffer) {
            Ok(0) => self.ended = true,
            Ok(length) => {
                ensure!(
                    self.received + length <= self.sent
                        && self.buffer[..length] == *pattern(self.received, length),
                    "wrong bytes after {}",
                    self.received - self.start
                );
                self.received += length;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Ok(Err(error)),
        }
        Ok(Ok(()))
    }

    /// Waits for all that was written, and then for the stream's end if `to_end`.
    pub fn drain(&mut self, receiver: &TcpStream, to_end: bool) -> Result<()> {
        let start = Instant::now();
        while self.received < self.sent || (to_end && !self.ended) {
            let missing = self.sent - self.received;
            ensure!(!self.ended, "the stream ended {missing} bytes early");
            ensure!(
                start.elapsed() < LIMIT,
                "stalled with {missing} bytes to come"
            );
            sys::poll(receiver, libc::POLLIN, 5000)?;
            self.read(receiver)??;
        }
        ensure!(to_end || !self.ended, "the stream ended unasked");
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        tally::add("bytes checked", (self.received - self.start) as u64);
    }
}
