use super::*;
use crate::exchange::{Answer, Client, Exchange, Fault, Peer};
use crate::testing::config;

fn monitor(text: &str) -> Monitor {
    let monitor = Monitor::default();
    monitor.record(Event::Configured(&config(text)));
    monitor
}

fn watch(monitor: &Monitor, peer: &str) -> Result<Subscription, Denied> {
    monitor.watch(peer.parse().unwrap(), Filter::default())
}

fn exchange(monitor: &Monitor, unit: u8, outcome: Outcome) {
    let address = Peer::Socket("10.0.0.1:1".parse().unwrap());
    monitor.record(Event::Exchange(&Exchange {
        client: Arc::new(Client { id: 1, listener: "main".into(), address, role: None }),
        unit,
        part_of: None,
        route: Some(("main".into(), unit)),
        request: vec![7].into(),
        answer: Answer::local(outcome, None),
        refusal: None,
        duration: Duration::ZERO,
    }));
}

async fn next(watch: &mut Subscription) -> Vec<String> {
    let brief = |record: &Arc<Record>| match &record.what {
        What::Exchange(traffic) => format!("{} {}", traffic.unit, traffic.outcome),
        What::Line { address, kind, .. } => format!("{} {kind}", address.unwrap_or_default()),
        What::Sent { .. } => "Sent".to_owned(),
        other => format!("{other:?}"),
    };
    watch.next().await.unwrap().iter().map(brief).collect()
}

#[test]
fn only_loopback_may_watch_unless_the_configuration_says_more() {
    let (closed, open) = (monitor(""), monitor("[http]\nmonitor_allow = [\"10.0.0.0/8\"]"));
    for (peer, by_default, when_opened) in [
        ("127.0.0.2", true, true),
        ("::1", true, true),
        ("::ffff:127.0.0.1", true, true),
        ("10.1.2.3", false, true),
        ("::ffff:10.1.2.3", false, true),
        ("192.168.1.1", false, false),
        ("fe80::1", false, false),
    ] {
        assert_eq!(
            watch(&closed, peer).err(),
            (!by_default).then_some(Denied::NotAllowed),
            "{peer}"
        );
        assert_eq!(watch(&open, peer).is_ok(), when_opened, "{peer}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reload_ends_the_watch_that_it_no_longer_allows() {
    let monitor = monitor("[http]\nmonitor_allow = [\"10.0.0.1\"]");
    let (mut far, mut near) =
        (watch(&monitor, "10.0.0.1").unwrap(), watch(&monitor, "::1").unwrap());
    monitor.record(Event::Configured(&config("")));
    exchange(&monitor, 1, Outcome::Ok);
    assert_eq!(next(&mut far).await, ["Revoked"]);
    assert!(far.next().await.is_none());
    assert_eq!(next(&mut near).await, ["1 ok"]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_watcher_alone_loses_records_and_is_told_how_many() {
    let monitor = monitor("");
    let (mut slow, mut quick) = (watch(&monitor, "::1").unwrap(), watch(&monitor, "::1").unwrap());
    for _ in 0..3 {
        (0..500).for_each(|_| exchange(&monitor, 1, Outcome::Ok));
        assert_eq!(next(&mut quick).await, ["1 ok"; 500]);
    }
    assert_eq!(next(&mut slow).await[QUEUE - 1..], ["1 ok", "Lost { count: 476 }"]);
    exchange(&monitor, 2, Outcome::Ok);
    assert_eq!(next(&mut slow).await, ["2 ok"]);
    assert_eq!(next(&mut slow).await, ["Idle"]);
}

#[tokio::test(start_paused = true)]
async fn a_filter_by_unit_has_the_faults_of_that_unit_s_address() {
    let monitor = monitor("[slave.moved]\nunit = 1\naddress = 9");
    let filter = Filter { units: vec![1], faults: true, ..Filter::default() };
    let mut watch = monitor.watch("::1".parse().unwrap(), filter).unwrap();
    for (unit, outcome) in [(1, Outcome::Ok), (2, Outcome::Timeout), (1, Outcome::Exception)] {
        exchange(&monitor, unit, outcome);
    }
    for address in [Some(1), Some(9), None] {
        monitor
            .record(Event::Bus("main", &BusEvent::Fault { address, kind: Fault::Crc, count: 1 }));
    }
    monitor.record(Event::Bus("main", &BusEvent::Sent(vec![1].into())));
    assert_eq!(next(&mut watch).await, ["1 exception", "9 crc", "0 crc"]);
}

#[test]
fn the_tap_rests_once_its_last_watcher_has_left() {
    let monitor = monitor("");
    drop(watch(&monitor, "::1"));
    assert!(monitor.watched.load(Relaxed));
    exchange(&monitor, 1, Outcome::Ok);
    assert!(!monitor.watched.load(Relaxed));
}
