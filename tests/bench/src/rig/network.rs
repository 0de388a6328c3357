// SPDX-License-Identifier: GPL-2.0

//! Two paths from a mobile host to a server, each through a router of its own:
//!
//! ```text
//! mobile  A --a-- router --a-- server
//!         B --b-- router --b--
//! ```

use super::{Contender, Host};
use anyhow::Result;
use std::net::Ipv4Addr;

pub const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);

#[derive(Clone, Copy)]
pub struct Path {
    /// The name of the link at both hosts.
    pub link: &'static str,
    /// The mobile host's.
    pub address: Ipv4Addr,
    number: usize,
}

pub const A: Path = Path {
    link: "a",
    address: Ipv4Addr::new(192, 0, 2, 2),
    number: 1,
};
pub const B: Path = Path {
    link: "b",
    address: Ipv4Addr::new(198, 51, 100, 2),
    number: 2,
};

impl Path {
    /// Another address on the mobile host's link.
    pub fn neighbour(self, last: u8) -> Ipv4Addr {
        let [a, b, c, _] = self.address.octets();
        Ipv4Addr::new(a, b, c, last)
    }
}

/// Both ends of a link have one hardware address, so that no measure waits for ARP.
fn raise(link: &str) -> String {
    format!("link set dev {link} address 02:00:00:00:00:01 arp off up")
}

pub struct Network {
    pub mobile: Host,
    pub server: Host,
    routers: [Host; 2],
}

impl Network {
    /// Only A has its address at first.
    pub fn new() -> Result<Self> {
        let network = Self {
            mobile: Host::new()?,
            server: Host::new()?,
            routers: [Host::new()?, Host::new()?],
        };
        for path in [A, B] {
            network.wire(path)?;
        }
        network.gain(A)?;
        Ok(network)
    }

    fn wire(&self, path: Path) -> Result<()> {
        let Path { link, number, .. } = path;
        let router = self.router(path);
        router.sysctl("ipv4/ip_forward", 1)?;
        // With different indices, the kernel reports the carrier at once.
        for (side, host, index) in [("mobile", &self.mobile, 10), ("server", &self.server, 20)] {
            router.ip(&format!(
                "link add name {side} index {index} type veth peer name {link} index {} netns {}\n{}",
                index + number,
                host.path(),
                raise(side)
            ))?;
            host.ip(&raise(link))?;
        }
        router.ip(&format!(
            "address add {}/24 dev mobile\nroute add {SERVER} dev server",
            path.neighbour(1)
        ))?;
        self.server.ip(&format!(
            "address add {SERVER}/32 dev {link}\nroute add {}/24 dev {link}",
            path.neighbour(0)
        ))?;
        self.mobile
            .ip(&format!("rule add from {} table {number}", path.address))
    }

    /// Its links are called `mobile` and `server`.
    pub fn router(&self, path: Path) -> &Host {
        &self.routers[path.number - 1]
    }

    pub fn gain(&self, path: Path) -> Result<()> {
        let Path {
            link,
            address,
            number,
        } = path;
        self.mobile.ip(&format!(
            "address replace {address}/24 dev {link}\n\
             route replace default dev {link} metric {number}\n\
             route replace default dev {link} table {number}"
        ))
    }

    /// Nothing tells the server: what it sends there is dropped in silence.
    pub fn lose(&self, path: Path) -> Result<()> {
        self.mobile.ip(&format!("address flush dev {}", path.link))
    }

    /// Loses a shaped path along with all that the mobile host has on its way.
    pub fn cut(&self, path: Path) -> Result<()> {
        self.lose(path)?;
        self.router(path).tc("qdisc del dev server root")
    }

    /// Gives each direction of a path these netem settings, and a queue that never overflows.
    pub fn shape(&self, path: Path, netem: &str) -> Result<()> {
        for side in ["mobile", "server"] {
            self.router(path).tc(&format!(
                "qdisc replace dev {side} root netem {netem} limit 1000000"
            ))?;
        }
        Ok(())
    }

    /// Sets something on both hosts' links, in the words of `ip link set`.
    pub fn set_links(&self, setting: &str) -> Result<()> {
        let commands = format!("link set dev a {setting}\nlink set dev b {setting}");
        self.ends().try_for_each(|host| host.ip(&commands))
    }

    pub fn ends(&self) -> impl Iterator<Item = &Host> {
        [&self.mobile, &self.server].into_iter()
    }

    /// The sum over both ends.
    pub fn counter(&self, name: &str) -> Result<f64> {
        self.ends().map(|host| host.counter(name)).sum()
    }

    /// Turns migration on or off for the connections that follow.
    pub fn prepare(&self, contender: Contender) -> Result<()> {
        let mode = if contender == Contender::Migrate {
            2
        } else {
            0
        };
        self.ends()
            .try_for_each(|host| host.sysctl("migrate/enabled", mode))
    }

    pub fn use_curve(&self, curve: u32) -> Result<()> {
        self.mobile.sysctl("migrate/curve", curve)?;
        self.ends()
            .try_for_each(|host| host.sysctl("migrate/allow_insecure", (curve == 0).into()))
    }
}
