// SPDX-License-Identifier: GPL-2.0

//! Between TCP's plain structures and the engine's.

use super::c;
use migrate_protocol::wire::Message;
use migrate_protocol::{prefix, Address, Duration, Endpoint, Path, Sequences, SynOption, Tcp};

pub(super) fn raw_path(path: &Path) -> c::tcp_migrate_path {
    let end = |end: Endpoint| c::tcp_migrate_end {
        addr: end.address.0,
        port: end.port,
    };
    c::tcp_migrate_path {
        local: end(path.local),
        remote: end(path.remote),
    }
}

pub(super) fn path(raw: &c::tcp_migrate_path) -> Path {
    let end = |end: c::tcp_migrate_end| Endpoint {
        address: Address(end.addr),
        port: end.port,
    };
    Path {
        local: end(raw.local),
        remote: end(raw.remote),
    }
}

impl c::tcp_migrate_option {
    pub(crate) fn set(&mut self, message: &Message) {
        let encoded = message.encode_all();
        self.bytes = prefix(encoded.iter().copied());
        self.len = encoded.len().min(self.bytes.len()) as u8;
    }

    pub(crate) fn set_syn(&mut self, option: &SynOption) {
        self.set(&option.message);
        self.set_tstamp = option.timestamps.is_some();
        (self.tsval, self.tsecr) = option.timestamps.unwrap_or_default();
    }
}

impl c::tcp_migrate_state {
    pub(crate) fn tcp(&self) -> Tcp {
        Tcp {
            path: path(&self.path),
            snd_una: self.snd_una,
            snd_nxt: self.snd_nxt,
            rcv_nxt: self.rcv_nxt,
            srtt: Duration(self.srtt_us.into()),
            segs_in: self.segs_in,
            patience: (self.patience_ms != u32::MAX)
                .then(|| Duration::millis(self.patience_ms.into())),
            sending: self.sending,
            shut: self.shut,
            fin_received: self.fin_received,
        }
    }

    /// Those of a passively opened socket.
    pub(crate) fn sequences(&self) -> Sequences {
        Sequences {
            active: self.rcv_isn,
            passive: self.snd_isn,
        }
    }
}
