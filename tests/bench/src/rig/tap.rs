// SPDX-License-Identifier: GPL-2.0

//! The TCP segments that a host sends and receives.

use super::{clock, Host};
use anyhow::Result;
use nix::libc;
use socket2::{Domain, Protocol, Socket, Type};
use std::io::{ErrorKind, Read};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::time::{Duration, UNIX_EPOCH};
use std::{fmt, fs};

const SIOCGSTAMPNS: u32 = 0x8907;
nix::ioctl_read_bad!(last_timestamp, SIOCGSTAMPNS, libc::timespec);

pub struct Segment {
    pub time: f64,
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub sequence: u32,
    pub acknowledgement: u32,
    pub syn: bool,
    pub payload: usize,
    /// The kinds of its options.
    pub options: Vec<u8>,
}

impl Segment {
    /// The links carry nothing but IPv4 without options.
    fn parse(time: f64, packet: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u32::from_be_bytes(packet.get(at..at + 4)?.try_into().ok()?));
        if i32::from(*packet.get(9)?) != libc::IPPROTO_TCP {
            return None;
        }
        let headers = 20 + 4 * usize::from(packet.get(32)? >> 4);
        let (mut rest, mut options) = (packet.get(40..headers)?, Vec::new());
        while let [kind @ 1..=255, after @ ..] = rest {
            let length = if *kind == 1 { 1 } else { *after.first()? };
            options.extend((*kind != 1).then_some(*kind));
            rest = rest.get(usize::from(length.max(1))..)?;
        }
        Some(Self {
            time,
            from: word(12)?.into(),
            to: word(16)?.into(),
            sequence: word(24)?,
            acknowledgement: word(28)?,
            syn: packet.get(33)? & 2 != 0,
            payload: (word(0)? as usize & 0xffff).checked_sub(headers)?,
            options,
        })
    }

    pub fn has_our_option(&self) -> bool {
        self.options.iter().any(|kind| matches!(kind, 15 | 16))
    }
}

impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let syn = if self.syn { " SYN" } else { "" };
        write!(
            f,
            "{} > {}{syn} seq {} ack {} length {} options {:?}",
            self.from, self.to, self.sequence, self.acknowledgement, self.payload, self.options
        )
    }
}

pub struct Tap(Socket);

impl Tap {
    pub fn new(host: &Host) -> Result<Self> {
        let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = host.inside(|| {
            Ok(Socket::new(
                Domain::PACKET,
                Type::DGRAM,
                Some(every_protocol),
            )?)
        })?;
        fs::write("/proc/sys/net/core/rmem_max", (1 << 28).to_string())?;
        socket.set_recv_buffer_size(1 << 28)?;
        socket.set_nonblocking(true)?;
        let tap = Self(socket);
        // Asking fails for now, but makes a worker turn timestamps on.
        let _ = tap.timestamp();
        clock::sleep(0.05);
        Ok(tap)
    }

    fn timestamp(&self) -> Result<f64> {
        let mut stamp = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: this request writes one timespec.
        unsafe { last_timestamp(self.0.as_raw_fd(), &mut stamp) }?;
        let since_epoch = Duration::new(stamp.tv_sec.try_into()?, stamp.tv_nsec.try_into()?);
        Ok(clock::at(UNIX_EPOCH + since_epoch))
    }

    /// What has passed since the last call.
    pub fn drain(&self) -> Result<Vec<Segment>> {
        let (mut segments, mut headers) = (Vec::new(), [0; 80]);
        loop {
            match (&self.0).read(&mut headers) {
                Ok(length) => {
                    segments.extend(Segment::parse(self.timestamp()?, &headers[..length]))
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(segments),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Prints them with their times in milliseconds from `zero`.
    pub fn print(&self, zero: f64) -> Result<()> {
        for segment in self.drain()? {
            println!("{:9.2} {segment}", (segment.time - zero) * 1e3);
        }
        Ok(())
    }
}
