//! Clients and requests that a listener turns away.

use std::io::{Read, Write};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::harness::*;

fn listener(keys: &str) -> String {
    format!("[listener.scada]\n{keys}")
}

/// Unit 9 has the holding registers at `offsets`, which are those of unit 1.
fn map(offsets: &str) -> String {
    format!(
        "[slave.a]\nunit = 1\n[map.m]\nunit = 9\ntable = \"holding\"\noffsets = \"{offsets}\"\n\
         slave = \"a\"\nslave_offset = 0"
    )
}

#[test]
fn the_key_that_a_refusal_names_lets_the_request_through() {
    let rule = |may: &str| listener(&format!("rules = [\"r\"]\n[rule.r]\nfunctions = [{may}]"));
    let two_buses = |keys: &str| {
        let far = "[bus.far]\ndevice = \"{site}/far\"\n[slave.far]\nunit = 2\nbus = \"far\"";
        format!("{far}\n{}", listener(keys))
    };
    let slave = "[slave.a]\nunit = 1\nbus = \"main\"";
    let (reading, writing) = (&read(0, 1), &write(0, 1));
    for (before, unit, request, words, after) in [
        ("", 1, &hex("01 2000 0001"), "`bit_offsets`", "bit_offsets = \"0-65535\""),
        ("", 0, reading, "[slave] table", "[slave.first]\nunit = 0\naddress = 1"),
        ("", 1, &hex("06 0001 0000 0001"), "`strict = false`", "strict = false"),
        (&listener("read_only = true"), 1, writing, "`read_only`", &listener("read_only = false")),
        (&rule("\"read\""), 1, writing, "`rules`", &rule("\"read\", \"write\"")),
        (&two_buses(""), 1, reading, "`bus` to the listener", &two_buses("bus = \"main\"")),
        (&two_buses(""), 1, reading, "add a [slave] table", &two_buses(slave)),
        (&map("0-0"), 9, &read(0, 2), "[map] table", &map("0-1")),
    ] {
        let site = Site::new();
        let reply = |pdu: &[u8]| if pdu[0] == 6 { pdu.to_vec() } else { answer(1, pdu) };
        let line = site.plug(move |address, pdu| at_once(rtu(address, &reply(pdu))));
        let gateway = site.start(&format!("{PATIENT}\n{before}"));
        let mut client = gateway.client();
        assert_eq!(client.ask(unit, request)[0], request[0] | 0x80);
        gateway.await_advice("refused", words);
        assert!(line.heard().is_empty());
        site.reload(&gateway, &format!("{PATIENT}\n{after}"));
        assert_eq!(client.ask(unit, request), reply(request), "{words}");
        assert_eq!(line.heard().len(), 1);
    }
}

#[test]
fn a_request_that_is_corrected_as_the_hint_says_is_served() {
    let short = [&hex("0001 0000 0005 01")[..], &read(0, 1)[..4]].concat();
    let identify = hex("11");
    for (wrong, kind, words, unit, right) in [
        (mbap(1, 9, &identify), "refused", "ask the slave's own unit", 1, identify.clone()),
        (mbap(1, 9, &hex("04 0000 0001")), "refused", "[map] table", 9, read(0, 1)),
        (mbap(1, 9, &read(0, 0)), "refused", "correct the client", 9, read(0, 1)),
        (short, "mbap_length", "the length must count the unit id", 1, read(0, 1)),
    ] {
        let site = Site::new();
        let line = site.plug(healthy);
        let gateway = site.start(&format!("{PATIENT}\n{}", map("0-1")));
        let mut client = gateway.client();
        client.say(&wrong);
        gateway.await_advice(kind, words);
        assert_eq!(gateway.client().ask(unit, &right), answer(1, &right));
        assert_eq!((line.heard().len(), gateway.metric("rtugate_refusals_total", &[])), (1, 1.0));
    }
}

#[test]
fn a_client_is_let_in_once_allow_has_its_address() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&listener("allow = [\"127.0.0.1\"]"));
    let connect = || Client::connect_from("127.0.0.2", gateway.listeners[0]);
    assert!(connect().is_closed());
    let finding = gateway.await_hint("refused", "`allow`")["finding"].to_string();
    assert!(finding.contains("127.0.0.2"), "{finding}");
    site.reload(&gateway, &listener("allow = [\"127.0.0.1\", \"127.0.0.2\"]"));
    connect().expect(1, &read(0, 1));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 1.0);
}

#[test]
fn a_client_of_another_protocol_is_served_once_the_listener_speaks_it() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(PATIENT);
    let ask = || {
        let (mut stream, mut reply) = (gateway.client().stream, vec![0; 7]);
        stream.write_all(&rtu(1, &read(5, 1))).unwrap();
        stream.read_exact(&mut reply).ok().map(|()| reply)
    };
    assert_eq!(ask(), None);
    gateway.await_advice("refused", "`protocol`");
    site.reload(&gateway, &format!("{PATIENT}\n{}", listener("protocol = \"rtu-over-tcp\"")));
    assert_eq!(ask(), Some(good(1, &read(5, 1))));
}

/// Connects so many clients, each of which is served.
fn crowd(gateway: &Gateway, count: usize) -> Vec<Client> {
    let served = |_| {
        let mut client = gateway.client();
        client.expect(1, &read(0, 1));
        client
    };
    (0..count).map(served).collect()
}

#[track_caller]
fn expect_room(gateway: &Gateway, count: usize) {
    for mut client in crowd(gateway, count) {
        client.expect(1, &read(0, 1));
    }
}

#[test]
fn idle_clients_stay_once_max_clients_is_raised() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&listener("max_clients = 2"));
    assert!(crowd(&gateway, 3)[0].is_closed());
    gateway.await_advice("refused", "to make room: raise `max_clients`");
    site.reload(&gateway, &listener("max_clients = 3"));
    gateway.await_metric("rtugate_clients", &[], 0.0);
    expect_room(&gateway, 3);
    assert_eq!(gateway.metric(DISCONNECTS, &["evicted"]), 1.0);
}

#[test]
fn a_newcomer_among_waiting_clients_gets_in_once_max_clients_is_raised() {
    let site = Site::new();
    let (_line, release) = site.plug_held("main", 9);
    let gateway = site.start(&format!("{PATIENT}\n{}", listener("max_clients = 1")));
    let mut first = gateway.occupy(9);
    assert!(gateway.client().is_closed());
    gateway.await_advice("refused", "await replies: raise `max_clients`");
    site.reload(&gateway, &format!("{PATIENT}\n{}", listener("max_clients = 2")));
    let mut second = gateway.client();
    second.send(1, &read(0, 1));
    gateway.await_metric("rtugate_queue_length", &[], 1.0);
    drop(release);
    assert_eq!(first.receive(), answer(9, &read(0, 1)));
    assert_eq!(second.receive(), answer(1, &read(0, 1)));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 1.0);
}

/// Clients may have half of a small limit.
fn limit_open_files(gateway: &Gateway, count: u64) {
    // The gateway raises the limit itself, after its first line and before it opens a port.
    gateway.await_log("the port is open");
    let limit = Rlimit { current: Some(count), ..getrlimit(Resource::Nofile) };
    prlimit(Some(Pid::from_child(&gateway.process)), Resource::Nofile, limit).unwrap();
}

#[test]
fn idle_clients_stay_once_the_limit_on_open_files_is_raised() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("cache = \"1h\"");
    limit_open_files(&gateway, 64);
    assert!(crowd(&gateway, 33)[0].is_closed());
    let advice = gateway.await_advice("refused", "");
    assert!(advice.contains("raise the limit on open files"), "{advice}");
    limit_open_files(&gateway, 128);
    gateway.await_metric("rtugate_clients", &[], 0.0);
    expect_room(&gateway, 33);
    assert_eq!(gateway.metric(DISCONNECTS, &["evicted"]), 1.0);
}

#[test]
fn a_newcomer_among_waiting_clients_gets_in_once_the_limit_on_open_files_is_raised() {
    let site = Site::new();
    let (_line, release) = site.plug_held("main", 9);
    let gateway = site.start(&format!("{PATIENT}\ncache = \"1h\""));
    let _first = gateway.occupy(9);
    limit_open_files(&gateway, 64);
    let asking = |_| {
        let mut client = gateway.client();
        client.send(1, &read(0, 1));
        client
    };
    let mut waiting: Vec<Client> = (0..31).map(asking).collect();
    gateway.await_metric("rtugate_queue_length", &[], 31.0);
    assert!(gateway.client().is_closed());
    gateway.await_advice("refused", "raise the limit on open files");
    limit_open_files(&gateway, 128);
    waiting.push(asking(31));
    gateway.await_metric("rtugate_queue_length", &[], 32.0);
    drop(release);
    for client in &mut waiting {
        assert_eq!(client.receive(), answer(1, &read(0, 1)));
    }
}

#[test]
fn a_listener_on_an_address_that_this_machine_lacks_is_cured_by_another() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let extra = |address| format!("[listener.scada]\n[listener.extra]\naddress = \"{address}\"");
    // 192.0.2.0/24 is reserved for documentation, so no machine has it.
    let gateway = site.start(&extra("192.0.2.1:5020"));
    gateway.await_advice("listener_down", "correct its `address`");
    site.reload(&gateway, &extra("127.0.0.1:0"));
    gateway.await_no_hint();
    let address = &gateway.status()["listeners"][1]["address"];
    Client::connect(address.as_str().unwrap().parse().unwrap()).expect(1, &read(0, 1));
}
