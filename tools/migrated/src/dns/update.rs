// SPDX-License-Identifier: GPL-2.0

//! One dynamic update (RFC 2136), over UDP.

use super::tsig::{self, Reply};
use crate::config::Dns;
use hickory_proto::op::{Message, MessageType, OpCode, Query, UpdateMessage};
use hickory_proto::rr::rdata::tsig::TsigError;
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};
use std::error::Error;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

/// How long a server has to reply.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);

/// How often the wait for a reply checks whether a newer update has replaced this one.
const CANCEL_INTERVAL: Duration = Duration::from_millis(100);

/// The update replaces the A and the AAAA records in one transaction, so that the record of an
/// address family that the host has lost is removed too.
fn message(settings: &Dns, addresses: &[IpAddr]) -> Message {
    let mut message = Message::query();
    message.metadata.op_code = OpCode::Update;
    message.metadata.recursion_desired = false;
    message.add_zone(Query::query(settings.zone.clone(), RecordType::SOA));
    for kind in [RecordType::A, RecordType::AAAA] {
        let mut deletion = Record::update0(settings.name.clone(), 0, kind);
        deletion.dns_class = DNSClass::ANY;
        message.add_update(deletion);
    }
    for address in addresses {
        message.add_update(Record::from_rdata(
            settings.name.clone(),
            0,
            RData::from(*address),
        ));
    }
    message
}

fn refusal(code: u16) -> String {
    let meaning = match code {
        1 => "FORMERR: the server cannot read the update",
        2 => "SERVFAIL: see the server's log",
        4 => "NOTIMP: the server takes no updates",
        5 => "REFUSED: the server's update policy does not let this key change the name",
        9 => "NOTAUTH: the server is not the primary for the zone",
        10 => "NOTZONE: the name is not in the zone",
        _ => return format!("response code {code}"),
    };
    meaning.into()
}

fn verdict(reply: &Reply) -> Result<(), String> {
    let timely = |time: u64, fudge: u16| time.abs_diff(tsig::now()) <= fudge.into();
    match (
        reply.tsig.as_ref().and_then(|tsig| tsig.error),
        u16::from(reply.header.metadata.response_code),
    ) {
        (Some(TsigError::BadTime), _) => {
            Err("BADTIME: this host's clock and the server's differ by over 5 minutes".into())
        }
        (Some(TsigError::BadKey), _) => {
            Err("BADKEY: the server has no key of this name and algorithm".into())
        }
        (Some(TsigError::BadSig), _) => {
            Err("BADSIG: the server has another secret for this key".into())
        }
        (Some(error), _) => Err(format!("TSIG error {}", u16::from(error))),
        (None, code @ 1..) => Err(refusal(code)),
        _ if !reply.authentic => Err("the reply has no valid signature".into()),
        _ if !reply
            .tsig
            .as_ref()
            .is_some_and(|tsig| timely(tsig.time, tsig.fudge)) =>
        {
            Err("BADTIME: the reply was signed at another time".into())
        }
        _ => Ok(()),
    }
}

/// Sends the update, and succeeds only if a signed reply confirms it.
pub(super) fn send(
    settings: &Dns,
    addresses: &[IpAddr],
    server: SocketAddr,
    source: IpAddr,
    superseded: impl Fn() -> bool,
) -> Result<(), Box<dyn Error>> {
    let message = message(settings, addresses);
    let id = message.metadata.id;
    let (request, mac) = tsig::sign(message, &settings.key)?;
    let socket = UdpSocket::bind((source, 0))?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(CANCEL_INTERVAL))?;
    socket.send(&request)?;

    let (started, mut buffer, mut trouble) = (Instant::now(), [0; 4096], String::from("no reply"));
    while started.elapsed() < REPLY_TIMEOUT && !superseded() {
        let length = match socket.recv(&mut buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                continue
            }
            length => length?,
        };
        let Ok(reply) = tsig::read(&buffer[..length], &settings.key, &mac) else {
            trouble = "the reply is malformed".into();
            continue;
        };
        if reply.header.metadata.id != id
            || reply.header.metadata.message_type != MessageType::Response
        {
            continue;
        }
        match verdict(&reply) {
            // Anyone could have sent an unsigned error, so the real reply may still come.
            Err(cause) if !reply.authentic => trouble = cause,
            verdict => return Ok(verdict?),
        }
    }
    Err(trouble.into())
}
