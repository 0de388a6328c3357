// SPDX-License-Identifier: GPL-2.0

//! A transfer over one QUIC stream, with quinn.

use super::headroom::Headroom;
use super::network::{A, SERVER};
use super::{Direction, Host, Meter, Network};
use anyhow::{Context, Result};
use quinn::rustls::{pki_types::PrivatePkcs8KeyDer, RootCertStore};
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, ServerConfig, TransportConfig};
use socket2::SockRef;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};

const NAME: &str = "server.example";

/// As much as TCP's buffers may grow to.
const WINDOW: u32 = 6 << 20;

fn bind(host: &Host, address: Ipv4Addr) -> Result<UdpSocket> {
    std::fs::write("/proc/sys/net/core/rmem_max", WINDOW.to_string())?;
    let socket = host.inside(|| Ok(UdpSocket::bind((address, 0))?))?;
    SockRef::from(&socket).set_recv_buffer_size(WINDOW as usize)?;
    Ok(socket)
}

fn configure(headroom: Arc<Headroom>) -> Result<(ClientConfig, ServerConfig)> {
    let transport = || -> Result<_> {
        let mut transport = TransportConfig::default();
        transport
            .max_idle_timeout(Some(Duration::from_secs(240).try_into()?))
            .initial_rtt(Duration::from_millis(100))
            .initial_mtu(1472)
            .min_mtu(1472)
            .mtu_discovery_config(None)
            .stream_receive_window(WINDOW.into());
        Ok(transport)
    };
    let mut mobile = transport()?;
    mobile.congestion_controller_factory(headroom);

    let identity = rcgen::generate_simple_self_signed([NAME.into()])?;
    let certificate = identity.cert.der().clone();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;
    let mut client = ClientConfig::with_root_certificates(roots.into())?;
    let mut server = ServerConfig::with_single_cert(vec![certificate], key.into())?;
    client.transport_config(mobile.into());
    server.transport_config(transport()?.into());
    Ok((client, server))
}

async fn send(connection: Connection) -> Result<()> {
    let mut stream = connection.open_uni().await?;
    let mut offset = 0;
    loop {
        offset += stream.write(Meter::payload(offset)).await?;
    }
}

async fn receive(connection: Connection, meter: Arc<Meter>) -> Result<()> {
    let mut stream = connection.accept_uni().await?;
    while let Some(chunk) = stream.read_chunk(Meter::CHUNK, true).await? {
        meter.deliver(chunk.offset as usize, &chunk.bytes);
    }
    Ok(())
}

pub struct Quic {
    mobile: Endpoint,
    sender: Connection,
    headroom: Arc<Headroom>,
    runtime: Runtime,
}

impl Quic {
    pub fn start(network: &Network, direction: Direction, meter: Arc<Meter>) -> Result<Self> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let headroom = Arc::new(Headroom::default());
        let (client, server) = configure(headroom.clone())?;
        let endpoint = |server, socket| {
            let tokio = Arc::new(quinn::TokioRuntime);
            Endpoint::new(EndpointConfig::default(), server, socket, tokio)
        };
        let (mobile, sender) = runtime.block_on(async {
            let fixed = endpoint(Some(server), bind(&network.server, SERVER)?)?;
            let mobile = endpoint(None, bind(&network.mobile, A.address)?)?;
            let dialling = mobile.connect_with(client, fixed.local_addr()?, NAME)?;
            let accepted = fixed.accept().await.context("no connection")?.await?;
            let (sender, receiver) = match direction {
                Direction::Download => (accepted, dialling.await?),
                Direction::Upload => (dialling.await?, accepted),
            };
            tokio::spawn(send(sender.clone()));
            tokio::spawn(receive(receiver, meter));
            anyhow::Ok((mobile, sender))
        })?;
        Ok(Self {
            mobile,
            sender,
            headroom,
            runtime,
        })
    }

    pub fn rebind(&self, network: &Network, address: Ipv4Addr) -> Result<()> {
        let _entered = self.runtime.enter();
        let socket = bind(&network.mobile, address)?;
        self.headroom.grant();
        Ok(self.mobile.rebind(socket)?)
    }

    pub fn lost_packets(&self) -> u64 {
        self.sender.stats().path.lost_packets
    }
}
