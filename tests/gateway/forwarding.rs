//! Requests and replies on a healthy line.

use std::collections::HashMap;
use std::io::Write;

use crate::harness::sim::t35;
use crate::harness::*;

/// Carries each RTU request and reply through the gateway.
fn replay(keys: &str, exchanges: Vec<(Vec<u8>, Vec<u8>)>) {
    let site = Site::new();
    let replies: HashMap<_, _> = exchanges.iter().cloned().collect();
    let line = site.plug(move |address, pdu| at_once(replies[&rtu(address, pdu)].clone()));
    let gateway = site.start(keys);
    let mut client = gateway.client();
    let pdu = |frame: &[u8]| frame[1..frame.len() - 2].to_vec();
    for (request, reply) in &exchanges {
        assert_eq!(client.ask(request[0], &pdu(request)), pdu(reply));
    }
    assert_eq!(
        line.frames(),
        exchanges.into_iter().map(|(request, _)| request).collect::<Vec<_>>()
    );
}

#[test]
fn every_exchange_of_the_manuals_passes_byte_for_byte() {
    let rows = include_str!("exchanges.tsv").lines().filter(|line| !line.starts_with('#'));
    let columns = rows.map(|row| row.split('\t').skip(1).map(hex).collect::<Vec<_>>());
    let exchanges: Vec<_> = columns.map(|row| (row[0].clone(), row[1].clone())).collect();
    assert_eq!(exchanges.len(), 23);
    replay("broadcast = \"await-reply\"", exchanges);
}

#[test]
fn the_rarer_functions_and_vendor_codes_pass_byte_for_byte() {
    let exchanges = [
        ("07", "07 21"),
        ("08 0000 A5A5 5A5A", "08 0000 A5A5 5A5A"),
        ("0B", "0B FFFF 0007"),
        ("0C", "0C 07 0000 0007 0009 40"),
        ("11", "11 03 2A FF 01"),
        ("14 07 06 0001 0000 0001", "14 04 03 06 BEEF"),
        ("15 09 06 0001 0000 0001 BEEF", "15 09 06 0001 0000 0001 BEEF"),
        ("16 0001 FF00 0011", "16 0001 FF00 0011"),
        ("17 0000 0001 0001 0001 02 0005", "17 02 1234"),
        ("18 0010", "18 0004 0001 0063"),
        ("2B 0E 04 01", "2B 0E 04 81 00 00 01 01 02 5831"),
        ("05 0000 5500", "05 0000 5500"),
        ("46 01 02 03", "46 09 08 07 06 05"),
        ("03 0000 0001", "83 55"),
    ];
    replay(
        "",
        exchanges.map(|(request, reply)| (rtu(250, &hex(request)), rtu(250, &hex(reply)))).to_vec(),
    );
}

#[test]
fn it_runs_from_flags_and_variables_alone_and_over_ipv6() {
    let site = Site::new();
    let line = site.plug(healthy);
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    let mut command = rtugate();
    command.args([
        "run",
        "--baud",
        "14400",
        "--mode",
        "8e2",
        "--http",
        "127.0.0.1:0",
        "--log-format",
        "json",
    ]);
    command.env("RTUGATE_LISTEN", if has_ipv6 { "[::1]:0" } else { "127.0.0.1:0" });
    command.env("RTUGATE_BAUD", "2400").arg("--device").arg(line.path());
    let gateway = Gateway::start(command);
    gateway.client().expect(1, &read(0, 1));
    assert_eq!(line.heard()[0].baud, 14400);
    gateway.await_log("the port is open");
    for entry in gateway.log().lines() {
        assert!(serde_json::from_str::<serde_json::Value>(entry).unwrap()["message"].is_string());
    }
}

#[test]
fn every_slave_gets_its_own_rate_and_never_less_than_its_gap() {
    let rates = [2400, 4800, 9600, 14400, 19200, 28800, 38400, 57600, 115200, 128000, 256000];
    let tables = (1..)
        .zip(rates)
        .map(|(unit, baud)| format!("[slave.s{unit}]\nunit = {unit}\nbaud = {baud}\n"));
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start(&tables.collect::<String>());
    let mut client = gateway.client();
    for unit in 1..=rates.len() as u8 {
        client.expect(unit, &read(0, 2));
    }
    let heard = line.heard();
    assert_eq!(heard.iter().map(|heard| heard.baud).collect::<Vec<_>>(), rates);
    for pair in heard.windows(2) {
        assert!(pair[1].gap.unwrap() >= t35(pair[0].baud), "{pair:?}");
    }
}

#[test]
fn a_stream_may_be_pipelined_or_split_anywhere() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("baud = 115200");
    let mut client = gateway.client();
    // Every third is refused, and must not overtake those before it.
    let request = |n: u16| read(n, if n % 3 == 2 { 0 } else { 1 });
    client
        .stream
        .write_all(&(0..50).flat_map(|n| mbap(n, 1, &request(n))).collect::<Vec<_>>())
        .unwrap();
    for byte in mbap(50, 1, &request(50)).into_iter().chain(mbap(51, 1, &request(51))) {
        client.say(&[byte]);
        std::thread::sleep(ms(1));
    }
    for n in 0..52 {
        let wanted = if n % 3 == 2 { exception(&request(n), 3) } else { answer(1, &request(n)) };
        assert_eq!(client.try_receive().unwrap(), (n, 1, wanted));
    }
}

#[test]
fn a_silent_broadcast_has_no_reply_and_a_turnaround() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("");
    let mut client = gateway.client();
    let start = std::time::Instant::now();
    client.send(0, &write(1, 2));
    client.expect(1, &read(0, 1));
    assert!(start.elapsed() >= ms(100));
    assert_eq!(line.frames(), [rtu(0, &write(1, 2)), rtu(1, &read(0, 1))]);
}

#[test]
fn a_refusal_has_its_exception_and_logs_the_key_once_in_a_while() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("");
    let mut client = gateway.client();
    for _ in 0..50 {
        assert_eq!(client.ask(1, &hex("01 1000 0001")), hex("81 02"));
    }
    assert_eq!(client.ask(0, &read(0, 1)), hex("83 0A"));
    gateway.await_log("`broadcast`");
    assert!((1..10).contains(&gateway.log().matches("`bit_offsets`").count()));
    assert!(line.heard().is_empty());
}

#[test]
fn the_metrics_tell_outcomes_and_slaves_apart() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| match address {
        1 => healthy(address, pdu),
        2 => at_once(rtu(2, &exception(pdu, 2))),
        _ => Vec::new(),
    });
    let gateway = site.start("[slave.dead]\nunit = 3\ntimeout = \"30ms\"");
    let mut client = gateway.client();
    for unit in [1, 1, 2, 3, 3, 3, 3] {
        client.ask(unit, &read(0, 1));
    }
    for (name, labels, value) in [
        ("requests_total", &[r#"unit="1""#, r#"function="3""#, r#"outcome="ok""#][..], 2.0),
        ("requests_total", &[r#"unit="3""#, r#"outcome="timeout""#], 3.0),
        ("requests_total", &[r#"unit="3""#, r#"outcome="offline""#], 1.0),
        ("slave_exceptions_total", &[r#"address="2""#, r#"code="2""#], 1.0),
        ("slave_response_seconds_count", &[r#"address="1""#], 2.0),
        ("line_errors_total", &[r#"address="3""#, r#"kind="timeout""#], 3.0),
        ("slave_up", &[], 2.0),
        ("queue_wait_seconds_count", &[], 6.0),
        ("bus_bytes_total", &[r#"direction="sent""#], 48.0),
        ("clients", &[r#"listener="scada""#], 1.0),
    ] {
        assert_eq!(gateway.metric(&format!("rtugate_{name}"), labels), value, "{name} {labels:?}");
    }
    assert!(gateway.metric("rtugate_bus_busy_seconds_total", &[]) > 0.09);
    assert!(gateway.metric("process_open_fds", &[]) > 0.0);
    assert_eq!(http_get(gateway.http, "/healthz").0, 200);
}
