//! Clients whose MBAP length is wrong are told from devices that need `strict = false`.

use crate::harness::*;

fn with_length(length: u16, pdu: &[u8]) -> Vec<u8> {
    [&[0, 1, 0, 0][..], &length.to_be_bytes(), &[1], pdu].concat()
}

#[track_caller]
fn assert_named(gateway: &Gateway) {
    gateway.await_log("MBAP length");
    gateway.await_hint("mbap_length", "");
    let status = http_get(gateway.http, "/api/status").1;
    assert!(status.contains("MBAP length"), "{status}");
    assert!(!status.contains("`strict") && !gateway.log().contains("`strict"), "{status}");
}

#[test]
fn a_wrong_length_is_named_and_nothing_reaches_the_line() {
    let two_registers = hex("10 0000 0002 04 0001 0002");
    for (bytes, malformed) in [
        (with_length(5, &read(0, 1)), 1.0),
        (with_length(6, &two_registers), 1.0),
        (with_length(12, &read(0, 1)), 0.0),
        (with_length(0x0600, &read(0, 1)), 0.0),
        // With the next request's first bytes, this has the size of a 32-bit write.
        (with_length(8, &write(0, 1)).repeat(2), 1.0),
    ] {
        for keys in ["", "strict = false"] {
            let site = Site::new();
            let line = site.plug(healthy);
            let gateway = site.start(keys);
            let mut client = gateway.client();
            client.say(&bytes);
            assert_named(&gateway);
            assert_eq!(gateway.metric("rtugate_refusals_total", &["malformed"]), malformed);
            assert!(line.heard().is_empty());
        }
    }
}

#[test]
fn a_datagram_with_a_wrong_length_is_named() {
    for length in [5, 8] {
        let site = Site::new();
        let gateway = site.start("[listener.scada]\nprotocol = \"udp\"");
        Datagrams::connect(gateway.listeners[0]).say(&with_length(length, &read(0, 1)));
        assert_named(&gateway);
        assert_eq!(gateway.metric(REJECTIONS, &["not_modbus"]), 1.0);
    }
}

#[test]
fn a_32_bit_write_is_met_with_strict_and_that_cures_it() {
    for (request, size) in [(hex("06 1B59 0000 0001"), 7), (hex("10 1B59 0001 04 0000 0001"), 5)] {
        let site = Site::new();
        let _line = site.plug(move |address, pdu| at_once(rtu(address, &pdu[..size])));
        let gateway = site.start("");
        assert_eq!(gateway.client().ask(1, &request), exception(&request, 3));
        gateway.await_log("`strict = false`");
        site.reload(&gateway, "strict = false");
        assert_eq!(gateway.client().ask(1, &request), request[..size]);
        assert!(!gateway.log().contains("MBAP"));
    }
}
