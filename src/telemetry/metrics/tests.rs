use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::exchange::{Answer, Client, Outage, Peer, Quirk};
use crate::testing::config;

#[test]
fn no_client_can_make_series_without_bound() {
    let metrics = Metrics::new().unwrap();
    metrics.record(Event::Configured(&config("")));
    let address = Peer::Socket("127.0.0.1:1".parse().unwrap());
    let client = &Arc::new(Client { id: 1, listener: "main".into(), address, role: None });
    for [unit, function] in (0..=u16::MAX).map(u16::to_le_bytes) {
        metrics.record(Event::Exchange(&Exchange {
            client: client.clone(),
            unit,
            part_of: None,
            route: Some(("main".into(), unit)),
            request: vec![function].into(),
            answer: Answer::local(Outcome::Timeout, None),
            refusal: None,
            duration: Duration::ZERO,
        }));
    }
    let text = metrics.render().unwrap();
    let series = text.lines().filter(|line| line.starts_with("rtugate_requests_total")).count();
    assert!((20..=33 * 20).contains(&series), "{series} series");
    assert!(text.contains(r#"function="other",outcome="timeout",unit="other""#));
}

#[test]
fn a_slave_whose_replies_are_all_damaged_is_named() {
    let metrics = Metrics::new().unwrap();
    metrics.record(Event::Configured(&config("")));
    metrics.record(Event::Bus(
        "main",
        &BusEvent::Fault { address: Some(7), kind: Fault::Crc, count: 1 },
    ));
    assert!(metrics.render().unwrap().contains(r#"address="7",bus="main",kind="crc""#));
}

#[test]
fn a_removed_bus_is_no_longer_down() {
    let metrics = Metrics::new().unwrap();
    metrics.record(Event::Configured(&config(
        "[bus.old]\ndevice = \"/a\"\n[listener.l]\nbus = \"old\"",
    )));
    metrics.record(Event::Bus("main", &BusEvent::Up));
    assert_eq!(metrics.buses_down(), ["old"]);
    metrics.record(Event::Configured(&config("")));
    assert!(metrics.buses_down().is_empty());
    assert!(!metrics.render().unwrap().contains(r#"rtugate_bus_up{bus="old"}"#));
}

#[test]
fn the_reference_has_every_metric() {
    let reference = std::fs::read_to_string("docs/metrics.md").unwrap();
    for name in Families::NAMES {
        assert!(reference.contains(&format!("| `{name}` |")), "{name} is not in the reference");
    }
}

#[test]
fn an_odd_reply_is_a_line_error_and_names_its_key() {
    let metrics = Metrics::new().unwrap();
    metrics.record(Event::Configured(&config("")));
    for quirk in [Quirk::ReplyCrc, Quirk::Strict, Quirk::ReplyAddress(9)] {
        metrics.record(Event::Bus("main", &BusEvent::Quirk { address: 7, quirk }));
    }
    let text = metrics.render().unwrap();
    for end in [r#"kind="crc"} 1"#, r#"kind="mismatch"} 2"#, r#"key="reply_address"} 1"#] {
        assert!(text.contains(&format!(r#"address="7",bus="main",{end}"#)), "{end}: {text}");
    }
}

#[test]
fn a_bus_has_one_cause_while_it_is_down_and_none_afterwards() {
    let metrics = Metrics::new().unwrap();
    metrics.record(Event::Configured(&config("")));
    let causes = |event| {
        metrics.record(Event::Bus("main", &event));
        let text = metrics.render().unwrap();
        text.lines().filter(|line| line.starts_with("rtugate_bus_outage")).collect::<String>()
    };
    let down = |outage| BusEvent::Down(String::new(), outage);
    assert!(causes(down(Outage::Unresolved)).contains("unresolved"));
    assert_eq!(
        causes(down(Outage::HangsUp)),
        r#"rtugate_bus_outage{bus="main",cause="hangs_up"} 1"#
    );
    assert_eq!(causes(BusEvent::Up), "");
}
