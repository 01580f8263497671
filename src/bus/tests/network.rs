//! What differs on `tcp://` and `rtu-over-tcp://`.

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{answer, good, read, write};
use super::world::{CONVERTER, TCP};
use crate::exchange::{Outcome, Quirk};
use crate::protocol::{Framing, hex};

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
        for (unit, request) in [(0, write(0, 1)), (255, read(0, 125)), (0, hex("41 00"))] {
            assert!(script.expect(unit, &request) < ms(10));
        }
        assert_eq!(script.sent[2].gap, ms(gap));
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
        assert_eq!(script.world.reopened, 0);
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
            script.world.reconnect();
            assert_eq!(
                tickets.map(|ticket| script.wait(ticket).answer.outcome),
                [outcome, Outcome::Ok]
            );
            let sent = script.sent.iter().filter(|sent| sent.address == 1).count();
            assert_eq!(
                sent,
                times + usize::from(device == CONVERTER && times == 2),
                "one more where a reply is owed"
            );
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
    assert_eq!(script.world.reopened, 3);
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
