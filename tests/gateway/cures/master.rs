//! A serial master that gets no reply.

use crate::harness::*;

fn keys(bus: &str, listener: &str) -> String {
    with_master(bus, &format!("units = [1]\n{listener}"))
}

fn start(site: &Site, listener: &str) -> Gateway {
    let gateway = site.start(&keys("", listener));
    gateway.await_opens(1);
    gateway
}

fn slow(address: u8, pdu: &[u8]) -> Vec<Burst> {
    after(ms(1500), good(address, pdu))
}

#[test]
fn a_port_that_is_missing_is_cured_by_plugging_it_in() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&keys("", PATIENT_MASTER));
    gateway.await_advice("listener_down", "does not exist");
    let mut master = Master::plug(&site);
    gateway.await_no_hint();
    master.expect(1, &read(0, 1));
}

#[test]
fn damaged_frames_are_cured_by_the_masters_baud() {
    let site = Site::new();
    let (_line, mut master) = (site.plug(healthy), Master::plug(&site));
    let gateway = start(&site, PATIENT_MASTER);
    for count in 1..=3 {
        master.say_at(19_200, 1, &read(0, 1));
        gateway.await_metric(REJECTIONS, &["damaged_frame"], count.into());
    }
    gateway.await_advice("serial_master", "check `baud`");
    site.reload(&gateway, &keys("", &format!("{PATIENT_MASTER}\nbaud = 19200")));
    gateway.await_opens(2);
    master.say_at(19_200, 1, &read(0, 1));
    master.hear(1, &answer(1, &read(0, 1)));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 3.0);
}

#[test]
fn a_reply_that_comes_too_late_is_cured_by_reply_within() {
    let site = Site::new();
    let (_line, mut master) = (site.plug(slow), Master::plug(&site));
    let gateway = start(&site, "");
    master.say(1, &read(0, 1));
    gateway.await_advice("serial_master", "raise `reply_within`");
    assert!(!master.hears_within(ms(800)));
    site.reload(&gateway, &keys("", PATIENT_MASTER));
    gateway.await_opens(2);
    master.expect(1, &read(1, 1));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 1.0);
}

#[test]
fn a_reply_that_comes_too_late_is_cured_by_cache() {
    let site = Site::new();
    let (line, mut master) = (site.plug(slow), Master::plug(&site));
    let gateway = start(&site, "");
    master.say(1, &read(0, 1));
    gateway.await_advice("serial_master", "set `cache`");
    gateway.await_metric("rtugate_slave_response_seconds_count", &[], 1.0);
    site.reload(&gateway, &keys("cache = \"1m\"", ""));
    // The request that fills the cache is still too slow, and the master's next try is served.
    master.say(1, &read(0, 1));
    gateway.await_metric("rtugate_slave_response_seconds_count", &[], 2.0);
    (0..3).for_each(|_| master.expect(1, &read(0, 1)));
    assert_eq!((line.heard().len(), gateway.metric(REJECTIONS, &[])), (2, 2.0));
}

#[test]
fn a_master_that_moves_on_too_soon_is_cured_by_waiting_longer() {
    let site = Site::new();
    let (line, mut master) = (site.plug(slow), Master::plug(&site));
    let gateway = start(&site, PATIENT_MASTER);
    master.say(1, &read(0, 1));
    eventually("the read is on the line", || line.heard().len() == 1);
    master.say(7, &read(0, 1));
    gateway.await_advice("serial_master", "raise the master's timeout");
    master.expect(1, &read(1, 1));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 1.0);
}

#[test]
fn a_repeated_write_is_cured_by_saying_whether_the_adapter_echoes() {
    for echoes in [false, true] {
        let site = Site::new();
        let (line, mut master) = (site.plug(healthy), Master::plug(&site));
        // A copy is doubted for 13 characters and 100 ms, which at this rate is nearly 2 s.
        let gateway = start(&site, &format!("{PATIENT_MASTER}\nbaud = 75"));
        let doubts = || gateway.metric(REJECTIONS, &["like_echo"]);
        master.expect(1, &write(0, 1));
        // An echo and the master's next write are the same bytes, so this stands for both.
        master.say(1, &write(0, 1));
        gateway.await_metric(REJECTIONS, &["like_echo"], 1.0);
        assert!(!master.hears_within(ms(0)) && line.heard().len() == 1);
        let setting = format!("echo = {echoes}");
        gateway.await_advice("serial_master", &setting);
        site.reload(&gateway, &keys("", &format!("{PATIENT_MASTER}\n{setting}")));
        gateway.await_opens(2);
        let (doubted, written) = (doubts(), line.heard().len());
        for _ in 0..5 {
            master.expect(1, &write(0, 1));
            if echoes {
                master.say(1, &write(0, 1));
            }
            std::thread::sleep(ms(20));
        }
        master.expect(1, &read(0, 1));
        assert_eq!((doubts(), line.heard().len()), (doubted, written + 6));
    }
}

#[test]
fn an_echo_that_the_key_denies_repeats_no_write_and_is_cured_by_the_key() {
    let site = Site::new();
    let (line, mut master) = (site.plug(healthy), Master::plug(&site));
    let gateway = start(&site, &format!("{PATIENT_MASTER}\necho = false"));
    let mut read_and_write = || {
        for request in [read(0, 4), write(3, 4)] {
            master.expect(1, &request);
            std::thread::sleep(ms(100));
            master.say(1, &answer(1, &request));
            assert!(!master.hears_within(ms(300)), "it answered its own echo");
        }
    };
    read_and_write();
    gateway.await_advice("serial_master", "set `echo = true`");
    gateway.await_log("set `echo = true`");
    gateway.await_metric(REJECTIONS, &["like_echo"], 2.0);
    site.reload(&gateway, &keys("", &format!("{PATIENT_MASTER}\necho = true")));
    gateway.await_opens(2);
    read_and_write();
    assert_eq!((line.heard().len(), gateway.metric(REJECTIONS, &[])), (4, 2.0));
}
