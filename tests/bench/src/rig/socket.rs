// SPDX-License-Identifier: GPL-2.0

//! Connections with both ends in this process.

use super::network::SERVER;
use super::{Contender, Host, Network};
use anyhow::{ensure, Result};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

const BACKLOG: u32 = 16_384;

pub struct Listener {
    socket: Socket,
    address: SockAddr,
    protocol: Protocol,
}

impl Listener {
    pub fn new(network: &Network, contender: Contender) -> Result<Self> {
        Self::at(&network.server, SERVER, contender)
    }

    pub fn at(host: &Host, address: Ipv4Addr, contender: Contender) -> Result<Self> {
        let protocol = match contender.is_mptcp() {
            true => Protocol::MPTCP,
            false => Protocol::TCP,
        };
        let socket =
            host.inside(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, Some(protocol))?))?;
        socket.bind(&SocketAddr::from((address, 0)).into())?;
        host.sysctl("core/somaxconn", BACKLOG)?;
        socket.listen(BACKLOG as i32)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            protocol,
        })
    }

    /// Connects from the caller's namespace.
    pub fn dial(&self) -> Result<Socket> {
        let socket = self.unconnected()?;
        socket.connect(&self.address)?;
        Ok(socket)
    }

    pub fn unconnected(&self) -> Result<Socket> {
        Ok(Socket::new(
            Domain::IPV4,
            Type::STREAM,
            Some(self.protocol),
        )?)
    }

    pub fn address(&self) -> &SockAddr {
        &self.address
    }

    pub fn accept(&self) -> Result<Socket> {
        Ok(self.socket.accept()?.0)
    }

    /// Connects from the caller's namespace, and accepts.
    pub fn pair(&self) -> Result<Pair> {
        Ok(Pair {
            client: self.dial()?,
            server: self.accept()?,
        })
    }

    /// That many connections, each of which has carried a byte both ways.
    pub fn pairs(&self, from: &Host, count: usize) -> Result<Vec<Pair>> {
        let open = |_| {
            let pair = self.pair()?;
            pair.round_trip()?;
            Ok(pair)
        };
        from.inside(|| (0..count).map(open).collect())
    }
}

/// Dropping it closes the client first.
pub struct Pair {
    pub client: Socket,
    pub server: Socket,
}

impl Pair {
    pub fn round_trip(&self) -> Result<()> {
        let mut byte = [1];
        (&self.client).write_all(&byte)?;
        (&self.server).read_exact(&mut byte)?;
        (&self.server).write_all(&byte)?;
        Ok((&self.client).read_exact(&mut byte)?)
    }

    /// From the client to the server. It must fit the socket buffers.
    pub fn carry(&self, buffer: &mut [u8]) -> Result<()> {
        (&self.client).write_all(buffer)?;
        Ok((&self.server).read_exact(buffer)?)
    }

    /// The client closes, and the server follows once it has seen that.
    pub fn close(self) -> Result<()> {
        drop(self.client);
        ensure!((&self.server).read(&mut [0])? == 0, "data after the end");
        Ok(())
    }

    /// Leaves nothing behind that would run into the next measure.
    pub fn abort(self) -> Result<()> {
        self.client.set_linger(Some(Duration::ZERO))?;
        Ok(self.server.set_linger(Some(Duration::ZERO))?)
    }
}
