//! Modbus/TCP Security.

mod client_certificates;
mod listed;

use std::time::Instant;

use rcgen::KeyPair;
use rustls::HandshakeKind;
use rustls::version::{TLS12, TLS13};

use crate::harness::certificates::*;
use crate::harness::*;

#[test]
fn a_role_counts_in_both_versions_and_on_a_resumed_session() {
    let (site, _line, ca) = secure_site();
    let gateway = site.start(LISTENER);
    for version in [&TLS12, &TLS13] {
        for (role, reply) in [
            (Some("operator"), write(0, 1)),
            (Some("viewer"), vec![0x86, 1]),
            (None, vec![0x86, 1]),
        ] {
            let settings = settings(&ca, Some(issue(&ca, role, 2090)), version);
            for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
                let mut client = connect(&gateway, &settings);
                client.expect(1, &read(0, 1));
                assert_eq!(client.ask(1, &write(0, 1)), reply);
                assert_eq!(client.stream.conn.handshake_kind(), Some(kind));
            }
        }
    }
}

#[test]
fn absent_expired_and_foreign_certificates_and_stalled_handshakes_get_nowhere() {
    let (site, line, ca) = secure_site();
    let gateway = site.start(LISTENER);
    let valid = settings(&ca, Some(issue(&ca, None, 2090)), &TLS13);
    let mut first = connect(&gateway, &valid);
    first.expect(1, &read(0, 1));
    for version in [&TLS12, &TLS13] {
        for holder in [
            None,
            Some(issue(&ca, Some("operator"), 2001)),
            Some(issue(&authority(), Some("operator"), 2090)),
        ] {
            assert!(
                connect(&gateway, &settings(&ca, holder, version))
                    .try_ask(1, &write(0, 1))
                    .is_err()
            );
        }
    }
    gateway.await_metric(REJECTIONS, &["handshake"], 6.0);
    let mut stalled: Vec<Client> = (0..40).map(|_| gateway.client()).collect();
    for client in &mut stalled {
        client.say(&hello(&valid));
    }
    connect(&gateway, &valid).expect(1, &read(0, 1));
    eventually("stalled handshakes have made room", || {
        gateway.metric(REJECTIONS, &["handshake"]) >= 14.0
    });
    first.expect(1, &read(0, 1));
    assert_eq!(line.heard().len(), 3);
}

#[test]
fn a_reload_renews_certificates_and_drops_only_clients_that_are_no_longer_trusted() {
    let (site, old, new) = (Site::new(), authority(), authority());
    let _line = site.plug(healthy);
    install(&site, &old, 2080, &[&old, &new]);
    let gateway = site.start(LISTENER);
    let expiry = || gateway.metric("rtugate_tls_certificate_expiry_timestamp_seconds", &["server"]);
    assert_eq!(expiry(), 3_471_292_800.0);
    let [of_old, of_new] =
        [&old, &new].map(|ca| settings(&old, Some(issue(ca, None, 2090)), &TLS13));
    let (mut revoked, mut kept) = (connect(&gateway, &of_old), connect(&gateway, &of_new));
    revoked.expect(1, &read(0, 1));
    kept.expect(1, &read(0, 1));

    install(&site, &old, 2090, &[&new]);
    gateway.reload();
    assert_eq!(expiry(), 3_786_912_000.0);
    assert!(revoked.is_closed());
    assert!(connect(&gateway, &of_old).try_ask(1, &read(0, 1)).is_err());

    std::fs::write(site.path("server.key"), KeyPair::generate().unwrap().serialize_pem()).unwrap();
    gateway.reload();
    assert!(gateway.log().contains("match `private_key`"));
    kept.expect(1, &read(0, 1));
    connect(&gateway, &of_new).expect(1, &read(0, 1));
    site.run("check").exits(2);
}

#[test]
fn sockets_without_a_whole_hello_delay_no_handshake_and_are_bounded() {
    let (site, _line, ca) = secure_site();
    let gateway = site.start(LISTENER);
    let valid = settings(&ca, Some(issue(&ca, None, 2090)), &TLS13);
    // The last is a whole record, with one byte of the message.
    let (hello, record) = (hello(&valid), hex("16 0301 0001 01"));
    let starts = [&[][..], &hello[..1], &hello[..hello.len() - 1], &record];
    let start = |start: &[u8]| {
        let mut client = gateway.client();
        client.say(start);
        client
    };
    let began = Instant::now();
    let mut silent: Vec<Client> = starts.into_iter().cycle().take(400).map(start).collect();
    let mut hesitant = connect(&gateway, &valid);
    connect(&gateway, &valid).expect(1, &read(0, 1));
    // If each 32 that sent something cost a second, this would take 9 s.
    assert!(began.elapsed() < ms(6000), "{:?}", began.elapsed());
    hesitant.expect(1, &read(0, 1));
    assert!(silent[0].is_closed());
    assert!(gateway.metric(REJECTIONS, &["handshake"]) >= 400.0 - 128.0);
}

#[test]
fn a_self_signed_client_is_accepted_if_it_is_listed_and_valid() {
    let (site, ca) = (Site::new(), authority());
    let _line = site.plug(healthy);
    let (panel, logger) =
        (self_signed("panel", Some("operator"), 2090), self_signed("logger", None, 2090));
    let (viewer, expired) =
        (self_signed("viewer", Some("viewer"), 2090), self_signed("old", None, 2001));
    install(&site, &ca, 2090, &[&panel, &logger, &viewer, &expired]);
    let gateway = site.start(LISTENER);
    let ask = |holder, version| {
        connect(&gateway, &settings(&ca, Some(holder), version)).try_ask(1, &write(0, 1)).ok()
    };
    for version in [&TLS12, &TLS13] {
        assert_eq!(ask(holder(&panel), version), Some(write(0, 1)));
        assert_eq!(ask(holder(&logger), version), Some(vec![0x86, 1]));
        assert_eq!(ask(holder(&expired), version), None);
        assert_eq!(ask(holder(&self_signed("panel", Some("operator"), 2090)), version), None);
        assert_eq!(ask(issue(&viewer, Some("operator"), 2090), version), None);
    }

    let mut connected = connect(&gateway, &settings(&ca, Some(holder(&panel)), &TLS13));
    connected.expect(1, &read(0, 1));
    install(&site, &ca, 2090, &[&viewer]);
    gateway.reload();
    assert!(connected.is_closed());
    assert_eq!(ask(holder(&viewer), &TLS13), Some(vec![0x86, 1]));
}

#[test]
fn a_revoked_client_is_closed_and_refused_until_the_list_lets_it_go() {
    let (site, ca, other) = (Site::new(), authority(), self_signed("other", None, 2090));
    let _line = site.plug(healthy);
    install(&site, &ca, 2090, &[&ca, &other]);
    let revoke = |text: String| std::fs::write(site.path("crl.pem"), text).unwrap();
    revoke(revocation_list(&ca, &[]));
    let gateway = site.start(&LISTENER.replace("max_clients = 2", "client_crl = \"crl.pem\""));
    let [lost, kept, of_other] = [(&ca, 0x80u64), (&ca, 2), (&other, 0x80)].map(|(by, serial)| {
        let mut params = params(None, 2090);
        params.serial_number = Some(serial.into());
        settings(&ca, Some(sign(by, params)), &TLS13)
    });
    let mut clients = [&lost, &kept, &of_other].map(|settings| connect(&gateway, settings));
    for client in &mut clients {
        client.expect(1, &read(0, 1));
    }

    revoke(revocation_list(&ca, &[9]) + &revocation_list(&ca, &[0x80]));
    gateway.reload();
    assert!(clients[0].is_closed());
    for client in &mut clients[1..] {
        client.expect(1, &read(0, 1));
    }
    assert!(connect(&gateway, &lost).try_ask(1, &read(0, 1)).is_err());
    gateway.await_log("Revoked");

    let foreign = revocation_list(&self_signed("stranger", None, 2090), &[]);
    for (text, cause) in [(String::new(), "must be PEM"), (foreign, "not in `client_ca`")] {
        revoke(text);
        gateway.reload();
        gateway.await_log(cause);
        assert!(connect(&gateway, &lost).try_ask(1, &read(0, 1)).is_err());
        connect(&gateway, &kept).expect(1, &read(0, 1));
    }
    revoke(revocation_list(&ca, &[]));
    gateway.reload();
    connect(&gateway, &lost).expect(1, &read(0, 1));
}
