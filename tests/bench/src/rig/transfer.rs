// SPDX-License-Identifier: GPL-2.0

//! An endless transfer between the mobile host and the server, by any contender.

use super::network::B;
use super::quic::Quic;
use super::{mptcp, Contender, Listener, Meter, Network};
use anyhow::{ensure, Result};
use socket2::Socket;
use std::io::{ErrorKind, Read};
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use tcp_migrate::Migrate;

/// As the mobile host sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Download,
    Upload,
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Download => "download",
            Self::Upload => "upload",
        }
    }
}

/// A thread that writes or reads one socket until it is dropped.
struct Pump {
    socket: Arc<Socket>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Pump {
    /// Reads into `meter`, or without one writes.
    fn start(socket: Socket, mut offset: usize, meter: Option<Arc<Meter>>) -> Result<Self> {
        socket.set_read_timeout(Some(Duration::from_millis(500)))?;
        socket.set_write_timeout(Some(Duration::from_millis(500)))?;
        socket.set_linger(Some(Duration::ZERO))?;
        let (socket, stop) = (Arc::new(socket), Arc::new(AtomicBool::new(false)));
        let (stream, stopped) = (socket.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let mut buffer = vec![0; Meter::CHUNK];
            while !stopped.load(Ordering::Relaxed) {
                let moved = match &meter {
                    None => stream.send(Meter::payload(offset)),
                    Some(meter) => (&*stream)
                        .read(&mut buffer)
                        .inspect(|&length| meter.deliver(offset, &buffer[..length])),
                };
                match moved {
                    Ok(length @ 1..) => offset += length,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    // The meter shows a transfer that has died.
                    _ => return,
                }
            }
        });
        Ok(Self {
            socket,
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

enum Carrier {
    /// The pumps of each connection so far, the client's first.
    Kernel(Listener, Vec<Pump>),
    Quic(Quic),
}

pub struct Transfer<'a> {
    pub meter: Arc<Meter>,
    network: &'a Network,
    contender: Contender,
    direction: Direction,
    carrier: Carrier,
}

impl<'a> Transfer<'a> {
    /// Starts on path A.
    pub fn start(network: &'a Network, contender: Contender, direction: Direction) -> Result<Self> {
        let meter = Arc::new(Meter::default());
        network.prepare(contender)?;
        if contender.is_mptcp() {
            mptcp::prepare(network)?;
        }
        let carrier = match contender {
            Contender::Quic => Carrier::Quic(Quic::start(network, direction, meter.clone())?),
            _ => Carrier::Kernel(Listener::new(network, contender)?, Vec::new()),
        };
        let mut transfer = Self {
            meter,
            network,
            contender,
            direction,
            carrier,
        };
        transfer.connect()?;
        Ok(transfer)
    }

    /// A new connection takes the stream up where it stopped. Both ends learn the offset for
    /// free, which no application could better.
    fn connect(&mut self) -> Result<()> {
        let Carrier::Kernel(listener, pumps) = &mut self.carrier else {
            return Ok(());
        };
        let meter = |direction| (self.direction == direction).then(|| self.meter.clone());
        let client = self.network.mobile.inside(|| listener.dial())?;
        let offset = self.meter.length_at(f64::INFINITY);
        pumps.push(Pump::start(client, offset, meter(Direction::Download))?);
        let server = listener.accept()?;
        pumps.push(Pump::start(server, offset, meter(Direction::Upload))?);
        Ok(())
    }

    /// Tells the contender that A has gone, if it has a use for that.
    pub fn notice_loss(&self) -> Result<()> {
        match (self.contender, self.direction) {
            (Contender::Mptcp, _) | (Contender::MptcpCareful, Direction::Download) => {
                mptcp::lose(self.network)
            }
            _ => Ok(()),
        }
    }

    /// Carries on from `address` after A has gone.
    pub fn recover(&mut self, address: Ipv4Addr) -> Result<()> {
        match self.contender {
            Contender::Tcp => self.connect(),
            Contender::Mptcp => {
                mptcp::withdraw(self.network)?;
                mptcp::join(self.network, 1)
            }
            Contender::MptcpCareful => {
                mptcp::join_as_backup(self.network)?;
                match self.direction {
                    Direction::Download => mptcp::withdraw(self.network),
                    Direction::Upload => mptcp::lose(self.network),
                }
            }
            _ => self.move_to(address),
        }
    }

    /// Changes to B while A still works. Plain TCP stays, as a control.
    pub fn switch(&self) -> Result<()> {
        match self.contender {
            Contender::Tcp => Ok(()),
            Contender::Mptcp | Contender::MptcpCareful => {
                mptcp::join(self.network, 1)?;
                mptcp::demote(self.network)
            }
            _ => self.move_to(B.address),
        }
    }

    fn move_to(&self, address: Ipv4Addr) -> Result<()> {
        match &self.carrier {
            Carrier::Kernel(_, pumps) => Ok(pumps[0].socket.start_migration(address.into())?),
            Carrier::Quic(quic) => quic.rebind(self.network, address),
        }
    }

    /// A running count of the packets that were sent again.
    pub fn retransmissions(&self) -> Result<f64> {
        match &self.carrier {
            Carrier::Quic(quic) => Ok(quic.lost_packets() as f64),
            Carrier::Kernel(..) => Ok(self.network.counter("TcpRetransSegs")?
                + self.network.counter("MPTcpExtMPTCPRetrans")?),
        }
    }

    /// Fails unless the payload was intact and, for us, the connection has made one move.
    pub fn finish(self) -> Result<()> {
        if let (Contender::Migrate, Carrier::Kernel(_, pumps)) = (self.contender, &self.carrier) {
            let status = pumps[0].socket.migration_status()?;
            ensure!(status.moves > 0, "the connection did not move: {status:?}");
        }
        self.meter.check()
    }
}
