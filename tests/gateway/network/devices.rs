//! The odd habits of real devices on the network.

use crate::harness::Step::{HangUp, Pause, Send};
use crate::harness::*;

/// Three reads, of which each must be answered at the first try.
#[track_caller]
fn assert_served(remote: &Remote, keys: &str) {
    let (before, (_site, gateway)) = (remote.asked().len(), remote.gateway(keys));
    let mut client = gateway.client();
    (0..3).for_each(|offset| _ = client.expect(1, &read(offset, 20)));
    assert_eq!(remote.asked().len() - before, 3);
}

#[test]
fn an_inverter_that_needs_silence_first_and_answers_slowly_at_unit_0() {
    let vendor = [0x41, 5, 1, 2, 3];
    let remote = Remote::tcp(move |asked| match asked.pdu[0] {
        _ if asked.age < ms(300) => Vec::new(),
        0x41 => vec![Send(mbap(asked.transaction.unwrap(), 0, &[0x41; 253]))],
        _ => vec![Pause(ms(1200)), Send(asked.reply())],
    });
    let (_site, gateway) = remote.gateway("connect_delay = \"1500ms\"");
    let mut client = gateway.client();
    client.expect(0, &read(32000, 2));
    assert_eq!(client.ask(0, &vendor), [0x41; 253]);
    assert_eq!(remote.asked().len(), 2);
}

#[test]
fn wrong_transaction_ids_are_dropped_with_their_cure_named_and_can_be_ignored() {
    let habits: [fn(u16) -> u16; 3] = [|_| 0, u16::swap_bytes, |id| id + 1];
    for habit in habits {
        let remote =
            Remote::tcp(move |asked| vec![Send(asked.reply_as(habit(asked.transaction.unwrap())))]);
        let (_site, gateway) = remote.gateway("timeout = \"400ms\"");
        let mut client = gateway.client();
        (0..3).for_each(|offset| assert_eq!(client.ask(1, &read(offset, 1)), [0x83, 0x0B]));
        gateway.await_log("transaction_ids");
        drop(gateway);
        assert_served(&remote, "transaction_ids = \"ignore\"");
    }
}

#[test]
fn a_late_reply_is_dropped_by_its_id() {
    let remote = Remote::tcp(|asked| {
        vec![Pause(ms(if asked.pdu == read(0, 1) { 1300 } else { 0 })), Send(asked.reply())]
    });
    let (_site, gateway) = remote.gateway("timeout = \"1s\"\nlate_window = \"0s\"");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    (1..4).for_each(|offset| _ = client.expect(1, &read(offset, 1)));
}

#[test]
fn an_exception_whose_length_is_one_too_high_is_passed_on() {
    let remote = Remote::tcp(|asked| match asked.pdu == read(0, 1) {
        true => {
            let mut reply = mbap(asked.transaction.unwrap(), asked.unit, &[0x83, 2]);
            reply[5] = 4;
            vec![Send(reply)]
        }
        false => prompt(asked),
    });
    let (_site, gateway) = remote.gateway("");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 2]);
    client.expect(1, &read(1, 1));
}

#[test]
fn a_reply_may_come_a_byte_at_a_time() {
    let script = |asked: &Asked| {
        asked.reply().into_iter().flat_map(|byte| [Send(vec![byte]), Pause(ms(1))]).collect()
    };
    assert_served(&Remote::tcp(script), "");
    assert_served(&Remote::converter(script), "");
}

#[test]
fn a_stream_that_loses_its_framing_is_replaced() {
    let remote = Remote::tcp(|asked| match asked.connection {
        0 => vec![Send(b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec())],
        _ => prompt(asked),
    });
    let (_site, gateway) = remote.gateway("timeout = \"1s\"");
    let (mut client, request) = (gateway.client(), read(0, 1));
    let first = client.ask(1, &request);
    assert!(first == [0x83, 0x0B] || first == answer(1, &request), "{first:02X?}");
    client.expect(1, &read(1, 1));
    assert_eq!(remote.connections(), 2);
}

#[test]
fn a_converter_that_sends_heartbeats_and_pauses_between_packets() {
    let remote = Remote::converter(|asked| {
        let (reply, heartbeat) =
            (asked.reply(), b"www.usr.cn 0123456789 0123456789 0123456".to_vec());
        let (head, tail) = (reply[..9].to_vec(), reply[9..].to_vec());
        vec![Send(heartbeat), Pause(ms(10)), Send(head), Pause(ms(120)), Send(tail)]
    });
    assert_served(&remote, "");
}

#[test]
fn a_converter_that_echoes_the_request() {
    let remote = Remote::converter(|asked| {
        vec![Send(rtu(asked.unit, &asked.pdu)), Pause(ms(30)), Send(asked.reply())]
    });
    assert_served(&remote, "");
    assert_served(&remote, "echo = true");
}

#[test]
fn a_converter_that_delivers_an_old_reply_on_a_new_connection() {
    let old = good(1, &read(0, 1));
    let greeting = Box::new(move |connection| match connection {
        1 => vec![Pause(ms(400)), Send(old.clone())],
        _ => Vec::new(),
    });
    let script = |asked: &Asked| if asked.connection == 0 { vec![HangUp] } else { prompt(asked) };
    let remote = Remote::new(Habits { greeting, ..Habits::of("rtu-over-tcp") }, script).plug();
    let (_site, gateway) = remote.gateway("retries = 0");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    client.expect(1, &read(7, 1));
}

#[test]
fn a_broadcast_through_a_converter_awaits_no_reply() {
    let remote =
        Remote::converter(|asked| if asked.unit == 0 { Vec::new() } else { prompt(asked) });
    let (_site, gateway) = remote.gateway("broadcast = \"acknowledge\"");
    let mut client = gateway.client();
    client.expect(0, &write(0, 1));
    client.expect(1, &read(0, 1));
    assert_eq!((remote.connections(), remote.asked().len()), (1, 2));
}

#[test]
fn a_device_that_floods_gets_no_client_wrong_data_and_is_not_hammered() {
    let flood = |_: &Asked| vec![Send((0..1_000_000_u32).map(|n| (n * 7) as u8).collect())];
    for remote in [Remote::tcp(flood), Remote::converter(flood)] {
        let (_site, gateway) = remote.gateway("timeout = \"300ms\"\nretries = 0");
        let mut client = gateway.client();
        (0..3).for_each(|offset| assert_eq!(client.ask(1, &read(offset, 1))[0], 0x83));
        assert!(remote.connections() <= 5, "{}", remote.connections());
    }
}
