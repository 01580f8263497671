//! Clients that give up or repeat, on transports that have no transaction id or no connection.

mod support;

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::sync::mpsc::{Sender, channel};
use std::thread::sleep;

use support::line::Line;
use support::*;

/// Unit 9 answers only when it is told to.
fn start(site: &Site, protocol: &str) -> (Line, Sender<()>, Gateway) {
    let (release, released) = channel();
    let line = site.plug(move |address, pdu| {
        if address == 9 {
            let _ = released.recv_timeout(PATIENCE);
        }
        healthy(address, pdu)
    });
    let keys = format!(
        "timeout = \"1m\"\nqueue_timeout = \"1m\"\n[listener.scada]\nprotocol = {protocol:?}"
    );
    (line, release, site.start(&keys))
}

fn frames(line: &Line) -> Vec<Vec<u8>> {
    line.heard().into_iter().map(|heard| heard.frame).collect()
}

fn send_and_pause(stream: &mut TcpStream, bytes: &[u8]) {
    stream.write_all(bytes).unwrap();
    sleep(ms(300));
}

#[track_caller]
fn expect(stream: &mut TcpStream, wanted: &[u8]) {
    let mut reply = vec![0; wanted.len()];
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(reply, wanted);
}

#[test]
fn over_rtu_a_request_after_a_pause_supersedes_unanswered_reads() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    let [old, queued, new, next] =
        [(9, 0), (1, 1), (1, 2), (1, 3)].map(|(u, n)| rtu(u, &read(n, 1)));
    send_and_pause(&mut stream, &[&old[..], &queued].concat());
    send_and_pause(&mut stream, &[&new[..], &next].concat());
    release.send(()).unwrap();
    expect(&mut stream, &[good(1, &read(2, 1)), good(1, &read(3, 1))].concat());
    assert_eq!(frames(&line), [old, new, next]);
}

#[test]
fn over_rtu_superseded_writes_and_broadcasts_are_carried_out_in_order() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    let sent =
        [rtu(9, &read(0, 1)), rtu(0, &write(0, 1)), rtu(1, &write(0, 2)), rtu(1, &read(5, 1))];
    sent.iter().for_each(|frame| send_and_pause(&mut stream, frame));
    release.send(()).unwrap();
    expect(&mut stream, &good(1, &read(5, 1)));
    assert_eq!(frames(&line), sent);
}

#[test]
fn over_rtu_a_client_that_repeats_a_slow_read_gets_one_reply() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    (0..3).for_each(|_| send_and_pause(&mut stream, &rtu(9, &read(0, 1))));
    drop(release);
    expect(&mut stream, &good(9, &read(0, 1)));
    stream.write_all(&rtu(1, &read(1, 1))).unwrap();
    expect(&mut stream, &good(1, &read(1, 1)));
    assert_eq!(line.heard().len(), 2);
}

#[test]
fn over_rtu_a_long_pipeline_is_answered_whole_however_long_it_waits() {
    let site = Site::new();
    let (_line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    let all = |frame: fn(u8, &[u8]) -> Vec<u8>| -> Vec<u8> {
        (0..80).flat_map(|n| frame(9, &read(n, 1))).collect()
    };
    send_and_pause(&mut stream, &all(rtu));
    drop(release);
    expect(&mut stream, &all(good));
}

#[test]
fn over_rtu_junk_does_not_swallow_later_requests() {
    let site = Site::new();
    let (line, _release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    for junk in ["01 41 00 FF FF", "01 03 00", "01 10 0000 0010 20 0001"] {
        send_and_pause(&mut stream, &hex(junk));
        stream.write_all(&rtu(1, &read(0, 1))).unwrap();
        expect(&mut stream, &good(1, &read(0, 1)));
    }
    assert_eq!(line.heard().len(), 3);
    assert_eq!(gateway.metric("rtugate_rejections_total", &["not_modbus"]), 3.0);
}

#[test]
fn over_rtu_a_damaged_request_never_gets_the_reply_to_an_earlier_one() {
    let intact = rtu(9, &read(20, 1));
    let [bad_crc, bad_function] = [7, 1].map(|at| {
        let mut frame = intact.clone();
        frame[at] ^= 0x40;
        frame
    });
    for damaged in [bad_crc, bad_function] {
        let site = Site::new();
        let (_line, release, gateway) = start(&site, "rtu-over-tcp");
        let mut stream = gateway.client().stream;
        send_and_pause(&mut stream, &rtu(9, &read(10, 1)));
        send_and_pause(&mut stream, &damaged);
        drop(release);
        sleep(ms(700));
        stream.write_all(&intact).unwrap();
        expect(&mut stream, &good(9, &read(20, 1)));
    }
}

#[test]
fn over_rtu_a_heartbeat_or_a_stray_byte_costs_no_reply() {
    let site = Site::new();
    let (_line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut stream = gateway.client().stream;
    send_and_pause(&mut stream, &rtu(9, &read(10, 1)));
    send_and_pause(&mut stream, b"www.usr.cn");
    drop(release);
    expect(&mut stream, &good(9, &read(10, 1)));
    sleep(ms(300));
    for offset in 0..6 {
        stream.write_all(&[rtu(1, &read(offset, 1)), vec![0]].concat()).unwrap();
        expect(&mut stream, &good(1, &read(offset, 1)));
    }
}

fn peer(gateway: &Gateway) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(gateway.listeners[0]).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut datagram = [0; 300];
    let size = socket.recv(&mut datagram).unwrap();
    datagram[..size].to_vec()
}

#[test]
fn over_udp_a_repeat_of_an_answered_write_gets_the_stored_reply() {
    let site = Site::new();
    let (line, _release, gateway) = start(&site, "udp");
    let socket = peer(&gateway);
    for (id, value, carried_out) in
        [(1, 1, 1), (1, 1, 1), (2, 1, 2), (2, 0, 3), (2, 1, 4), (2, 1, 5)]
    {
        let request = mbap(id, 1, &write(0, value));
        socket.send(&request).unwrap();
        assert_eq!((receive(&socket), line.heard().len()), (request, carried_out));
    }
}

#[test]
fn over_udp_on_off_on_under_one_id_ends_on_while_all_are_pending() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "udp");
    let socket = peer(&gateway);
    let writes = [1, 0, 1].map(|value| write(0, value));
    writes.iter().for_each(|pdu| _ = socket.send(&mbap(0, 9, pdu)).unwrap());
    gateway.await_metric("rtugate_queue_length", &[], 2.0);
    drop(release);
    writes.iter().for_each(|pdu| assert_eq!(receive(&socket), mbap(0, 9, pdu)));
    assert_eq!(frames(&line), writes.map(|pdu| rtu(9, &pdu)));
}
