// SPDX-License-Identifier: GPL-2.0

//! Addresses that users write, and the names of files in `/proc/net/migrate`.

use migrate_protocol::{Address, FourTuple};

fn address(text: &str) -> Address {
    Address::parse(text.as_bytes()).expect(text)
}

#[test]
fn space_and_brackets_may_surround_an_address() {
    for text in [
        "192.0.2.7",
        "192.0.2.7\n",
        " \t192.0.2.7\r\n",
        "[192.0.2.7]",
        "::ffff:192.0.2.7",
    ] {
        assert_eq!(
            address(text).0,
            *b"\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x07"
        );
    }
    for text in ["2001:db8::7", "[2001:db8::7]\n", "[ 2001:DB8:0:0:0:0:0:7 ]"] {
        assert_eq!(address(text).ip().to_string(), "2001:db8::7");
    }
}

#[test]
fn anything_else_is_no_address() {
    let texts = "|\n|[]|[|192.0.2|192.0.2.256|192.0.2.07|192.0.2.7:80|192.0.2.7/24|192.0.2.7\0|\
                 192.0.2.7 192.0.2.8|[[::2]]|[::2|[::2]:80|fe80::1%eth0|1::2::3|example.org";
    for text in texts.split('|') {
        assert_eq!(Address::parse(text.as_bytes()), None, "{text:?}");
    }
    assert_eq!(Address::parse(b"\xff\xfe"), None);
}

#[test]
fn file_names_read_back() {
    for name in [
        "192.0.2.2:40000->203.0.113.2:5000",
        "[2001:db8::2]:40000->[2001:db8:1::2]:5000",
    ] {
        let path = FourTuple::parse(name.as_bytes()).unwrap();
        assert_eq!((path.local.port, path.remote.port), (40000, 5000));
        assert_eq!(path.to_string(), name);
        let (local, remote) = name.split_once("->").unwrap();
        assert_eq!(path.reversed().to_string(), format!("{remote}->{local}"));
    }
}

#[test]
fn malformed_file_names_are_refused() {
    let ends = [
        "",
        "192.0.2.2",
        "192.0.2.2:65536",
        "2001:db8::2:1",
        " 192.0.2.2:1",
        "192.0.2.2:1->192.0.2.3:1",
    ];
    for end in ends {
        assert_eq!(
            FourTuple::parse(format!("{end}->192.0.2.9:1").as_bytes()),
            None
        );
        assert_eq!(
            FourTuple::parse(format!("192.0.2.9:1->{end}").as_bytes()),
            None
        );
    }
    assert_eq!(FourTuple::parse(b"192.0.2.9:1"), None);
}
