//! What differs on `tcp://` and `rtu-over-tcp://`.

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{answer, good, read, write};
use super::world::{CONVERTER, TCP};
use crate::exchange::{Outcome, Quirk};
use crate::protocol::{Framing, hex, word};

fn on(
    device: &str,
    keys: &str,
    slaves: impl FnMut(u8, &[u8]) -> Vec<(u64, Vec<u8>)> + 'static,
) -> Script {
    let mut script = Script::on(device, keys, slaves);
    script.lump = 300;
    script
}

#[test]
fn a_tcp_device_has_no_broadcast_and_no_gap_unless_one_is_set() {
    for (keys, gap) in [("", 0), ("gap = \"2ms\"", 2)] {
        let mut script = on(TCP, keys, |a, pdu| vec![(0, good(a, pdu))]);
        script.expect(1, &read(0, 1));
        script.pass(ms(100));
        for (unit, request) in [(0, write(0, 1)), (255, read(0, 125)), (0, hex("41 00"))] {
            assert!(script.expect(unit, &request) < ms(10));
        }
        assert_eq!(script.sent[3].gap, ms(gap));
    }
}

#[test]
fn a_reply_with_an_old_id_is_dropped_and_one_with_a_new_id_waits_out_the_window() {
    let mut script = on(TCP, "late_window = \"0s\"", |a, pdu| {
        vec![(if pdu == read(0, 1) { 3500 } else { 1000 }, good(a, pdu))]
    });
    script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B);
    assert!(script.expect(1, &read(1, 1)) < ms(1100));
    assert_eq!(script.faults(), ["timeout", "late"]);

    let mut script =
        on(TCP, "", |a, pdu| if pdu == read(0, 1) { Vec::new() } else { healthy(a, pdu) });
    script.ask(1, &read(0, 1));
    assert!(script.expect(1, &read(1, 1)) >= ms(3000));
}

#[test]
fn wrong_ids_and_the_wrong_framing_name_their_cures() {
    let wrong: [fn(u16) -> u16; 3] = [|_| 0, u16::swap_bytes, |id| id + 1];
    for (wrong, keys) in
        wrong.into_iter().flat_map(|wrong| [(wrong, ""), (wrong, "transaction_ids = \"ignore\"")])
    {
        let mut id = 0;
        let mut script = on(TCP, keys, move |a, pdu| {
            id += 1;
            vec![(0, Framing::Mbap.encode_with_id(wrong(id), a, &answer(a.into(), pdu)))]
        });
        let served = (0..3)
            .filter(|&offset| script.ask(1, &read(offset, 1)).answer.outcome == Outcome::Ok)
            .count();
        assert_eq!(
            (served, script.quirks()),
            if keys.is_empty() { (0, vec![Quirk::TransactionIds; 3]) } else { (3, vec![]) }
        );
    }
    let mut script =
        on(CONVERTER, "", |a, pdu| vec![(0, Framing::Mbap.encode(a, &answer(a.into(), pdu)))]);
    assert_ne!(script.ask(1, &read(0, 1)).answer.outcome, Outcome::Ok);
    assert_eq!(script.quirks()[0], Quirk::Framing);
}

#[test]
fn an_exception_with_a_length_of_four_is_taken_with_or_without_its_spare_byte() {
    for spare in ["", "00"] {
        let mut id = 0;
        let mut script = on(TCP, "", move |_, _| {
            id += 1;
            vec![(0, hex(&format!("{id:04X} 0000 0004 01 83 02 {spare}")))]
        });
        (0..3).for_each(|_| _ = script.expect_failure(1, &read(0, 1), Outcome::Exception, 2));
        assert_eq!(script.world.reopened(), 0);
    }
}

#[test]
fn a_read_is_retried_on_a_new_connection_and_a_write_never_is() {
    for device in [TCP, CONVERTER] {
        for (request, outcome, times) in
            [(read(0, 1), Outcome::Ok, 2), (write(0, 1), Outcome::Damaged, 1)]
        {
            let mut script = on(device, "retry_writes = true", |a, pdu| vec![(100, good(a, pdu))]);
            let tickets = [script.submit(1, 1, &request), script.submit(2, 2, &read(0, 1))];
            script.pass(ms(50));
            script.world.hang_up();
            assert_eq!(
                tickets.map(|ticket| script.wait(ticket).answer.outcome),
                [outcome, Outcome::Ok]
            );
            let sent = script.sent.iter().filter(|sent| sent.address == 1).count();
            assert_eq!(sent, times + usize::from(times == 2), "one more where a reply is owed");
        }
    }
}

#[test]
fn a_connection_that_is_silent_or_has_lost_its_framing_is_replaced() {
    let mut script = on(TCP, "", healthy);
    script.world.deaf = true;
    (0..3).for_each(|_| _ = script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B));
    script.expect(2, &read(0, 1));
    for junk in ["FF FF FF FF FF", "00 07 00"] {
        script.world.emit(script.world.now, &hex(junk), 9);
        script.pass(ms(1));
        script.expect(2, &write(0, 1));
    }
    assert_eq!(script.world.reopened(), 3);
}

#[test]
fn a_converters_heartbeats_echo_and_long_pauses_cost_no_second_try() {
    let mut script = on(CONVERTER, "", |a, pdu| {
        let (frame, beat) = (good(a, pdu), b"www.example.com still here".to_vec());
        if a == 2 {
            vec![(10, beat)]
        } else {
            vec![(0, beat), (10, frame[..4].to_vec()), (900, frame[4..].to_vec())]
        }
    });
    script.echo = <[u8]>::to_vec;
    for request in [read(0, 20), write(0, 1), hex("41 00")] {
        script.expect(1, &request);
    }
    script.expect_failure(2, &read(0, 1), Outcome::Timeout, 0x0B);
    assert_eq!(script.sent.len(), 4);
}

/// A converter whose slave takes 200 ms. Its connection drops under a read, and the reply comes on the next.
fn drop_under_a_read(mut script: Script, reads_before: u16) -> Script {
    let (clock, mut busy_until) = (script.clock.clone(), script.world.now);
    script.world.puts_last_id = true;
    script.slaves = Box::new(move |a, pdu| {
        busy_until = busy_until.max(clock.get()) + ms(200);
        vec![((busy_until - clock.get()).as_millis() as u64, good(a, pdu))]
    });
    (0..reads_before).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
    let ticket = script.submit(0, 1, &read(20, 1));
    script.pass(ms(50));
    let old = script.world.arriving.clone();
    script.world.hang_up();
    script.world.arriving = old;
    script.wait(ticket);
    script
}

#[test]
fn an_old_reply_on_a_new_connection_passes_for_no_other_read() {
    for keys in ["", "retries = 0", "transaction_ids = \"ignore\""] {
        for reads_before in [0, 2] {
            let mut script = drop_under_a_read(on(TCP, keys, healthy), reads_before);
            (30..34).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
        }
    }
}

#[test]
fn a_reply_that_comes_in_time_on_a_new_connection_is_not_late_and_ends_the_wait() {
    let mut script = drop_under_a_read(on(CONVERTER, "", healthy), 1);
    assert!(script.done[&1].took < ms(600), "{:?}", script.done[&1]);
    script.expect(1, &read(30, 1));
    assert_eq!(script.faults(), [""; 0]);
}

#[test]
fn a_double_confirmation_behind_a_quick_converter_is_no_echo() {
    let mut script = on(CONVERTER, "", healthy);
    // The far line is faster than `baud` says, so all comes sooner than it could at that rate.
    let confirm = |script: &mut Script, unit, times| {
        let ticket = script.submit(0, unit, &write(0, 1));
        script.pass(ms(10));
        let at = script.sent.last().unwrap().at + ms(11);
        script.world.arriving.insert((at, 0), good(unit, &write(0, 1)).repeat(times));
        let outcome = script.wait(ticket).answer.outcome;
        script.pass(ms(100));
        outcome
    };
    script.slaves = Box::new(|_, _| Vec::new());
    confirm(&mut script, 2, 2);
    assert_eq!(confirm(&mut script, 1, 1), Outcome::Ok);
}

#[test]
fn a_client_whose_requests_make_the_device_hang_up_pays_for_the_reconnecting() {
    let mut script = on(TCP, "", |a, pdu| vec![(2, good(a, pdu))]);
    (1..=2).for_each(|unit| _ = script.expect(unit, &read(0, 1)));
    (0..16).for_each(|offset| _ = script.submit(1, 1, &read(900 + offset, 1)));
    let good = (0..4).map(|offset| script.submit(2, 2, &read(offset, 1))).last().unwrap();
    let mut hang_ups = 0;
    script.asked();
    while !script.done.contains_key(&good) {
        script.pass(ms(1));
        if script.asked().iter().any(|pdu| word(pdu, 1) >= Some(900)) {
            hang_ups += 1;
            script.world.hang_up();
            script.pass(ms(1));
        }
    }
    assert!(hang_ups <= 2, "{hang_ups}");
}

#[test]
fn an_old_reply_that_takes_longer_than_usual_passes_for_no_other_read_either() {
    let mut script = on(TCP, "", healthy);
    script.expect(1, &read(0, 1));
    let mut script = drop_under_a_read(script, 0);
    (30..34).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
}

#[test]
fn a_slow_device_with_right_ids_is_not_watched_for_long() {
    for (first, second) in [(None, Some(1600)), (Some(1600), None), (Some(1600), Some(3500))] {
        let mut delays = [first, second].into_iter();
        let mut script = on(TCP, "", move |a, pdu| {
            Vec::from_iter(delays.next().unwrap_or(Some(1600)).map(|delay| (delay, good(a, pdu))))
        });
        for offset in 0..5 {
            let took = script.ask(1, &read(offset, 1)).took;
            assert!(took < ms(9000), "{took:?} after {first:?} and {second:?}");
        }
    }
}

#[test]
fn an_old_confirmation_on_a_new_connection_confirms_no_other_write() {
    let mut script = on(CONVERTER, "baud = 2400", healthy);
    script.expect(1, &read(0, 1));
    script.pass(ms(100));
    let tickets = ["1111", "2222"]
        .map(|value| script.submit(0, 1, &hex(&format!("10 0000 0001 02 {value}"))));
    script.pass(ms(50));
    let old = script.world.arriving.clone();
    script.world.hang_up();
    script.world.arriving = old;
    script.slaves = Box::new(|_, _| Vec::new());
    assert_eq!(
        tickets.map(|ticket| script.wait(ticket).answer.outcome),
        [Outcome::Damaged, Outcome::Timeout]
    );
}
