// SPDX-License-Identifier: GPL-2.0

//! Which resets a host marks after it has aborted a connection.

use migrate_protocol::wire::{Message, Segment, ACK, SYN};
use migrate_protocol::{Connection, Curve, Duration, Graveyard, Instant, KeyPair, Path};

#[test]
fn only_the_aborted_path_is_marked_and_not_for_ever() {
    let path = Path::parse(b"192.0.2.2:40000->203.0.113.2:5000").unwrap();
    let (graveyard, then) = (Graveyard::new([7; 16]), Instant(5_000_000));
    let mark = |flags, path: Path, seconds| {
        let segment = Segment {
            flags,
            ..Segment::default()
        };
        graveyard.mark(&segment, &path, then.after(Duration::secs(seconds)))
    };
    assert_eq!(mark(ACK, path, 0), None);

    Connection::connect(Curve::Insecure, KeyPair::default()).bury(&path, then, &graveyard);
    assert_eq!(mark(ACK, path, 0), Some(Message::Abort));
    assert_eq!(mark(ACK, path, 590), Some(Message::Abort));
    assert_eq!(mark(ACK, path, 610), None);
    assert_eq!(mark(SYN, path, 0), None);
    assert_eq!(mark(ACK, path.reversed(), 0), None);
}
