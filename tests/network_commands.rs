//! The commands, on a device on the network.

mod remote;
mod support;

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use remote::Step::{HangUp, Send};
use remote::*;
use support::*;

const NO_SOCKETS: &str = "--listen 127.0.0.1:0 --http off";

#[track_caller]
fn assert_says(arguments: &str, code: i32, words: &str) -> String {
    let (exit, text) = run(arguments);
    assert!(exit == code && text.contains(words), "{arguments}: exit {exit}\n{text}");
    text
}

#[test]
fn run_needs_only_a_device() {
    let (remote, mut command) = (Remote::tcp(prompt), rtugate());
    command.args([
        "run",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
        "--device",
        &remote.url(),
    ]);
    Gateway::start(command).client().expect(1, &read(0, 1));
    assert_says(
        &format!("check --device {} --baud 9600", remote.url()),
        2,
        "--baud: `baud` is for a serial line",
    );
}

#[test]
fn read_and_write_reach_both_kinds_and_unit_0_is_confirmed_on_tcp() {
    let (tcp, converter) = (Remote::tcp(prompt), Remote::converter(prompt));
    for remote in [&tcp, &converter] {
        assert_says(&format!("read holding 5 -u 2 --json --device {}", remote.url()), 0, "[517]");
    }
    assert_says(
        &format!("write holding 5 9 -u 0 --json --device {}", tcp.url()),
        0,
        "\"confirmed\":true",
    );
    assert_says(
        &format!("read holding 5 -u 0 --device {}", converter.url()),
        2,
        "is the broadcast",
    );
}

#[test]
fn a_failure_is_explained_in_the_terms_of_a_network() {
    let ask = |remote: &Remote| format!("read holding 0 --timeout 500ms --device {}", remote.url());
    let refusing = Remote::new(Habits::of("tcp"), prompt);
    assert_says(&ask(&refusing), 1, "refused the connection");
    let mute = Remote::tcp(|_| Vec::new());
    assert_says(&ask(&mute), 1, "connect_delay");
    let odd = Remote::tcp(|asked| vec![Send(asked.reply_as(0))]);
    assert_says(&ask(&odd), 1, "--set transaction_ids=ignore");
    let rude = Remote::tcp(|_| vec![HangUp]);
    assert_says(
        &format!("write holding 0 1 -u 1 --device {}", rude.url()),
        1,
        "may have taken effect",
    );
    assert_eq!(rude.asked().len(), 1);
    assert_says(&format!("read holding 0 --device {UNRESOLVABLE}"), 1, "does not resolve");
}

#[test]
fn scan_finds_units_whose_tables_fit_the_bus() {
    let tcp = Remote::tcp(|asked| match asked.unit {
        0 | 255 => prompt(asked),
        1 => Vec::new(),
        unit => vec![Send(mbap(asked.transaction.unwrap(), unit, &[0x83, 0x0B]))],
    });
    let converter =
        Remote::converter(|asked| if asked.unit == 8 { prompt(asked) } else { Vec::new() });
    for (remote, units, found) in [(&tcp, "0-3,255", &[0, 255][..]), (&converter, "1-8", &[8])] {
        let mut scan = rtugate();
        scan.args(["scan", "--units", units, "--device", &remote.url()]);
        let tables = String::from_utf8(scan.output().unwrap().stdout).unwrap();
        let units: Vec<u8> =
            tables.lines().filter_map(|line| line.strip_prefix("unit = ")?.parse().ok()).collect();
        assert_eq!((&units[..], remote.connections()), (found, 1), "{tables}");
        remote.gateway(&tables).1.client().expect(found[0], &read(0, 1));
    }
    assert_says(&format!("scan --search --device {}", converter.url()), 2, "Leave out --search");
    assert_says(&format!("scan --units 0 --device {}", converter.url()), 2, "is the broadcast");
}

#[test]
fn doctor_tries_the_device_and_names_what_is_wrong() {
    let doctor = |url: &str| format!("doctor {NO_SOCKETS} --device {url}");
    let good = Remote::tcp(prompt);
    assert_says(&doctor(&good.url()), 0, "takes a connection");
    assert_says(&doctor(&format!("tcp://localhost:{}", good.address.port())), 0, "localhost is ");
    assert!(good.asked().is_empty());
    let refusing = Remote::new(Habits::of("tcp"), prompt);
    assert_says(&doctor(&refusing.url()), 1, "refused the connection");
    assert_says(&doctor(UNRESOLVABLE), 1, "does not resolve");
    let busy = Habits { greeting: Box::new(|_| vec![HangUp]), ..Habits::of("tcp") };
    let busy = Remote::new(busy, prompt).plug();
    // The device's thread may be slower to hang up than doctor is patient.
    eventually("doctor sees the hang-up", || {
        run(&doctor(&busy.url())).1.contains("only connection")
    });
}

#[test]
fn doctor_makes_no_connection_beside_one_that_exists() {
    let remote = Remote::tcp(prompt);
    let doctor = format!("doctor {NO_SOCKETS} --device {}", remote.url());
    let other = std::net::TcpStream::connect(remote.address).unwrap();
    assert_says(&doctor, 0, &format!("(pid {}) is connected to", std::process::id()));
    drop(other);
    let (_site, gateway) = remote.gateway("");
    gateway.client().expect(1, &read(0, 1));
    assert_says(&doctor, 0, &format!("a running rtugate (pid {})", gateway.process.id()));
    assert_eq!(remote.connections(), 2);
}

#[test]
fn health_with_http_off_looks_for_the_gateways_connection() {
    let remote = Remote::tcp(prompt);
    let health = format!("health {NO_SOCKETS} --device {}", remote.url());
    assert_says(&health, 1, "No gateway is seen");
    let (_site, gateway) = remote.gateway("");
    gateway.client().expect(1, &read(0, 1));
    assert_says(&health, 0, "ok");
    assert_eq!(remote.connections(), 1);
}

#[test]
fn monitor_shows_the_frames_of_the_connection_and_captures_the_exchange() {
    let remote = Remote::tcp(prompt);
    let (site, gateway) = remote.gateway("");
    let mut command = rtugate();
    command.args(["monitor", &gateway.http.to_string(), "--wire", "-n", "1", "--pcap"]);
    command.arg(site.path("capture")).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut monitor = command.spawn().unwrap();
    let mut errors = BufReader::new(monitor.stderr.take().unwrap()).lines();
    assert!(errors.next().unwrap().unwrap().contains("Watching"));
    gateway.client().expect(0, &read(5, 1));
    let text = String::from_utf8(monitor.wait_with_output().unwrap().stdout).unwrap();
    for line in ["tx 00 01 00 00 00 06 00 03 00 05 00 01", "rx 00 01 00 00 00 05 00 03 02 00 05"] {
        assert!(text.contains(line), "{text}");
    }
    let capture = std::fs::read(site.path("capture")).unwrap();
    assert!(capture.ends_with(&mbap(1, 0, &answer(0, &read(5, 1)))));
}
