//! A bus that only overhears another master.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::harness::*;

pub const LISTENING: &str = "listen_only = true\ncache = \"1m\"";

/// Starts a gateway whose bus is on the master's port.
pub fn tap(site: &Site, keys: &str) -> (Master, Gateway) {
    let master = Master::plug(site);
    let gateway = site.start_for(site.path("plc").to_str().unwrap(), keys);
    gateway.await_metric(UP, &[], 1.0);
    (master, gateway)
}

pub fn retap(site: &Site, gateway: &Gateway, keys: &str) {
    site.configure_for(site.path("plc").to_str().unwrap(), keys);
    gateway.reload();
}

/// Both sides of one transaction.
pub fn exchange(master: &mut Master, address: u8, request: &[u8]) {
    master.say(address, request);
    master.say(address, &answer(address, request));
}

/// The master polls until a client gets the values.
#[track_caller]
pub fn await_served(master: &mut Master, gateway: &Gateway, address: u8, request: &[u8]) {
    let mut client = gateway.client();
    eventually("the read is served", || {
        exchange(master, address, request);
        client.ask(address, request) == answer(address, request)
    });
}

#[test]
fn the_manuals_configuration_serves_what_is_overheard_and_sends_nothing() {
    let site = Site::new();
    let (mut master, port) = (Master::plug(&site), site.path("plc"));
    let manual = include_str!("../../docs/listening.md");
    let recipe = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(recipe.contains("device = \"/dev/ttyUSB0\""));
    let recipe = recipe.replace("/dev/ttyUSB0", port.to_str().unwrap());
    std::fs::write(site.path("rtugate.toml"), recipe).unwrap();
    let mut command = site.command();
    command.args(["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
    let gateway = Gateway::start(command);
    gateway.await_metric(UP, &[], 1.0);

    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(10, 2)), [0x83, 0x0B]);
    await_served(&mut master, &gateway, 1, &read(10, 8));
    client.expect(1, &read(12, 2));
    for (unit, request) in [(1, write(12, 1)), (0, write(12, 1)), (1, hex("11")), (1, hex("41"))] {
        assert_eq!(client.ask(unit, &request), exception(&request, 1));
    }
    exchange(&mut master, 1, &write(12, 1));
    eventually("the written offset is unknown", || client.ask(1, &read(12, 2)) == [0x83, 0x0B]);
    client.expect(1, &read(13, 5));
    assert!(!master.hears_within(ms(200)));
    drop(master);
    eventually("the port is down", || client.ask(1, &read(13, 5)) == [0x83, 0x0A]);
}

#[test]
fn units_maps_the_page_the_metrics_and_the_monitor_work() {
    let site = Site::new();
    let tables = "[slave.meter]\nunit = 9\naddress = 1\n\
                  [map.m]\nunit = 20\ntable = \"holding\"\noffsets = \"0-1\"\nslave = \"meter\"\nslave_offset = 11";
    let (mut master, gateway) = tap(&site, &format!("{LISTENING}\n{tables}"));
    (0..3).for_each(|_| master.say(2, &read(0, 1)));
    master.say(1, &hex("01 2000 0008"));
    master.say(1, &hex("01 01 A5"));
    exchange(&mut master, 1, &read(10, 4));
    gateway.await_metric("rtugate_slave_response_seconds_count", &["address=\"1\""], 2.0);

    let (mut monitor, mut client) =
        (Monitor::attach(&gateway, &["--count", "2"]), gateway.client());
    assert_eq!(client.ask(9, &hex("01 2004 0004")), hex("01 01 0A"));
    assert_eq!(client.ask(9, &read(0, 1)), [0x83, 0x0B]);
    assert_eq!(monitor.lines()[1], "main 9 03 read holding 0 unheard (0B)");
    assert_eq!(client.ask(20, &read(0, 2)), answer(1, &read(11, 2)));
    assert_eq!(client.ask(20, &write(0, 2)), [0x86, 1]);
    assert_eq!(gateway.metric("rtugate_requests_total", &["unheard"]), 1.0);
    assert_eq!(gateway.metric("rtugate_refusals_total", &["listen_only"]), 1.0);

    eventually("the polls are listed", || gateway.status()["buses"][0]["polls"][2]["misses"] == 3);
    let bus = &gateway.status()["buses"][0];
    assert_eq!([&bus["slaves"][0]["state"], &bus["slaves"][1]["state"]], ["up", "offline"]);
    let fields = ["address", "table", "offset", "count", "replies"].map(|it| &bus["polls"][1][it]);
    assert_eq!(json!(fields), json!([1, "holding", 10, 4, 1]));
    for field in bus["polls"][1].as_object().unwrap().keys() {
        assert!(include_str!("../../docs/status.md").contains(&format!("`{field}`")), "{field}");
    }
}

#[test]
fn a_rule_guards_overheard_values_and_a_capture_holds_the_served_read() {
    let site = Site::new();
    let rule = "[listener.guarded]\naddress = \"127.0.0.1:0\"\nrules = [\"r\"]\n\
                [rule.r]\nfunctions = [3]\noffsets = \"10-11\"";
    let (mut master, gateway) = tap(&site, &format!("{LISTENING}\n{rule}"));
    exchange(&mut master, 1, &read(10, 4));
    let mut client = Client::connect(gateway.listeners[1]);
    eventually("the read is served", || client.ask(1, &read(10, 2)) == answer(1, &read(10, 2)));
    assert_eq!(client.ask(1, &read(12, 2)), [0x83, 1]);

    let capture = site.path("capture");
    let mut monitor = Monitor::attach(&gateway, &["-n", "1", "--pcap", capture.to_str().unwrap()]);
    client.expect(1, &read(10, 2));
    assert_eq!(monitor.end(), Some(0));
    assert!(std::fs::read(capture).unwrap().ends_with(&answer(1, &read(10, 2))));
}

#[test]
fn a_converter_is_overheard_in_either_framing_and_gets_no_byte() {
    let in_rtu = [rtu(17, &read(107, 1)), rtu(17, &hex("03 02 022B"))].concat();
    let in_ascii = b":1103006B000180\r\n:110302022BBD\r\n".to_vec();
    for (framing, traffic) in [("rtu", in_rtu), ("ascii", in_ascii)] {
        let (site, converter) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let url = format!("rtu-over-tcp://{}", converter.local_addr().unwrap());
        let gateway = site.start_for(&url, &format!("{LISTENING}\nframing = \"{framing}\""));
        let (mut stream, _) = converter.accept().unwrap();
        gateway.await_metric(UP, &[], 1.0);
        stream.write_all(&traffic).unwrap();
        let mut client = gateway.client();
        eventually("the read is served", || client.ask(17, &read(107, 1)) == hex("03 02 022B"));
        assert_eq!(client.ask(17, &write(0, 1)), [0x86, 1]);
        drop(gateway);
        assert_eq!(stream.read(&mut [0]).unwrap_or(0), 0);
    }
}

#[test]
fn a_reload_turns_it_on_and_off_and_other_reloads_keep_the_values() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    let gateway = site.start_for(site.path("plc").to_str().unwrap(), PATIENT);
    gateway.await_metric(UP, &[], 1.0);
    let mut client = gateway.client();
    let mut is_sent = |master: &mut Master| {
        client.send(1, &read(0, 1));
        master.hear(1, &read(0, 1));
        master.say(1, &answer(1, &read(0, 1)));
        assert_eq!(client.receive(), answer(1, &read(0, 1)));
    };
    is_sent(&mut master);
    retap(&site, &gateway, LISTENING);
    await_served(&mut master, &gateway, 1, &read(4, 2));
    retap(&site, &gateway, "listen_only = true\ncache = \"2m\"");
    gateway.client().expect(1, &read(4, 2));
    assert!(!master.hears_within(ms(100)));
    retap(&site, &gateway, PATIENT);
    is_sent(&mut master);
    assert_eq!(gateway.status()["buses"][0]["polls"], json!([]));
}

#[test]
fn keys_that_make_no_sense_are_errors_that_say_why() {
    let site = Site::new();
    let slave = "[slave.s]\nunit = 1\n";
    for (keys, words) in [
        (
            "retries = 2".to_owned(),
            "`retries` has no use on a `listen_only` bus, which never sends",
        ),
        ("read_ahead = \"poll\"".to_owned(), "`read_ahead` has no use"),
        ("byte_timeout = \"1s\"".to_owned(), "by shape and checksum"),
        (format!("{slave}gap = \"1s\""), "`gap` has no use"),
        (format!("{slave}baud = 1200"), "at the bus's own speed"),
        (format!("{slave}cache = \"off\""), "`listen_only` needs `cache`"),
    ] {
        site.configure(&format!("{LISTENING}\n{keys}"));
        site.run("check").exits(2).says(words);
    }
    site.configure("listen_only = true");
    site.run("check").exits(2).says("`listen_only` needs `cache`");
    site.configure_for("tcp://127.0.0.1:1", LISTENING);
    site.run("check").exits(2).says("`listen_only` is for a serial line");

    // What `check` prints is a configuration too.
    site.configure(&format!("{LISTENING}\n{slave}cache = \"2s\"\ntimeout = \"1s\""));
    std::fs::write(site.path("rtugate.toml"), site.run("check").exits(0).out).unwrap();
    site.run("check").exits(0).shows("listen_only = true");
}
