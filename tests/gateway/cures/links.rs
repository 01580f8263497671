//! A bus whose port, connection or slave does not work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::harness::*;

#[test]
fn a_missing_port_and_a_failed_reload_are_told_with_their_reasons_until_mended() {
    let site = Site::new();
    let gateway = site.start("");
    gateway.await_advice("port_down", "does not exist");
    site.reload(&gateway, "bauds = 1");
    gateway.await_advice("reload_failed", "bauds");
    site.reload(&gateway, "");
    let _line = site.plug(healthy);
    gateway.await_no_hint();
    gateway.client().expect(1, &read(0, 1));
}

#[test]
fn the_timeout_that_a_hint_suggests_cures_the_slow_slave() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(1900), good(address, pdu)));
    let gateway = site.start("timeout = \"200ms\"\nlate_window = \"10s\"");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    let advice = gateway.await_advice("slave_slow", "`timeout`");
    let timeout = advice.strip_prefix("Raise `timeout` to ").unwrap().split(' ').next().unwrap();
    site.reload(&gateway, &format!("timeout = \"{timeout}\""));
    // Another function need not wait for the late window to end.
    client.expect(1, &hex("04 0000 0001"));
    assert_eq!(gateway.status()["buses"][0]["slaves"][0]["state"], "up");
}

#[test]
fn a_device_that_refuses_the_connection_is_named_in_the_status_and_the_metrics_until_it_is_back() {
    let remote = Remote::refusing();
    let (_site, gateway) = remote.gateway("");
    let advice = gateway.await_advice("connection_refused", "");
    assert!(advice.contains(&remote.url()) && advice.contains("Check the port"), "{advice}");
    gateway.await_metric("rtugate_bus_outage", &["connection_refused"], 1.0);
    let bus = &gateway.status()["buses"][0];
    assert_eq!((&bus["link"], &bus["baud"]), (&json!("tcp"), &json!(null)));
    let _remote = remote.plug();
    gateway.await_no_hint();
    gateway.await_metric("rtugate_bus_outage", &[], 0.0);
    gateway.client().expect(1, &read(0, 1));
}

#[test]
fn the_connect_delay_that_a_hint_suggests_cures_a_device_that_ignores_early_requests() {
    let remote = Remote::tcp(|asked| if asked.age < ms(1500) { Vec::new() } else { prompt(asked) });
    let (site, gateway) = remote.gateway("timeout = \"200ms\"");
    let mut client = gateway.client();
    // However long the start took, the request meets a young connection. The first one must last a
    // while, or its end would look like a device that is busy.
    eventually("it is connected", || remote.connections() == 1);
    gateway.await_metric(UP, &[], 1.0);
    std::thread::sleep(ms(500));
    remote.hang_up();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    let setting = "connect_delay = \"2s\"";
    gateway.await_advice("bus_silent", setting);
    let before = remote.connections();
    site.configure_for(&remote.url(), setting);
    gateway.reload();
    eventually("it has connected anew", || remote.connections() > before);
    client.expect(1, &read(0, 1));
    gateway.await_no_hint();
}

#[test]
fn a_device_that_leads_nowhere_is_cured_by_the_right_address() {
    let (right, deaf) = (Remote::tcp(prompt), Remote::refusing());
    let _backlog = deaf.deafen();
    let (site, gateway) = right.gateway("");
    let own = format!("tcp://localhost:{}", gateway.listeners[0].port());
    let point_at = |device: &str, keys| {
        site.configure_for(device, keys);
        gateway.reload();
    };
    for (wrong, keys, kind, cure) in [
        (UNRESOLVABLE, "", "unresolved", "write the IP address"),
        (&deaf.url(), "connect_timeout = \"300ms\"", "unreachable", "Check the address"),
        (&own, "", "own_listener", "Write the device's address"),
    ] {
        point_at(wrong, keys);
        gateway.await_advice(kind, cure);
        assert_eq!(gateway.client().ask(1, &read(0, 1)), [0x83, 0x0A]);
        point_at(&right.url(), "");
        gateway.await_no_hint();
        gateway.client().expect(1, &read(0, 1));
    }
}

#[test]
fn a_device_that_hangs_up_is_cured_by_taking_its_other_client_away() {
    let (remote, is_taken) = Remote::taken(vec![Step::HangUp]);
    let (_site, gateway) = remote.gateway("");
    gateway.await_advice("hangs_up", "point that client at rtugate");
    is_taken.store(false, Relaxed);
    gateway.await_no_hint();
    gateway.client().expect(1, &read(0, 1));
}

#[test]
fn a_device_that_hangs_up_on_early_requests_is_cured_by_connect_delay() {
    let is_cured = Arc::new(AtomicBool::new(false));
    let waits = is_cured.clone();
    // Until the cure, even a request that a busy machine delays is too early.
    let remote = Remote::tcp(move |asked| match waits.load(Relaxed) && asked.age > ms(500) {
        true => prompt(asked),
        false => vec![Step::HangUp],
    });
    let (site, gateway) = remote.gateway("timeout = \"1s\"");
    let mut client = gateway.client();
    eventually("the hint names the key", || {
        assert_eq!(client.ask(1, &read(0, 1))[0], 0x83);
        gateway.hint("hangs_up", "`connect_delay`").is_some()
    });
    is_cured.store(true, Relaxed);
    site.configure_for(&remote.url(), "connect_delay = \"2s\"");
    gateway.reload();
    eventually("it is served", || client.ask(1, &read(0, 1)) == answer(1, &read(0, 1)));
    eventually("the hint has gone", || gateway.hint("hangs_up", "").is_none());
}

#[test]
fn a_port_that_floods_is_cured_by_the_modbus_port() {
    let greeting = Box::new(|_| vec![Step::Send(vec![0x55; 1 << 20])]);
    let wrong = Remote::new(Habits { greeting, ..Habits::of("tcp") }, prompt).plug();
    let right = Remote::tcp(prompt);
    let (site, gateway) = wrong.gateway("connect_delay = \"2s\"");
    gateway.await_advice("unreachable", "Check that this is its Modbus port");
    site.configure_for(&right.url(), "");
    gateway.reload();
    gateway.await_no_hint();
    gateway.client().expect(1, &read(0, 1));
}
