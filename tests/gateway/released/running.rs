//! What a running gateway shows, and what the commands print that ask one.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Instant;

use serde_json::Value;

use super::facts::{self, Facts, assert_kept};
use super::{released, run, site};
use crate::harness::*;

const CONFIG: &str = r#"baud = 115200
[slave.meter]
unit = 1
cache = "1h"
[slave.slow]
unit = 3
timeout = "50ms"
late_window = "1s"
[listener.scada]
[listener.secure]
address = "127.0.0.1:0"
protocol = "tls"
certificate = "server.pem"
private_key = "server.key"
client_ca = "server.pem"
allow = ["192.0.2.1"]"#;

/// Address 2 refuses, 3 is slow, and 4 damages its replies.
fn slaves(address: u8, pdu: &[u8]) -> Vec<Burst> {
    match (address, pdu[0]) {
        (1, 1) => at_once(rtu(1, &[1, 1, 1])),
        (2, _) => at_once(rtu(2, &exception(pdu, 2))),
        (3, _) => after(ms(200), good(3, pdu)),
        (4, _) => at_once([&good(4, pdu)[..5], &[0, 0]].concat()),
        _ => healthy(address, pdu),
    }
}

/// Gives every metric a series, and every list of the status an item.
fn exercise(gateway: &Gateway) -> Client {
    let mut client = gateway.client();
    for unit in [1, 1, 2, 3, 4, 0] {
        client.ask(unit, &read(0, 1));
    }
    drop(gateway.client());
    assert!(Client::connect(gateway.listeners[1]).is_closed());
    client
}

/// Gathers facts until none is missing, since some take a moment to show.
#[track_caller]
fn await_kept(file: &str, mut look: impl FnMut() -> Facts) {
    let (wanted, limit) = (facts::lines(&released(file)), Instant::now() + PATIENCE);
    let mut found = look();
    while !wanted.is_subset(&found) && Instant::now() < limit {
        found.extend(look());
    }
    assert_kept(&wanted, &found);
}

#[test]
fn metrics_keep_their_names_types_and_labels() {
    let site = site();
    let line = site.plug(slaves);
    let gateway = site.start(CONFIG);
    let _client = exercise(&gateway);
    drop(line);
    await_kept("metrics.txt", || facts::metrics(&http_get(gateway.http, "/metrics").1));
}

#[test]
fn the_status_keeps_its_fields() {
    let site = site();
    let _line = site.plug(slaves);
    let gateway = site.start(CONFIG);
    await_kept("status.txt", || {
        let _client = exercise(&gateway);
        let (_, text) = http_get(gateway.http, "/api/status");
        facts::fields("status", &serde_json::from_str(&text).unwrap())
    });
}

#[test]
fn the_monitor_keeps_its_records_and_their_fields() {
    let site = site();
    let _line = site.plug(slaves);
    let gateway = site.start(CONFIG);
    let mut stream = TcpStream::connect(gateway.http).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /api/monitor?wire&bus=main HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains(" 200 "));
    let mut records = lines.filter(|line| line.starts_with('{'));
    let _client = exercise(&gateway);
    await_kept("monitor.txt", || {
        let record: Value = serde_json::from_str(&records.next().unwrap()).unwrap();
        facts::fields(record["type"].as_str().unwrap(), &record)
    });
}

#[test]
fn routes_stay_and_health_follows_the_port() {
    let site = site();
    let line = site.plug(slaves);
    let gateway = site.start(CONFIG);
    let health = format!("health --device /dev/null --http {}", gateway.http);
    eventually("the port is open", || http_get(gateway.http, "/healthz").0 == 200);
    for route in
        "/ /status.css /status.js /view.js /dom.js /icon.svg /metrics /api/status".split(' ')
    {
        assert_eq!(http_get(gateway.http, route).0, 200, "{route}");
    }
    assert_eq!(http_get(gateway.http, "/nothing").0, 404);
    run(&site, &health, 0);
    drop(line);
    eventually("the port is lost", || http_get(gateway.http, "/healthz").0 == 503);
    run(&site, &health, 1);
}

#[test]
fn commands_keep_their_json_and_exit_codes() {
    let site = site();
    let _line = site.plug(slaves);
    let mut found = Facts::new();
    for (name, arguments, code) in [
        ("read-registers", "read -u 1 -t f32 --word-order low-first holding 0x10 2", 0),
        ("read-bits", "read coil 0", 0),
        ("read-refused", "read -u 2 input 0", 1),
        ("write-registers", "write -u 1 --multiple holding 0 7", 0),
        ("write-bits", "write -u 1 coil 0 on off", 0),
        ("write-refused", "write -u 2 holding 0 7", 1),
        ("scan", "scan -u 1,2,4 --timeout 300ms", 0),
    ] {
        let text = run(&site, &format!("{arguments} --json --device ./main --baud 115200"), code);
        found.extend(facts::fields(name, &serde_json::from_str(&text).unwrap()));
    }
    assert_kept(&facts::lines(&released("json.txt")), &found);
}
