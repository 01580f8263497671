//! The keys that fit clients to devices.

use crate::harness::*;

#[test]
fn each_key_refuses_a_bad_value_with_its_cause() {
    let site = Site::new();
    let listener = "[listener.plc]\naddress = \"127.0.0.1:0\"";
    let serial = "[listener.plc]\nprotocol = \"rtu\"\ndevice = \"/dev/zero\"\nunits = [1]";
    for (keys, cause) in [
        ("max_hole = 124".to_owned(), "123"),
        ("single_writes = \"multiple\"".to_owned(), "as-multiple"),
        (format!("{listener}\nstatus_unit = 256"), "255"),
        (
            format!("{listener}\nstatus_unit = 7\n[slave.meter]\nunit = 7"),
            "slave `meter` has unit 7",
        ),
        (format!("{serial}\nstatus_unit = 7"), "`units`"),
    ] {
        site.configure(&keys);
        site.run("check").exits(2).says(cause);
    }
}

#[test]
fn max_hole_and_single_writes_take_effect_on_a_reload() {
    let site = Site::new();
    let line = site.plug(healthy);
    let ahead = "cache = \"1m\"\nread_ahead = \"blocks\"";
    let gateway = site.start(ahead);
    let mut client = gateway.client();
    let mut round = || {
        let before = line.pdus().len();
        for request in [read(0, 2), read(4, 2), write(9, 1), read(0, 2), read(4, 2)] {
            client.expect(1, &request);
        }
        line.pdus().split_off(before + 2)
    };
    assert_eq!(round(), [write(9, 1), read(0, 2), read(4, 2)]);
    site.reload(&gateway, &format!("{ahead}\nmax_hole = 2\nsingle_writes = \"as-multiple\""));
    assert_eq!(round(), [hex("10 0009 0001 02 0001"), read(0, 6)]);
}

#[test]
fn rules_and_metrics_follow_the_write_that_the_client_asked() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(
        "single_writes = \"as-multiple\"\n[rule.six]\nfunctions = [6]\n\
         [listener.plc]\naddress = \"127.0.0.1:0\"\nrules = [\"six\"]",
    );
    let mut client = Client::connect(gateway.listeners[0]);
    client.expect(1, &write(3, 4));
    assert_eq!(client.ask(1, &hex("10 0003 0001 02 0004")), [0x90, 1]);
    assert_eq!(gateway.metric("rtugate_requests_total", &["function=\"6\"", "\"ok\""]), 1.0);
}

#[test]
fn a_refusal_of_odd_length_does_not_confirm_a_rewritten_write() {
    let site = Site::new();
    let _line = site.plug(|address, _| at_once(rtu(address, &[0x90, 2, 0])));
    let gateway = site.start("strict = false\nsingle_writes = \"as-multiple\"");
    assert_eq!(gateway.client().ask(1, &write(3, 4)), [0x86, 2]);
}

#[test]
fn a_slave_is_not_there_behind_a_gateway_that_cannot_reach_it() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| match address {
        2 => at_once(rtu(2, &exception(pdu, 0x0B))),
        _ => healthy(address, pdu),
    });
    let listener = "[listener.plc]\naddress = \"127.0.0.1:0\"\nstatus_unit = 250";
    let gateway = site.start(listener);
    let mut client = Client::connect(gateway.listeners[0]);
    client.await_service();
    assert_eq!(client.ask(2, &read(0, 1)), [0x83, 0x0B]);
    assert_eq!(client.ask(250, &hex("02 0001 0002")), [2, 1, 0b01]);
    assert_eq!(client.ask(250, &hex("04 0002 0001")), [4, 2, 255, 255]);
}

#[test]
fn the_status_unit_follows_its_listeners_units_maps_rules_and_reloads() {
    let site = Site::new();
    let line =
        site.plug(|address, pdu| if address == 2 { Vec::new() } else { healthy(address, pdu) });
    let tables = |keys: &str| {
        let map = |name, unit, offset| {
            format!(
                "[map.{name}{unit}]\nunit = {unit}\ntable = \"input\"\noffsets = [{offset}]\nslave = \"{name}\"\n"
            )
        };
        let maps = [map("live", 5, 0), map("live", 6, 0), map("dead", 6, 1)].concat();
        format!(
            "timeout = \"5s\"\n[slave.live]\nunit = 4\naddress = 1\n[slave.dead]\nunit = 2\ntimeout = \"50ms\"\n{maps}\
             [listener.plc]\naddress = \"127.0.0.1:0\"\n{keys}"
        )
    };
    let gateway = site.start(&tables(""));
    let mut client = Client::connect(gateway.listeners[0]);
    client.await_service();
    assert_eq!(client.ask(2, &read(0, 1)), [0x83, 0x0B]);
    site.reload(&gateway, &tables("status_unit = 250"));
    let before = line.pdus().len();

    assert_eq!(client.ask(250, &hex("02 0000 0008")), [2, 1, 0b0011_0010]);
    assert_eq!(client.ask(250, &hex("02 0000 0100")).len(), 2 + 32);
    let ages = client.ask(250, &hex("04 0001 0006"));
    assert_eq!(Vec::from_iter(ages[2..].chunks(2).map(|age| age[0])), [0, 255, 255, 0, 0, 255]);
    for (request, code) in
        [("03 0001 0001", 1), ("06 0001 0001", 1), ("02 00FF 0002", 2), ("04 0000 0000", 3)]
    {
        assert_eq!(client.ask(250, &hex(request)), exception(&hex(request), code));
    }
    assert_eq!(line.pdus().len(), before);

    drop(line);
    eventually("a bus that is down has no slaves", || {
        client.ask(250, &hex("02 0000 0008")) == [2, 1, 0]
    });
    site.reload(&gateway, &tables("status_unit = 250\nrules = [\"r\"]\n[rule.r]\nfunctions = [4]"));
    assert_eq!(client.ask(250, &hex("02 0000 0008")), [0x82, 1]);
}
