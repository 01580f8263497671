//! Faults that are cured with a screwdriver, which here means that the simulated fault ends.

use std::cell::Cell;
use std::rc::Rc;

use super::network::{CONVERTER, TCP, modbus_tcp};
use super::*;
use crate::exchange::Fault;

const THREE: [(u8, u16); 3] = [(1, 0), (2, 0), (3, 0)];

/// `broken` and `sound` are the slaves before and after the repair that `cure` names.
#[track_caller]
fn repair(
    keys: &[&str],
    broken: impl FnMut(&Heard) -> Bursts + 'static,
    sound: fn(&Heard) -> Bursts,
    (kind, cure): (&str, &str),
) {
    let (mut site, list) = (Site::new(keys, sound), reads(&THREE));
    site.poll(&list, 2000, 4);
    site.set_slaves(broken);
    site.poll(&list, 2000, 50);
    let words = site.expect_first(kind);
    assert!(words.contains(cure), "{words}");
    site.set_slaves(sound);
    site.expect_service(&list, 2000);
    site.expect_no_fault();
}

/// Damages every second reply of the slaves that `hits`.
fn damaged(hits: fn(u8) -> bool) -> impl FnMut(&Heard) -> Bursts {
    let mut count = 0;
    move |heard| {
        let mut frame = good(heard.address, &heard.pdu);
        count += u8::from(hits(heard.address));
        count %= 2;
        frame[3] ^= count * u8::from(hits(heard.address));
        vec![(5, frame)]
    }
}

fn after_stray_bytes(heard: &Heard) -> Bursts {
    vec![(1, vec![0xFF, 0x00]), (60, good(heard.address, &heard.pdu))]
}

#[test]
fn damage_goes_when_the_line_or_the_slave_that_is_blamed_is_mended() {
    repair(&[], damaged(|_| true), reply, ("crc_line", "Check termination and bias"));
    repair(&[], damaged(|it| it == 2), reply, ("crc_slave", "Address 2 has CRC errors"));
}

#[test]
fn stray_bytes_go_with_bias_or_with_a_converters_heartbeat() {
    repair(&[], after_stray_bytes, reply, ("noise", "bias resistors"));
    repair(&[CONVERTER], after_stray_bytes, reply, ("noise", "heartbeat off"));
    let heartbeat = |it: &Heard| [modbus_tcp(it), vec![(200, b"PING 1234".to_vec())]].concat();
    repair(
        &[TCP],
        move |it| if it.address == 3 { heartbeat(it) } else { modbus_tcp(it) },
        modbus_tcp,
        ("noise", "heartbeat off"),
    );
}

#[test]
fn frames_that_fit_nothing_and_a_jam_go_with_the_other_sender() {
    let crossed = |it: &Heard| vec![(5, good(9, &read(0, 3))), (60, good(it.address, &it.pdu))];
    repair(&[], crossed, reply, ("mismatch", "a second master"));

    let (mut site, list) = (Site::new(&[], reply), reads(&THREE));
    site.poll(&list, 2000, 4);
    let end = site.script.world.emit(site.script.world.now, &[0x55; 20_000], 1);
    site.poll(&list, 2000, 10);
    assert!(site.expect_first("jammed").contains("a slave that keeps sending"));
    site.pass_until(end);
    site.expect_service(&list, 2000);
    site.expect_no_fault();
}

#[test]
fn slaves_come_back_with_their_power() {
    let one = |it: &Heard| reply_if(it.address != 1, it);
    repair(&[], one, reply, ("slave_offline", "check its power"));
    repair(&[], |_| Vec::new(), reply, ("bus_silent", "their power supply"));
    repair(&[CONVERTER], |_| Vec::new(), reply, ("bus_silent", "power supply"));
    repair(&[TCP], |_| Vec::new(), modbus_tcp, ("bus_silent", "Modbus is enabled"));
}

#[test]
fn a_line_that_timeouts_fill_is_cured_by_a_lower_timeout_or_by_not_asking() {
    for lowers in [true, false] {
        let mut site = Site::new(&["offline_after = 0"], |it| reply_if(it.address == 1, it));
        let rush = |site: &mut Site, units: std::ops::RangeInclusive<u8>| {
            for unit in units.rev() {
                site.script.world.submit(unit.into(), Priority::Normal, unit, &read(0, 1));
            }
            site.pass_until(site.script.world.now + ms(10_000));
        };
        site.poll(&reads(&[(1, 0)]), 1000, 1);
        rush(&mut site, 1..=9);
        let words = site.expect_first("line_full");
        assert!(words.contains("Stop asking slaves") && words.contains("lower `timeout`"));
        if lowers {
            set(&mut site.bus_keys, "timeout = \"100ms\"");
            site.set(&[]);
        }
        site.failures = 0;
        (0..7).for_each(|_| rush(&mut site, if lowers { 1..=9 } else { 1..=1 }));
        let hints = site.report().hints;
        assert!(hints.iter().all(|it| it.kind != "line_full") && site.failures == 0, "{hints:#?}");
    }
}

/// A site whose UART reports `fault` with each reply that it spoils, which it does where `spoils`.
fn uart(fault: Fault, spoils: impl Fn(&Heard) -> bool + 'static) -> Site {
    let mut site = Site::new(&["baud = 115200"], reply);
    let (reports, mut spoilt) = (site.reports.clone(), damaged(|_| true));
    site.set_slaves(move |heard| {
        let bursts = if spoils(heard) { spoilt(heard) } else { reply(heard) };
        let report = BusEvent::Fault { address: None, kind: fault, count: 1 };
        reports.borrow_mut().extend((bursts != reply(heard)).then_some(report));
        bursts
    });
    site
}

#[test]
fn lost_characters_are_cured_by_a_lower_baud() {
    let (mut site, list) = (uart(Fault::Overrun, |it| it.baud > 38_400), reads(&THREE));
    site.poll(&list, 2000, 20);
    assert!(site.expect_first("overrun").contains("Lower `baud`"));
    site.set(&["baud = 38400"]);
    site.expect_service(&list, 2000);
    site.expect_no_fault();
}

#[test]
fn bad_characters_go_when_every_slave_has_the_mode_that_is_named() {
    let has_parity = Rc::new(Cell::new(true));
    let switch = has_parity.clone();
    let mut site = uart(Fault::Framing, move |it| it.address == 2 && switch.get());
    let list = reads(&THREE);
    site.poll(&list, 2000, 20);
    site.expect(&["crc_slave", "characters"]);
    assert!(site.advice().contains("every slave uses 115200 8N1"));
    has_parity.set(false);
    site.expect_service(&list, 2000);
    site.expect_no_fault();
}
