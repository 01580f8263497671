//! Clients that misbehave, and too many of them.

use std::io::Write;
use std::net::Shutdown;

use crate::harness::*;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

#[test]
fn a_stream_that_is_not_modbus_is_closed_and_counted() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("");
    let junk = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        hex("0001 0000 0001 01"),
        hex("0001 0000 00FF"),
        rtu(1, &write(1, 1)),
    ];
    for junk in junk {
        let mut client = gateway.client();
        client.say(&junk);
        assert!(client.is_closed());
    }
    gateway.await_metric(DISCONNECTS, &["not_modbus"], 4.0);
    assert!(line.heard().is_empty());
}

#[test]
fn a_half_closed_client_gets_its_replies_and_then_the_close() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("baud = 115200");
    let mut client = gateway.client();
    (0..20).for_each(|n| _ = client.send(1, &read(n, 1)));
    client.stream.shutdown(Shutdown::Write).unwrap();
    (0..20).for_each(|n| assert_eq!(client.receive(), answer(1, &read(n, 1))));
    assert!(client.is_closed());
}

#[test]
fn a_client_has_sixteen_requests_outstanding_and_a_reset_drops_them() {
    let site = Site::new();
    let (line, release) = site.plug_held("main", 9);
    let gateway = site.start(PATIENT);
    let (holder, mut greedy) = (gateway.occupy(9), gateway.client());
    (0..100).for_each(|n| _ = greedy.send(1, &write(0, n)));
    gateway.await_metric("rtugate_queue_length", &[], 16.0);
    greedy.reset();
    holder.reset();
    gateway.await_metric("rtugate_requests_total", &["cancelled"], 16.0);
    release.send(()).unwrap();
    gateway.client().expect(1, &read(5, 1));
    assert_eq!(line.heard().len(), 2);
}

#[test]
fn a_client_that_never_reads_is_no_longer_read_and_hurts_nobody() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("cache = \"1h\"\nbaud = 115200");
    let mut deaf = gateway.client();
    deaf.stream.set_write_timeout(Some(ms(500))).unwrap();
    let flood = mbap(1, 1, &read(0, 125)).repeat(1000);
    assert!((0..10_000).any(|_| deaf.stream.write_all(&flood).is_err()));
    gateway.client().expect(2, &read(0, 1));
    assert!(gateway.metric("process_resident_memory_bytes", &[]) < 64e6);
}

#[test]
fn a_newcomer_evicts_the_silent_then_the_longest_idle_and_never_one_that_waits() {
    let site = Site::new();
    let (_line, release) = site.plug_held("main", 9);
    let gateway = site.start(&format!("{PATIENT}\n[listener.scada]\nmax_clients = 3"));
    let mut waiting = gateway.occupy(9);
    let asks = |mut client: Client| {
        assert_eq!(client.ask(1, &read(0, 0)), [0x83, 3]);
        client
    };
    let (mut idle, mut silent) = (asks(gateway.client()), gateway.client());
    silent.stream.write_all(&[0, 1, 0]).unwrap();
    let mut second = asks(gateway.client());
    assert!(silent.is_closed());
    let mut third = asks(gateway.client());
    assert!(idle.is_closed());

    second.send(1, &read(1, 1));
    third.send(1, &read(2, 1));
    gateway.await_metric("rtugate_queue_length", &[], 2.0);
    assert!(gateway.client().is_closed());
    assert_eq!(gateway.metric(REJECTIONS, &["full"]), 1.0);
    release.send(()).unwrap();
    assert_eq!(waiting.receive(), answer(9, &read(0, 1)));
}

#[test]
fn with_few_descriptors_clients_make_way_and_the_rest_works() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("");
    let mut active = gateway.client();
    active.expect(1, &read(0, 1));
    let limit = Rlimit { current: Some(48), maximum: Some(48) };
    prlimit(Some(Pid::from_child(&gateway.process)), Resource::Nofile, limit).unwrap();
    let _crowd: Vec<Client> = (0..200).map(|_| gateway.client()).collect();
    gateway.client().expect(1, &read(1, 1));
    active.expect(1, &read(2, 1));
    assert!(gateway.metric(DISCONNECTS, &["evicted"]) > 150.0);
}

#[test]
fn an_idle_client_is_closed_only_where_that_is_set() {
    let site = Site::new();
    let gateway = site.start(
        "[listener.scada]\n[listener.brief]\naddress = \"127.0.0.1:0\"\nidle_timeout = \"200ms\"",
    );
    let (mut stays, start) = (gateway.client(), std::time::Instant::now());
    assert!(Client::connect(gateway.listeners[1]).is_closed());
    assert!(start.elapsed() >= ms(200));
    assert_eq!(stays.ask(1, &read(0, 0)), [0x83, 3]);
}

#[test]
fn udp_has_the_same_policy_and_does_not_repeat_a_write_that_is_pending() {
    let site = Site::new();
    let (line, release) = site.plug_held("main", 9);
    let gateway = site.start(&format!(
        "{PATIENT}\n[listener.scada]\nprotocol = \"udp\"\nallow = [\"127.0.0.1\"]"
    ));
    let [socket, stranger] = ["127.0.0.1", "127.0.0.2"]
        .map(|source| Datagrams::connect_from(source, gateway.listeners[0]));
    let request = mbap(7, 9, &write(0, 1));
    stranger.say(&request);
    for datagram in
        [&request, &request, &request[..9].to_vec(), &request.repeat(2), &mbap(8, 1, &read(0, 1))]
    {
        socket.say(datagram);
    }
    gateway.await_metric("rtugate_queue_length", &[], 1.0);
    release.send(()).unwrap();
    for wanted in [request, mbap(8, 1, &answer(1, &read(0, 1)))] {
        assert_eq!(socket.receive(), wanted);
    }
    assert_eq!(line.heard().len(), 2);
    assert_eq!(
        ["not_allowed", "not_modbus"].map(|why| gateway.metric(REJECTIONS, &[why])),
        [1.0, 2.0]
    );
}

#[test]
fn rtu_over_tcp_carries_split_pipelined_and_vendor_frames_and_counts_damaged_ones() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("[listener.scada]\nprotocol = \"rtu-over-tcp\"");
    let mut client = gateway.client();
    let mut exchange = |pieces: &[&[u8]], pause, wanted: Vec<u8>| {
        for piece in pieces {
            client.say(piece);
            std::thread::sleep(ms(pause));
        }
        client.hear(&wanted);
    };
    let (request, reply) = (rtu(1, &read(0, 2)), good(1, &read(0, 2)));
    exchange(&[&request[..3], &request[3..]], 100, reply.clone());
    exchange(
        &[&[&request[..], &rtu(1, &read(0, 0))].concat()],
        0,
        [reply.clone(), rtu(1, &[0x83, 3])].concat(),
    );
    exchange(&[&rtu(1, &hex("41 01 02"))], 0, rtu(1, &[0xC1, 1]));
    exchange(&[&hex("01 06 0000 0001 0000"), &request], 500, reply);
    gateway.await_metric(REJECTIONS, &["not_modbus"], 1.0);
}
