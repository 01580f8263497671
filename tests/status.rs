//! `/api/status` of a running gateway. `tests/observe` has the page in a browser.

mod remote;
mod support;

use remote::{Habits, Remote, prompt};
use serde_json::{Value, json};
use support::*;

fn status(gateway: &Gateway) -> Value {
    let (code, body) = http_get(gateway.http, "/api/status");
    assert_eq!(code, 200);
    serde_json::from_str(&body).unwrap()
}

#[track_caller]
fn await_hint(gateway: &Gateway, kind: &str) -> Value {
    let mut found = None;
    eventually(&format!("there is a hint {kind}"), || {
        found = status(gateway)["hints"]
            .as_array()
            .unwrap()
            .iter()
            .find(|h| h["kind"] == kind)
            .cloned();
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn the_status_has_the_bus_the_slave_and_the_client_but_no_value() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(20), good(address, pdu)));
    let gateway = site.start("timeout = \"10s\"\n[slave.meter]\nunit = 2\naddress = 5");
    let mut client = gateway.client();
    assert_eq!(client.ask(2, &write(0xABCD, 0xBEEF)), write(0xABCD, 0xBEEF));
    eventually("the reply is counted", || status(&gateway)["buses"][0]["total"]["replies"] == 1);

    let status = status(&gateway);
    let (bus, seen) = (&status["buses"][0], &status["clients"][0]);
    let slave = &bus["slaves"][0];
    assert_eq!(
        (&bus["name"], &bus["up"], &bus["baud"]),
        (&json!("main"), &json!(true), &json!(9600))
    );
    assert_eq!(
        (&slave["name"], &slave["address"], &slave["state"]),
        (&json!("meter"), &json!(5), &json!("up"))
    );
    assert!(slave["response_ms"]["last"].as_f64().unwrap() >= 20.0);
    assert_eq!(seen["address"], client.stream.local_addr().unwrap().to_string());
    assert!(seen["requests"] == 1 && seen["line_share"].as_f64().unwrap() > 0.0);
    assert_eq!(status["listeners"][0]["address"], gateway.listeners[0].to_string());
    assert_eq!((&status["hints"], &status["faults"]), (&json!([]), &json!([])));
    let text = status.to_string().to_uppercase();
    for value in ["BEEF", "BE EF", "190,239", "ABCD", "AB CD"] {
        assert!(!text.contains(value), "{value} is in {text}");
    }
}

#[test]
fn the_timeout_that_a_hint_suggests_cures_the_slow_slave() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(1900), good(address, pdu)));
    let gateway = site.start("timeout = \"200ms\"\nlate_window = \"10s\"");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    let hint = await_hint(&gateway, "slave_slow");
    let advice = hint["advice"].as_str().unwrap();
    let timeout = advice.strip_prefix("Raise `timeout` to ").unwrap().split(' ').next().unwrap();
    site.configure(&format!("timeout = \"{timeout}\""));
    gateway.reload();
    // Another function need not wait for the late window to end.
    client.expect(1, &hex("04 0000 0001"));
    assert_eq!(status(&gateway)["buses"][0]["slaves"][0]["state"], "up");
}

#[test]
fn a_missing_port_and_a_failed_reload_are_told_with_their_reasons_until_mended() {
    let site = Site::new();
    let gateway = site.start("");
    let reason = |kind| await_hint(&gateway, kind)["advice"].to_string();
    assert!(reason("port_down").contains("does not exist"));
    site.configure("bauds = 1");
    gateway.reload();
    assert!(reason("reload_failed").contains("bauds"));
    site.configure("");
    gateway.reload();
    let _line = site.plug(healthy);
    eventually("the hints have gone", || status(&gateway)["hints"] == json!([]));
}

#[test]
fn a_scan_leaves_only_the_slaves_that_exist() {
    let site = Site::new();
    let _line =
        site.plug(|address, pdu| if address == 100 { healthy(address, pdu) } else { vec![] });
    let gateway =
        site.start("baud = 115200\ntimeout = \"1ms\"\n[slave.a]\nunit = 100\ntimeout = \"10s\"");
    let mut client = gateway.client();
    // It goes first, since a stalled simulator runs requests together that are 1 ms apart.
    client.expect(100, &read(0, 1));
    (1..=247).filter(|unit| *unit != 100).for_each(|unit| drop(client.ask(unit, &read(0, 1))));
    eventually("all are counted", || status(&gateway)["buses"][0]["unlisted_addresses"] == 246);
    let status = status(&gateway);
    assert_eq!(status["buses"][0]["slaves"].as_array().unwrap().len(), 1);
    let faults = status["faults"].as_array().unwrap();
    assert_eq!(faults.iter().filter(|fault| fault["kind"] != "reopened").count(), 1);
}

#[test]
fn the_key_that_a_refusal_names_lets_the_request_through() {
    let read_only = "[listener.scada]\nread_only = true";
    for (before, unit, request, key, after) in [
        ("", 1, hex("01 2000 0001"), "`bit_offsets`", "bit_offsets = \"0-65535\""),
        ("", 0, read(0, 1), "[slave] table", "[slave.first]\nunit = 0\naddress = 1"),
        (read_only, 1, write(0, 1), "`read_only`", "[listener.scada]\nread_only = false"),
    ] {
        let site = Site::new();
        let _line = site.plug(healthy);
        let gateway = site.start(before);
        let mut client = gateway.client();
        assert_eq!(client.ask(unit, &request)[0], request[0] | 0x80);
        assert!(await_hint(&gateway, "refused")["advice"].as_str().unwrap().contains(key));
        site.configure(after);
        gateway.reload();
        assert_eq!(client.ask(unit, &request), answer(1, &request));
    }
}

#[test]
fn the_log_and_the_status_name_a_request_that_a_live_slave_ignores() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| if pdu[0] == 6 { vec![] } else { healthy(address, pdu) });
    let gateway = site.start("timeout = \"500ms\"\nlate_window = \"0s\"");
    let mut client = gateway.client();
    for _ in 0..3 {
        assert_eq!(client.ask(1, &write(40, 0xBEEF)), [0x86, 0x0B]);
        client.expect(1, &read(0, 1));
    }
    gateway.await_log("never answers function 6 at offset 40.");
    assert_eq!(await_hint(&gateway, "request_ignored")["address"], 1);
}

#[test]
fn a_device_that_refuses_the_connection_is_named_in_the_status_and_the_metrics_until_it_is_back() {
    let remote = Remote::new(Habits::of("tcp"), prompt);
    let (_site, gateway) = remote.gateway("");
    let advice = await_hint(&gateway, "connection_refused")["advice"].to_string();
    assert!(advice.contains(&remote.url()) && advice.contains("Check the port"), "{advice}");
    gateway.await_metric("rtugate_bus_outage", &["connection_refused"], 1.0);
    let bus = &status(&gateway)["buses"][0];
    assert_eq!((&bus["link"], &bus["baud"]), (&json!("tcp"), &json!(null)));
    let _remote = remote.plug();
    eventually("the hint has gone", || status(&gateway)["hints"] == json!([]));
    gateway.await_metric("rtugate_bus_outage", &[], 0.0);
    gateway.client().expect(1, &read(0, 1));
}

#[test]
fn the_connect_delay_that_a_hint_suggests_cures_a_device_that_ignores_early_requests() {
    let remote = Remote::tcp(|asked| if asked.age < ms(1500) { Vec::new() } else { prompt(asked) });
    let (site, gateway) = remote.gateway("timeout = \"200ms\"");
    let mut client = gateway.client();
    // However long the start took, the request meets a young connection.
    eventually("it is connected", || remote.connections() == 1);
    remote.hang_up();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    let setting = "connect_delay = \"2s\"";
    assert!(await_hint(&gateway, "bus_silent")["advice"].as_str().unwrap().contains(setting));
    let before = remote.connections();
    remote::configure(&site, &remote.url(), setting);
    gateway.reload();
    eventually("it has connected anew", || remote.connections() > before);
    client.expect(1, &read(0, 1));
    eventually("the hint has gone", || status(&gateway)["hints"] == json!([]));
}
