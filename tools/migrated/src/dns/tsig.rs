// SPDX-License-Identifier: GPL-2.0

//! Signing a request and verifying its reply (RFC 8945).

use crate::config::TsigKey;
use hickory_proto::op::{Header, Message, Query};
use hickory_proto::rr::rdata::tsig::{make_tsig_record, message_tbs, TSIG};
use hickory_proto::rr::{RData, Record};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, BinEncoder};
use hickory_proto::ProtoError;
use std::time::SystemTime;

/// How many seconds the two clocks may differ by.
const FUDGE: u16 = 300;

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}

/// Returns the signed message and its MAC, which the reply's MAC must cover.
pub(super) fn sign(mut message: Message, key: &TsigKey) -> Result<(Vec<u8>, Vec<u8>), ProtoError> {
    let blank = TSIG::new(
        key.algorithm.clone(),
        now(),
        FUDGE,
        Vec::new(),
        message.metadata.id,
        None,
        Vec::new(),
    );
    let mac = key.sign(&message_tbs(&message, &blank, &key.name)?);
    message.signature = Some(Box::new(make_tsig_record(
        key.name.clone(),
        blank.set_mac(mac.clone()),
    )));
    Ok((message.to_vec()?, mac))
}

pub(super) struct Reply {
    pub header: Header,
    pub tsig: Option<TSIG>,
    /// The reply's MAC is right, so it comes from a holder of the key and answers this request.
    pub authentic: bool,
}

pub(super) fn read(bytes: &[u8], key: &TsigKey, request_mac: &[u8]) -> Result<Reply, ProtoError> {
    let mut decoder = BinDecoder::new(bytes);
    let header = Header::read(&mut decoder)?;
    let counts = header.counts;
    for _ in 0..counts.queries {
        Query::read(&mut decoder)?;
    }
    let mut last = None;
    for _ in 0..[counts.answers, counts.authorities, counts.additionals]
        .map(u32::from)
        .iter()
        .sum()
    {
        last = Some((decoder.index(), Record::read(&mut decoder)?));
    }
    let (
        Some((
            start,
            Record {
                name,
                data: RData::TSIG(tsig),
                ..
            },
        )),
        Some(others),
    ) = (last, counts.additionals.checked_sub(1))
    else {
        return Ok(Reply {
            header,
            tsig: None,
            authentic: false,
        });
    };

    // The MAC covers the message as it was before the signature was added.
    let mut variables = Vec::new();
    tsig.emit_tsig_for_mac(&mut BinEncoder::new(&mut variables), &name)?;
    let covered = [
        &(request_mac.len() as u16).to_be_bytes(),
        request_mac,
        &tsig.oid.to_be_bytes(),
        &bytes[2..10],
        &others.to_be_bytes(),
        &bytes[12..start],
        &variables,
    ];
    let authentic = name == key.name && key.verifies(&covered.concat(), &tsig.mac);
    Ok(Reply {
        header,
        tsig: Some(tsig),
        authentic,
    })
}
