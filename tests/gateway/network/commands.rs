//! The commands, on a device on the network.

use crate::harness::Step::{HangUp, Send};
use crate::harness::*;

const NO_SOCKETS: &str = "--listen 127.0.0.1:0 --http off";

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
    run(&format!("check --device {} --baud 9600", remote.url()))
        .exits(2)
        .shows("--baud: `baud` is for a serial line");
}

#[test]
fn read_and_write_reach_both_kinds_and_unit_0_is_confirmed_on_tcp() {
    let (tcp, converter) = (Remote::tcp(prompt), Remote::converter(prompt));
    for remote in [&tcp, &converter] {
        run(&format!("read holding 5 -u 2 --json --device {}", remote.url()))
            .exits(0)
            .shows("[517]");
    }
    run(&format!("write holding 5 9 -u 0 --json --device {}", tcp.url()))
        .exits(0)
        .shows("\"confirmed\":true");
    run(&format!("read holding 5 -u 0 --device {}", converter.url()))
        .exits(2)
        .shows("is the broadcast");
}

#[test]
fn a_failure_is_explained_in_the_terms_of_a_network() {
    let ask = |remote: &Remote| format!("read holding 0 --timeout 500ms --device {}", remote.url());
    let refusing = Remote::refusing();
    run(&ask(&refusing)).exits(1).shows("refused the connection");
    let mute = Remote::tcp(|_| Vec::new());
    run(&ask(&mute)).exits(1).shows("connect_delay");
    let odd = Remote::tcp(|asked| vec![Send(asked.reply_as(0))]);
    run(&ask(&odd)).exits(1).shows("--set transaction_ids=ignore");
    let rude = Remote::tcp(|_| vec![HangUp]);
    run(&format!("write holding 0 1 -u 1 --device {}", rude.url()))
        .exits(1)
        .shows("the device hung up")
        .shows("may have taken effect");
    assert_eq!(rude.asked().len(), 1);
    run(&format!("read holding 0 --device {UNRESOLVABLE}")).exits(1).shows("does not resolve");
}

#[test]
fn scan_finds_units_whose_tables_fit_the_bus() {
    let tcp = Remote::tcp(|asked| match asked.unit {
        0 | 255 => prompt(asked),
        1 => Vec::new(),
        _ => asked.gets(&[0x83, 0x0B]),
    });
    let converter =
        Remote::converter(|asked| if asked.unit == 8 { prompt(asked) } else { Vec::new() });
    for (remote, units, found) in [(&tcp, "0-3,255", &[0, 255][..]), (&converter, "1-8", &[8])] {
        let tables = run(&format!("scan --units {units} --device {}", remote.url())).out;
        let units: Vec<u8> =
            tables.lines().filter_map(|line| line.strip_prefix("unit = ")?.parse().ok()).collect();
        assert_eq!((&units[..], remote.connections()), (found, 1), "{tables}");
        remote.gateway(&tables).1.client().expect(found[0], &read(0, 1));
    }
    run(&format!("scan --search --device {}", converter.url()))
        .exits(2)
        .shows("Leave out --search");
    run(&format!("scan --units 0 --device {}", converter.url())).exits(2).shows("is the broadcast");
}

#[test]
fn doctor_tries_the_device_and_names_what_is_wrong() {
    let doctor = |url: &str| format!("doctor {NO_SOCKETS} --device {url}");
    let good = Remote::tcp(prompt);
    run(&doctor(&good.url())).exits(0).shows("takes a connection");
    run(&doctor(&format!("tcp://localhost:{}", good.address.port())))
        .exits(0)
        .shows("localhost is ");
    assert!(good.asked().is_empty());
    let refusing = Remote::refusing();
    run(&doctor(&refusing.url())).exits(1).shows("refused the connection");
    run(&doctor(UNRESOLVABLE)).exits(1).shows("does not resolve");
}

#[test]
fn doctor_names_a_device_that_hangs_up_at_once() {
    let habits = Habits { greeting: Box::new(|_| vec![HangUp]), ..Habits::of("tcp") };
    let busy = Remote::new(habits, prompt);
    // Doctor waits 110 ms and two handshakes for a hang-up. A lost SYN makes a handshake take a second.
    busy.deafen().into_iter().for_each(|filler| Client::over(filler).reset());
    let doctor = format!("doctor {NO_SOCKETS} --device {} --set connect_timeout=20s", busy.url());
    let doctor = std::thread::spawn(move || run(&doctor));
    eventually("doctor's SYN is lost", || busy.has_ignored_a_syn());
    let _busy = busy.plug();
    doctor.join().unwrap().exits(1).shows("only connection");
}

#[test]
fn doctor_makes_no_connection_beside_one_that_exists() {
    let remote = Remote::tcp(prompt);
    let doctor = format!("doctor {NO_SOCKETS} --device {}", remote.url());
    let other = std::net::TcpStream::connect(remote.address).unwrap();
    run(&doctor).exits(0).shows(&format!("(pid {}) is connected to", std::process::id()));
    drop(other);
    let (_site, gateway) = remote.gateway("");
    gateway.client().expect(1, &read(0, 1));
    run(&doctor).exits(0).shows(&format!("a running rtugate (pid {})", gateway.process.id()));
    assert_eq!(remote.connections(), 2);
}

#[test]
fn health_with_http_off_looks_for_the_gateways_connection() {
    let remote = Remote::tcp(prompt);
    let health = format!("health {NO_SOCKETS} --device {}", remote.url());
    run(&health).exits(1).shows("No gateway is seen");
    let (_site, gateway) = remote.gateway("");
    gateway.client().expect(1, &read(0, 1));
    run(&health).exits(0).shows("ok");
    assert_eq!(remote.connections(), 1);
}

#[test]
fn monitor_shows_the_frames_of_the_connection_and_captures_the_exchange() {
    let remote = Remote::tcp(prompt);
    let (site, gateway) = remote.gateway("");
    let capture = site.path("capture");
    let mut monitor =
        Monitor::attach(&gateway, &["--wire", "-n", "1", "--pcap", capture.to_str().unwrap()]);
    gateway.client().expect(0, &read(5, 1));
    assert_eq!(monitor.end(), Some(0));
    let text = monitor.output();
    for line in ["tx 00 01 00 00 00 06 00 03 00 05 00 01", "rx 00 01 00 00 00 05 00 03 02 00 05"] {
        assert!(text.contains(line), "{text}");
    }
    let capture = std::fs::read(capture).unwrap();
    assert!(capture.ends_with(&mbap(1, 0, &answer(0, &read(5, 1)))));
}
