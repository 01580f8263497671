//! Clients that give up or repeat, on transports that have no transaction id or no connection.

use std::sync::mpsc::Sender;
use std::thread::sleep;

use crate::harness::*;

/// Unit 9 answers only when it is told to.
fn start(site: &Site, protocol: &str) -> (SimulatedLine, Sender<()>, Gateway) {
    let (line, release) = site.plug_held("main", 9);
    (line, release, site.start(&format!("{PATIENT}\n[listener.scada]\nprotocol = {protocol:?}")))
}

fn send_and_pause(client: &mut Client, bytes: &[u8]) {
    client.say(bytes);
    sleep(ms(300));
}

#[test]
fn over_rtu_a_request_after_a_pause_supersedes_unanswered_reads() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    let [old, queued, new, next] =
        [(9, 0), (1, 1), (1, 2), (1, 3)].map(|(u, n)| rtu(u, &read(n, 1)));
    send_and_pause(&mut client, &[&old[..], &queued].concat());
    send_and_pause(&mut client, &[&new[..], &next].concat());
    release.send(()).unwrap();
    client.hear(&[good(1, &read(2, 1)), good(1, &read(3, 1))].concat());
    assert_eq!(line.frames(), [old, new, next]);
}

#[test]
fn over_rtu_superseded_writes_and_broadcasts_are_carried_out_in_order() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    let sent =
        [rtu(9, &read(0, 1)), rtu(0, &write(0, 1)), rtu(1, &write(0, 2)), rtu(1, &read(5, 1))];
    sent.iter().for_each(|frame| send_and_pause(&mut client, frame));
    release.send(()).unwrap();
    client.hear(&good(1, &read(5, 1)));
    assert_eq!(line.frames(), sent);
}

#[test]
fn over_rtu_a_client_that_repeats_a_slow_read_gets_one_reply() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    (0..3).for_each(|_| send_and_pause(&mut client, &rtu(9, &read(0, 1))));
    drop(release);
    client.hear(&good(9, &read(0, 1)));
    client.say(&rtu(1, &read(1, 1)));
    client.hear(&good(1, &read(1, 1)));
    assert_eq!(line.heard().len(), 2);
}

#[test]
fn over_rtu_a_long_pipeline_is_answered_whole_however_long_it_waits() {
    let site = Site::new();
    let (_line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    let all = |frame: fn(u8, &[u8]) -> Vec<u8>| -> Vec<u8> {
        (0..80).flat_map(|n| frame(9, &read(n, 1))).collect()
    };
    send_and_pause(&mut client, &all(rtu));
    drop(release);
    client.hear(&all(good));
}

#[test]
fn over_rtu_junk_does_not_swallow_later_requests() {
    let site = Site::new();
    let (line, _release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    for junk in ["01 41 00 FF FF", "01 03 00", "01 10 0000 0010 20 0001"] {
        send_and_pause(&mut client, &hex(junk));
        client.say(&rtu(1, &read(0, 1)));
        client.hear(&good(1, &read(0, 1)));
    }
    assert_eq!(line.heard().len(), 3);
    assert_eq!(gateway.metric(REJECTIONS, &["not_modbus"]), 3.0);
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
        let mut client = gateway.client();
        send_and_pause(&mut client, &rtu(9, &read(10, 1)));
        send_and_pause(&mut client, &damaged);
        drop(release);
        sleep(ms(700));
        client.say(&intact);
        client.hear(&good(9, &read(20, 1)));
    }
}

#[test]
fn over_rtu_a_heartbeat_or_a_stray_byte_costs_no_reply() {
    let site = Site::new();
    let (_line, release, gateway) = start(&site, "rtu-over-tcp");
    let mut client = gateway.client();
    send_and_pause(&mut client, &rtu(9, &read(10, 1)));
    send_and_pause(&mut client, b"www.usr.cn");
    drop(release);
    client.hear(&good(9, &read(10, 1)));
    sleep(ms(300));
    for offset in 0..6 {
        client.say(&[rtu(1, &read(offset, 1)), vec![0]].concat());
        client.hear(&good(1, &read(offset, 1)));
    }
}

#[test]
fn over_udp_a_repeat_of_an_answered_write_gets_the_stored_reply() {
    let site = Site::new();
    let (line, _release, gateway) = start(&site, "udp");
    let socket = Datagrams::connect(gateway.listeners[0]);
    for (id, value, carried_out) in
        [(1, 1, 1), (1, 1, 1), (2, 1, 2), (2, 0, 3), (2, 1, 4), (2, 1, 5)]
    {
        let request = mbap(id, 1, &write(0, value));
        socket.say(&request);
        assert_eq!((socket.receive(), line.heard().len()), (request, carried_out));
    }
}

#[test]
fn over_udp_on_off_on_under_one_id_ends_on_while_all_are_pending() {
    let site = Site::new();
    let (line, release, gateway) = start(&site, "udp");
    let socket = Datagrams::connect(gateway.listeners[0]);
    let writes = [1, 0, 1].map(|value| write(0, value));
    writes.iter().for_each(|pdu| socket.say(&mbap(0, 9, pdu)));
    gateway.await_metric("rtugate_queue_length", &[], 2.0);
    drop(release);
    writes.iter().for_each(|pdu| assert_eq!(socket.receive(), mbap(0, 9, pdu)));
    assert_eq!(line.frames(), writes.map(|pdu| rtu(9, &pdu)));
}
