//! `rtugate scan`.

use std::fs;
use std::sync::{Arc, OnceLock};

use crate::harness::*;
use rustix::fs::{Mode, OFlags};
use serde_json::{Value, json};

fn column(run: &Run, list: &str, field: &str) -> Value {
    run.json()[list].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

fn register(address: u8) -> Vec<u8> {
    rtu(address, &[3, 2, 0, 1])
}

/// The settings in effect when `tables` are pasted under a bus.
fn pasted(tables: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("[bus.main]\ndevice = \"/dev/null\"\n{tables}")).unwrap();
    run(&format!("check --config {}", file.path().display())).exits(0).out
}

#[test]
fn behind_a_gateway_0a_and_0b_are_absent_06_is_asked_again_and_other_exceptions_are_present() {
    let mut busy = 2;
    let gateway = Remote::tcp(move |asked| {
        asked.gets(&hex(match asked.unit {
            1 | 247 => "03 02 0000",
            2 => "83 02",
            3 if busy > 0 => {
                busy -= 1;
                "83 06"
            }
            3 => "83 01",
            4 => "83 06",
            5 => "83 0A",
            _ => "83 0B",
        }))
    });
    let run = gateway.run("scan --json").exits(0);
    assert_eq!(column(&run, "slaves", "address"), json!([1, 2, 3, 247]));
    assert_eq!(column(&run, "slaves", "exception"), json!([null, 2, 1, null]));
    let unclear = json!([{"address": 4, "baud": null, "mode": null, "reason": "busy"}]);
    assert_eq!(run.json()["unclear"], unclear);
    assert!(gateway.heard().iter().all(|request| request[1..] == hex("03 0000 0001")));
    assert_eq!(gateway.heard().iter().filter(|request| request[0] == 100).count(), 1);
}

#[test]
fn a_gateway_that_keeps_silent_for_absent_units_can_be_scanned() {
    let gateway = Remote::tcp(|asked| match asked.unit {
        2 => asked.gets(&hex("01 01 00")),
        _ => Vec::new(),
    });
    let run = gateway.run("scan --units 1-2 --table coil --offset 8 --timeout 1s --json").exits(0);
    assert_eq!(column(&run, "slaves", "address"), json!([2]));
    assert_eq!(gateway.heard()[0], hex("01 01 0008 0001"));
}

#[test]
fn what_was_found_is_printed_even_if_the_gateway_then_fails() {
    let gateway = Remote::tcp(|asked| match asked.unit {
        1 => asked.gets(&hex("03 02 0000")),
        _ => vec![Step::HangUp],
    });
    let run = gateway.run("scan").exits(1).says("closed the connection");
    assert!(pasted(&run.out).contains("[slave.unit1]\nunit = 1\n"));
}

#[test]
fn no_slave_is_a_failure_and_every_unit_is_suspicious() {
    Remote::replying("83 0B").run("scan").exits(1).says("found no slave");
    Remote::replying("83 01").run("scan --units 1-40").exits(0).says("every unit answered");
}

#[test]
fn the_broadcast_address_and_a_search_behind_a_gateway_are_refused() {
    let gateway = Remote::replying("83 0B");
    gateway.run("scan --units 0-5").exits(2).says("1-255");
    gateway.run("scan --search").exits(2).says("--search");
    assert_eq!(gateway.heard().len(), 0);
}

#[test]
fn on_a_port_slaves_get_tables_whose_timeouts_fit_them() {
    let line = SimulatedLine::new(|address, _| match address {
        1 => after(ms(1), register(1)),
        3 => after(ms(150), rtu(3, &hex("83 0B"))),
        _ => Vec::new(),
    });
    let run = line.run("scan --units 1-3 --timeout 1s").exits(0);
    let tables: Vec<&str> = run.out.split("\n\n").collect();
    assert!(tables.len() == 2 && tables[1].contains("exception 0B"), "{}", run.out);
    let timeout: u32 = tables[1].split(['"', 'm']).nth_back(2).unwrap().parse().unwrap();
    assert!((350..2000).contains(&timeout), "{timeout}");
    assert!(pasted(&run.out).contains("[slave.unit3]\nunit = 3\n"));
    assert!(line.frames().iter().all(|request| request[1..6] == hex("03 0000 0001")));
}

#[test]
fn a_slave_slower_than_the_scan_is_overheard_and_asked_again() {
    let line =
        SimulatedLine::new(
            |address, _| if address == 1 { after(ms(600), register(1)) } else { Vec::new() },
        );
    let run = line.run("scan --units 1-2 --json").exits(0);
    assert_eq!(column(&run, "slaves", "address"), json!([1]));
    // A stall just after sending shortens the time that the scan measures.
    assert!(run.json()["slaves"][0]["fastest_ms"].as_f64().unwrap() >= 400.0, "{}", run.out);
}

#[test]
fn an_address_that_only_gives_damaged_replies_is_unclear() {
    let mut damaged_once = false;
    let line = SimulatedLine::new(move |address, _| {
        let mut reply = register(address);
        if address == 1 || !std::mem::replace(&mut damaged_once, true) {
            reply[4] ^= 1;
        }
        after(ms(1), reply)
    });
    let run = line.run("scan --units 1-2 --timeout 500ms --json").exits(0);
    assert_eq!(column(&run, "unclear", "address"), json!([1]));
    assert_eq!(column(&run.says("share the address"), "slaves", "address"), json!([2]));
}

#[test]
fn a_search_finds_each_slave_at_its_own_speed_even_on_one_address() {
    let port = Arc::new(OnceLock::new());
    let seen = port.clone();
    let line = SimulatedLine::new(move |address, _| {
        let baud = rustix::termios::tcgetattr(seen.get().unwrap()).unwrap().output_speed();
        match (address, baud) {
            (2, 9600 | 38400) | (1, 38400) => after(ms(1), register(address)),
            _ => Vec::new(),
        }
    });
    let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    port.set(rustix::fs::open(line.path(), flags, Mode::empty()).unwrap()).unwrap();
    let run = line.run("scan --units 1-2 --bauds 9600,38400 --modes 8N1,8N2 --timeout 400ms");
    let out = run.exits(0).out;
    for table in [
        "[slave.unit1]\nunit = 1\nbaud = 38400\ntimeout",
        "[slave.unit2]\nunit = 2\ntimeout",
        "[slave.unit3]\nunit = 3\naddress = 2\nbaud = 38400\ntimeout",
    ] {
        assert!(out.contains(table), "{out}");
    }
    assert_eq!(pasted(&out).matches("[slave.").count(), 3);
}

#[test]
fn a_scan_through_the_real_gateway_leaves_its_metrics_short() {
    // The slave is asked first: a starved simulation runs requests only 5 ms apart together.
    let site = Site::new();
    let _line = site.plug(|address, pdu| if address == 1 { healthy(1, pdu) } else { Vec::new() });
    let gateway =
        site.start("baud = 115200\ntimeout = \"5ms\"\n[slave.a]\nunit = 1\ntimeout = \"5s\"");
    let run = run(&format!("scan --json --gateway {}", gateway.listeners[0])).exits(0);
    assert_eq!(column(&run, "slaves", "address"), json!([1]));
    let (_, metrics) = http_get(gateway.http, "/metrics");
    let listed = (1..=247).filter(|unit| metrics.contains(&format!("unit=\"{unit}\"")));
    assert!((1..=16).contains(&listed.count()), "{metrics}");
}

#[test]
fn seven_data_bits_are_refused_for_rtu() {
    SimulatedLine::new(|_, _| Vec::new()).run("scan --modes 8N1,7E1").exits(2).says("8 data bits");
}

#[test]
fn listening_finds_the_masters_speed_and_polls_without_sending() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    let listen = format!("scan --listen --duration 2s --device {}", site.path("plc").display());
    run(&listen).exits(1).says("heard nothing for 2s");
    let heard = master.polls_during(19200, || run(&format!("{listen} --json"))).exits(0);
    assert_eq!(heard.json()["baud"], 19200);
    let poll = ["address", "offset", "count"].map(|field| column(&heard, "polls", field));
    assert_eq!(poll, [json!([7]), json!([16]), json!([2])]);
}

#[test]
fn on_a_listen_only_bus_scan_listens_and_read_and_write_refuse() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    site.configure_for(site.path("plc").to_str().unwrap(), "listen_only = true\ncache = \"5s\"");
    master.polls_during(9600, || {
        site.run("scan --duration 2s").exits(0).shows("at 9600 8N1").shows("16-17");
        site.run("read --unit 7 holding 0").exits(2).says("listen_only");
        site.run("write --unit 7 holding 0 1").exits(2).says("listen_only");
    });
}
