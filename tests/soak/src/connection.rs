// SPDX-License-Identifier: GPL-2.0

//! Both ends of a connection, and the things that happen to it.

use crate::end::End;
use crate::host::Host;
use crate::stream::Stream;
use crate::{nap, sys, tally, LIMIT};
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use socket2::{Domain, Socket, Type};
use std::net::{Ipv6Addr, Shutdown, SocketAddr, TcpStream};
use std::time::Instant;

/// Makes connections between two hosts, on a port of its own.
pub struct Dialer<'a> {
    hosts: &'a [Host; 2],
    listener: Socket,
    port: u16,
}

impl<'a> Dialer<'a> {
    /// The listener takes both families.
    pub fn new(hosts: &'a [Host; 2], port: u16) -> Result<Self> {
        hosts[1].enter()?;
        let listener = Socket::new(Domain::IPV6, Type::STREAM, None)?;
        listener.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
        listener.listen(16)?;
        listener.set_read_timeout(Some(LIMIT))?;
        Ok(Self {
            hosts,
            listener,
            port,
        })
    }

    pub fn connect(&self, rng: &mut Rng) -> Result<Connection<'a>> {
        let ([near, far], v6) = (self.hosts, rng.bool());
        let from = SocketAddr::new(near.steady_address(rng, v6), 0);
        let to = SocketAddr::new(far.steady_address(rng, v6), self.port);
        near.enter()?;
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
        socket.bind(&from.into())?;
        socket.connect(&to.into()).context("connecting")?;
        let client = End::new(near, socket.into(), v6)?;
        if rng.u8(..4) == 0 {
            client.move_somewhere(rng, false)?;
        }
        let accepted = self.listener.accept().context("accepting")?.0;
        tally::count("connections");
        Ok(Connection {
            ends: [client, End::new(far, accepted.into(), v6)?],
            streams: [Stream::new(rng), Stream::new(rng)],
        })
    }
}

/// Each end writes the stream of its own index.
pub struct Connection<'a> {
    ends: [End<'a>; 2],
    streams: [Stream; 2],
}

impl Connection<'_> {
    /// Says which connection a failure of `work` belongs to.
    fn explained(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        work(self).with_context(|| self.ends.each_ref().map(End::describe).join(" and "))
    }

    fn socket(&self, side: usize) -> &TcpStream {
        &self.ends[side].socket
    }

    fn write(&mut self, rng: &mut Rng, side: usize) -> Result<()> {
        self.streams[side].write(rng, &self.ends[side].socket)
    }

    fn drain(&mut self, side: usize, to_end: bool) -> Result<()> {
        self.streams[side].drain(&self.ends[1 - side].socket, to_end)
    }

    /// Shows that the connection is alive both ways, with no help but its own.
    pub fn prove_alive(&mut self, rng: &mut Rng) -> Result<()> {
        self.explained(|this| {
            (0..2).try_for_each(|side| this.write(rng, side))?;
            (0..2).try_for_each(|side| this.drain(side, false))
        })
    }

    /// Makes one request, or two that cross, with data in flight.
    pub fn step(&mut self, rng: &mut Rng) -> Result<()> {
        self.explained(|this| {
            let writer = rng.usize(..2);
            this.write(rng, writer)?;
            this.request(rng)?;
            this.streams[writer].read(&this.ends[1 - writer].socket)??;
            Ok(())
        })?;
        if rng.u8(..8) == 0 {
            self.prove_alive(rng)?;
        }
        Ok(())
    }

    fn request(&self, rng: &mut Rng) -> Result<()> {
        let side = rng.usize(..2);
        let (end, other) = (&self.ends[side], &self.ends[1 - side]);
        match rng.u8(..100) {
            0..2 => return pause_and_resume(rng, end),
            2..12 => {
                tally::count("moves of both ends at once");
                other.move_somewhere(rng, false)?;
            }
            12..17 => {
                end.move_somewhere(rng, false)?;
                nap(rng, 10);
            }
            17..25 => end.announce(rng)?,
            25..32 => return end.point(rng, other.host),
            _ => {}
        }
        end.move_somewhere(rng, true).map(drop)
    }

    /// Starts a move of either end, and lets it get some of the way.
    pub fn start_move(&self, rng: &mut Rng) -> Result<()> {
        self.ends[rng.usize(..2)].move_somewhere(rng, false)?;
        nap(rng, 12);
        Ok(())
    }

    /// Ends it during a move, in one of four ways.
    pub fn finish(mut self, rng: &mut Rng) -> Result<()> {
        self.prove_alive(rng)?;
        if rng.bool() {
            self.ends.reverse();
            self.streams.reverse();
        }
        match rng.u8(..4) {
            0 => self.explained(|this| this.shut_down(rng)),
            1 => self.close(rng),
            way => self.reset(rng, way == 2),
        }
    }

    fn shut_down(&mut self, rng: &mut Rng) -> Result<()> {
        tally::count("ended by shutdown()");
        for side in 0..2 {
            self.write(rng, side)?;
            self.start_move(rng)?;
            self.socket(side).shutdown(Shutdown::Write)?;
            self.drain(side, true)?;
        }
        Ok(())
    }

    /// What the closed socket has queued must still arrive.
    fn close(mut self, rng: &mut Rng) -> Result<()> {
        tally::count("ended by close()");
        self.write(rng, 0)?;
        self.start_move(rng)?;
        let ([closer, reader], [mut stream, _]) = (self.ends, self.streams);
        drop(closer);
        let result = stream.drain(&reader.socket, true);
        result.with_context(|| format!("{}, whose peer has closed", reader.describe()))
    }

    /// Any part of the data may arrive, but no wrong byte.
    fn reset(mut self, rng: &mut Rng, keep_socket: bool) -> Result<()> {
        tally::count("ended by a reset");
        self.ends[1].wait_briefly()?;
        (0..2).try_for_each(|side| self.write(rng, side))?;
        self.start_move(rng)?;
        let ([aborter, reader], [mut stream, _]) = (self.ends, self.streams);
        if keep_socket {
            sys::disconnect(&aborter.socket)?;
        } else {
            aborter.abort_on_close()?;
            drop(aborter);
        }
        reader.move_somewhere(rng, false)?;
        nap(rng, 20);
        stream.read(&reader.socket).map(drop)
    }

    /// Leaves no socket behind.
    pub fn abort(self) -> Result<()> {
        self.ends.iter().try_for_each(End::abort_on_close)
    }
}

/// Only a move ends a pause, and a pause that failed may have reached the peer.
fn pause_and_resume(rng: &mut Rng, end: &End<'_>) -> Result<()> {
    end.ask("pause", "pause", true)?;
    nap(rng, 20);
    let start = Instant::now();
    while !end.move_somewhere(rng, true)? && end.is_migratable() {
        ensure!(start.elapsed() < LIMIT, "no move ended a pause");
    }
    Ok(())
}
