//! Devices on the network, whose hints must speak of nothing else.

use super::*;

pub const TCP: &str = "device = \"tcp://inverter:502\"";
pub const CONVERTER: &str = "device = \"rtu-over-tcp://inverter:502\"";

fn with_id(id: u16, heard: &Heard) -> Bursts {
    let pdu = answer(heard.address.into(), &heard.pdu);
    vec![(5, Framing::Mbap.encode_with_id(id, heard.address, &pdu))]
}

pub fn modbus_tcp(heard: &Heard) -> Bursts {
    with_id(heard.id.unwrap_or_default(), heard)
}

#[test]
fn the_wrong_scheme_is_named_with_the_right_device() {
    type Device = fn(&Heard) -> Bursts;
    for (wrong, device, right) in [(TCP, reply as Device, CONVERTER), (CONVERTER, modbus_tcp, TCP)]
    {
        let (mut site, list) = (Site::new(&[wrong], device), reads(&[(1, 0)]));
        site.poll(&list, 5000, 30);
        site.cure(&site.expect(&["wrong_framing"]), &[right], &list, 5000);
        site.expect_no_fault();
    }
}

#[test]
fn wrong_transaction_ids_are_cured_by_ignoring_them() {
    let odd: [fn(u16) -> u16; 3] = [|_| 0, u16::swap_bytes, |id| id + 1];
    for odd in odd {
        let device = move |it: &Heard| with_id(odd(it.id.unwrap()), it);
        let (mut site, list) = (Site::new(&[TCP], device), reads(&[(1, 0)]));
        site.poll(&list, 5000, 30);
        site.cure(
            &site.expect(&["transaction_ids"]),
            &["transaction_ids = \"ignore\""],
            &list,
            5000,
        );
        site.expect_no_fault();
    }
}

#[test]
fn silence_names_the_other_scheme_the_delay_and_the_unit() {
    for (wrong, scheme, right) in
        [(TCP, "`rtu-over-tcp://`", CONVERTER), (CONVERTER, "`tcp://`", TCP)]
    {
        let device = move |it: &Heard| match (it.id, right) {
            (Some(_), TCP) => modbus_tcp(it),
            (None, CONVERTER) => reply(it),
            _ => Vec::new(),
        };
        let (mut site, list) = (Site::new(&[wrong], device), reads(&[(1, 0)]));
        site.poll(&list, 5000, 30);
        let words = site.expect(&["bus_silent"]);
        assert!(
            [scheme, "`connect_delay", "unit id"].iter().all(|it| words.contains(it)),
            "{words}"
        );
        site.set(&[right]);
        site.expect_service(&list, 5000);
        site.expect_no_fault();
    }
}

#[test]
fn a_connection_that_stalled_is_named_as_that() {
    let (mut site, list) = (Site::new(&[TCP], modbus_tcp), reads(&[(1, 0)]));
    site.poll(&list, 1000, 5);
    site.script.world.deaf = true;
    site.poll(&list, 1000, 50);
    assert!(site.expect(&["reopened"]).contains("connection stalled"));
}

#[test]
fn a_slow_device_is_named_with_its_real_delay() {
    for device in [TCP, CONVERTER] {
        let slow = |it: &Heard| {
            let (_, bytes) = if it.id.is_some() { modbus_tcp(it) } else { reply(it) }.remove(0);
            vec![(4200, bytes)]
        };
        let (mut site, list) = (Site::new(&[device], slow), reads(&[(1, 0), (1, 1)]));
        site.poll(&list, 30_000, 120);
        let words = site.expect(&["slave_slow"]);
        assert!(words.contains("about 4.2 s"), "{device}: {words}");
        site.set(&[&line::suggested_timeout(&words)]);
        site.expect_service(&list, 30_000);
        site.expect_no_fault();
    }
}

#[test]
fn a_device_that_needs_time_between_requests_gets_a_rest_and_no_gap() {
    let mut ready = Duration::ZERO;
    let mut site = Site::new(&[TCP], move |it| {
        let hears = it.at >= ready;
        ready = if hears { it.at + ms(1000) } else { ready };
        if hears { modbus_tcp(it) } else { Vec::new() }
    });
    let list = reads(&[(1, 0)]);
    site.poll(&list, 500, 90);
    site.cure(&site.advice(), &["rest = \"1s\""], &list, 500);
    site.expect_no_fault();
}
