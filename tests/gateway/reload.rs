//! Listeners that a reload adds, removes and moves.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};

use crate::harness::*;

/// Where the log last said that the listener `name` is.
fn address_of(gateway: &Gateway, name: &str) -> SocketAddr {
    let log = gateway.log();
    let (before, _) = log.rsplit_once(&format!(" ({name})")).unwrap();
    before.rsplit(' ').next().unwrap().parse().unwrap()
}

fn extra(keys: &str) -> String {
    format!("timeout = \"10s\"\nqueue_timeout = \"10s\"\n[listener.extra]\n{keys}")
}

fn at(address: impl std::fmt::Display) -> String {
    format!("address = \"{address}\"")
}

/// Whether the address can be bound, which shows that nothing listens there.
fn is_free(address: SocketAddr) -> bool {
    TcpListener::bind(address).is_ok()
}

#[test]
fn a_listener_comes_and_goes_and_other_clients_notice_nothing() {
    let site = Site::new();
    let line =
        site.plug(|address, pdu| after(ms(600 * u64::from(pdu[0] == 6)), good(address, pdu)));
    let gateway = site.start("");
    let mut other = gateway.client();
    other.expect(1, &read(0, 1));

    site.reload(&gateway, &extra(&at("127.0.0.1:0")));
    let address = address_of(&gateway, "extra");
    let (mut idle, mut busy) = (Client::connect(address), Client::connect(address));
    idle.expect(1, &read(0, 1));
    assert_eq!(gateway.metric("rtugate_listener_up", &["extra"]), 1.0);
    busy.send(1, &write(0, 1));
    eventually("the write is on the line", || line.heard().len() == 3);

    site.reload(&gateway, "");
    assert!(idle.is_closed());
    assert_eq!(busy.receive(), write(0, 1));
    assert!(busy.is_closed());
    eventually("the address is free", || is_free(address));
    other.expect(1, &read(1, 1));
    assert!(!http_get(gateway.http, "/metrics").1.contains("extra"));
    assert_eq!(gateway.metric("rtugate_connections_total", &["scada"]), 1.0);
}

#[test]
fn a_client_cannot_keep_a_removed_listener_by_always_having_a_request_outstanding() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(30), good(address, pdu)));
    let gateway = site.start(&extra(&at("127.0.0.1:0")));
    let mut client = Client::connect(address_of(&gateway, "extra"));
    for _ in 0..8 {
        client.send(1, &write(0, 1));
    }
    client.receive();
    site.reload(&gateway, "");
    let mut is_served = || {
        client.stream.write_all(&mbap(0, 1, &write(0, 1))).is_ok()
            && client.try_receive().is_ok_and(|(_, _, reply)| reply == write(0, 1))
    };
    let served = (0..40).take_while(|_| is_served()).count();
    assert!(served < 8, "{served} more writes were carried out");
}

#[test]
fn a_listener_moves_to_an_address_that_overlaps_its_old_one() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&extra(&at("127.0.0.1:0")));
    let address = address_of(&gateway, "extra");
    let mut before = Client::connect(address);
    before.expect(1, &write(0, 1));
    // The same address spelt out conflicts with the old socket, as a wildcard would.
    site.reload(&gateway, &extra(&format!("{}\nread_only = true", at(address))));
    assert_eq!(gateway.metric("rtugate_config_last_reload_successful", &[]), 1.0);
    assert!(before.is_closed());
    assert_eq!(Client::connect(address).ask(1, &write(0, 1)), [0x86, 1]);
    let status = http_get(gateway.http, "/api/status").1;
    assert!(status.contains(&format!("\"address\":\"{address}\",\"up\":true")), "{status}");
}

#[test]
fn a_socket_is_handed_on_to_another_name_or_protocol() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let udp = format!("[listener.dgram]\nprotocol = \"udp\"\n{}", at("127.0.0.1:0"));
    let gateway = site.start(&extra(&format!("{}\n{udp}", at("127.0.0.1:0"))));
    let [stream, datagrams] = ["extra", "dgram"].map(|name| address_of(&gateway, name));
    let keys = format!("{}\nprotocol = \"rtu-over-tcp\"\n{udp}", at("127.0.0.1:0"));
    site.reload(&gateway, &extra(&keys.replace("dgram", "renamed")));
    assert_eq!(["extra", "renamed"].map(|name| address_of(&gateway, name)), [stream, datagrams]);

    let (request, reply) = (read(0, 1), answer(1, &read(0, 1)));
    let mut client = Client::connect(stream);
    client.say(&rtu(1, &request));
    client.hear(&rtu(1, &reply));
    assert!(http_get(gateway.http, "/api/status").1.contains("rtu-over-tcp"));

    let socket = Datagrams::connect(datagrams);
    socket.say(&mbap(1, 1, &request));
    assert_eq!(socket.receive(), mbap(1, 1, &reply));
    assert_eq!(gateway.metric("rtugate_clients", &["renamed"]), 1.0);
}

#[test]
fn a_reload_that_cannot_bind_changes_nothing_and_a_later_one_works() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&extra(&at("127.0.0.1:0")));
    let address = address_of(&gateway, "extra");
    let mut client = Client::connect(address);
    let taken = Remote::tcp(prompt);
    let blocked = taken.address;
    let wanted = |third: &str| {
        extra(&format!("{}\nread_only = true\n[listener.third]\n{third}", at(address)))
    };
    // 192.0.2.0/24 is reserved for documentation, so no machine has it.
    for (third, cause) in [(at(blocked), "in use"), (at("192.0.2.1:5020"), "has no address")] {
        site.reload(&gateway, &wanted(&third));
        gateway.await_log(cause);
        assert_eq!(gateway.metric("rtugate_config_last_reload_successful", &[]), 0.0);
        client.expect(1, &write(0, 1));
        for _ in 0..8 {
            Client::connect(address).expect(1, &write(0, 1));
        }
    }
    // It keeps the port from other tests, but no longer from a listener that names it.
    taken.unplug();
    site.reload(&gateway, &wanted(&at(blocked)));
    assert_eq!(address_of(&gateway, "third"), blocked);
    Client::connect(blocked).expect(1, &write(0, 1));
}

#[test]
fn the_http_address_moves() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("");
    let mut client = gateway.client();
    let file = site.path("rtugate.toml");
    let text = std::fs::read_to_string(&file).unwrap().replacen("127.0.0.1", "127.0.0.2", 1);
    std::fs::write(file, text).unwrap();
    gateway.reload();
    let log = gateway.log();
    let moved = log.rsplit_once("http://").unwrap().1.split('/').next().unwrap();
    assert!(moved.starts_with("127.0.0.2:"), "{moved}");
    assert!(http_get(moved.parse().unwrap(), "/metrics").1.contains(UP));
    eventually("the old address is free", || is_free(gateway.http));
    client.expect(1, &read(0, 1));
}

#[test]
fn a_reload_that_blocks_on_storage_pauses_no_bus_and_no_stop() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let mut gateway = site.start("");
    // Reading a pipe blocks for as long as its writer says nothing.
    let file = site.path("rtugate.toml");
    std::fs::remove_file(&file).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &file, rustix::fs::Mode::RWXU).unwrap();
    gateway.signal(rustix::process::Signal::HUP);
    let _writer = std::fs::File::options().write(true).open(&file).unwrap();
    gateway.client().expect(1, &read(0, 1));
    gateway.signal(rustix::process::Signal::TERM);
    assert!(gateway.await_exit().success());
}
