//! `/api/status` of a running gateway. `tests/observe` has the page in a browser.

use crate::harness::*;
use serde_json::json;

#[test]
fn the_status_has_the_bus_the_slave_and_the_client_but_no_value() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(200), good(address, pdu)));
    let gateway = site.start("timeout = \"10s\"\n[slave.meter]\nunit = 2\naddress = 5");
    let mut client = gateway.client();
    assert_eq!(client.ask(2, &write(0xABCD, 0xBEEF)), write(0xABCD, 0xBEEF));
    eventually("the reply is counted", || gateway.status()["buses"][0]["total"]["replies"] == 1);

    let status = gateway.status();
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
    eventually("all are counted", || gateway.status()["buses"][0]["unlisted_addresses"] == 246);
    let status = gateway.status();
    assert_eq!(status["buses"][0]["slaves"].as_array().unwrap().len(), 1);
    let faults = status["faults"].as_array().unwrap();
    assert_eq!(faults.iter().filter(|fault| fault["kind"] != "reopened").count(), 1);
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
    assert_eq!(gateway.await_hint("request_ignored", "")["address"], 1);
}
