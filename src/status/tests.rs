//! Feeds events to the status in virtual time, and reads its JSON.

use std::time::UNIX_EPOCH;

use serde_json::{Value, json};

use super::*;
use crate::bus::tests::records::Records;
use crate::exchange::{Answer, Client, Departure, Exchange, Fault, Outcome, Peer, Refusal};
use crate::testing::config;

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A gateway whose bus `main` is open.
pub struct Scene {
    pub status: Status,
    pub now: Duration,
    records: Records,
}

impl Scene {
    pub fn new(text: &str) -> Self {
        let mut scene =
            Self { status: Status::default(), now: Duration::ZERO, records: Records::new() };
        scene.configure(text);
        scene.bus(BusEvent::Up);
        scene
    }

    pub fn configure(&mut self, text: &str) {
        self.record(Event::Configured(&config(text)));
    }

    pub fn record(&mut self, event: Event<'_>) {
        self.now += ms(1);
        self.status.record(event, self.now);
    }

    pub fn bus(&mut self, event: BusEvent) {
        self.record(Event::Bus("main", &event));
        let profile = lock(&self.status.buses)[0].figures.config.defaults.clone();
        for change in self.records.follow(&event, &profile, self.now) {
            self.status.record(Event::Bus("main", &change), self.now);
        }
    }

    pub fn replies(&mut self, address: u8, times: usize) {
        (0..times).for_each(|_| self.reply_after(address, ms(5)));
    }

    pub fn reply_after(&mut self, address: u8, after: Duration) {
        self.bus(BusEvent::Responded { address, after, exception: None });
    }

    pub fn faults(&mut self, address: u8, kind: Fault, times: usize) {
        (0..times)
            .for_each(|_| self.bus(BusEvent::Fault { address: Some(address), kind, count: 1 }));
    }

    pub fn connect(&mut self, id: u64, address: &str) -> Arc<Client> {
        let address = Peer::from(address.parse::<std::net::SocketAddr>().unwrap());
        let client = Arc::new(Client { id, listener: "main".into(), address, role: None });
        self.record(Event::Connected(&client));
        client
    }

    pub fn exchange(&mut self, client: &Arc<Client>, outcome: Outcome, line_time: Duration) {
        self.record(Event::Exchange(&Exchange {
            client: client.clone(),
            unit: 1,
            part_of: None,
            route: Some(("main".into(), 1)),
            request: vec![3].into(),
            answer: Answer { line_time, ..Answer::local(outcome, None) },
            refusal: (outcome == Outcome::Refused).then_some(Refusal::ReadOnly),
            duration: line_time,
        }));
    }

    pub fn report(&self) -> Report {
        self.status.report(self.now, UNIX_EPOCH + self.now)
    }

    fn json(&self) -> Value {
        serde_json::to_value(self.report()).unwrap()
    }

    fn slaves(&self, field: &str) -> Value {
        column(&self.json()["buses"][0]["slaves"], field)
    }
}

fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[test]
fn the_load_and_its_history_follow_the_line_and_fall_without_any_event() {
    let mut scene = Scene::new("");
    for second in 1..=20 {
        scene.now = ms(second * 1000 - 2);
        scene.bus(BusEvent::Occupied(ms(if second > 10 { 500 } else { 100 })));
    }
    scene.faults(1, Fault::Noise, 2);
    scene.now = ms(20_000);
    let bus = &scene.json()["buses"][0];
    assert_eq!((&bus["load"], &bus["transactions_per_second"]), (&json!(0.5), &json!(1.0)));
    assert_eq!(bus["history"]["load"], json!([0.1, 0.1, 0.1, 0.1, 0.1, 0.5, 0.5, 0.5, 0.5, 0.5]));
    scene.now = ms(22_000);
    assert_eq!(scene.json()["buses"][0]["history"]["faults"][10], 2);
    scene.now = ms(3_600_000);
    let bus = &scene.json()["buses"][0];
    assert_eq!((&bus["load"], &bus["history"]["load"]), (&json!(0.0), &json!(vec![0.0; 150])));
}

#[test]
fn recent_figures_age_but_the_totals_and_the_last_response_time_stay() {
    let mut scene = Scene::new("");
    scene.faults(1, Fault::Crc, 1);
    [10, 50, 30].into_iter().for_each(|time| scene.reply_after(1, ms(time)));
    assert_eq!(scene.slaves("response_ms"), json!([{"last": 30.0, "mean": 30.0, "max": 50.0}]));
    let tally = json!([{"replies": 3, "exceptions": 0, "faults": {"crc": 1}}]);
    assert_eq!(scene.slaves("recent"), tally);
    scene.now += ms(60_000);
    assert_eq!(scene.slaves("recent"), json!([{"replies": 0, "exceptions": 0, "faults": {}}]));
    assert_eq!(scene.slaves("total"), tally);
    assert_eq!(scene.slaves("last_answer_seconds_ago"), json!([60.0]));
    assert_eq!(scene.slaves("response_ms")[0]["mean"], 30.0);
}

#[test]
fn a_slave_goes_through_its_states() {
    let mut scene = Scene::new("[slave.meter]\nunit = 9\naddress = 1");
    let state = |scene: &Scene| scene.slaves("state")[0].clone();
    assert_eq!((state(&scene), scene.slaves("units")), (json!("unknown"), json!([[9]])));
    for (kind, times, wanted) in
        [(Fault::Timeout, 1, "silent"), (Fault::Timeout, 3, "offline"), (Fault::Crc, 3, "damaged")]
    {
        scene.faults(1, kind, times);
        assert_eq!(state(&scene), wanted);
        scene.replies(1, 1);
        assert_eq!(state(&scene), "up");
    }
    scene.bus(BusEvent::Down("gone".into(), crate::exchange::Outage::Port));
    assert_eq!(state(&scene), "unknown");
}

#[test]
fn a_scan_adds_no_row_and_no_hint_and_a_dead_slave_is_named_after_it() {
    let mut scene = Scene::new("");
    scene.replies(1, 1);
    (2..=247).for_each(|address| scene.faults(address, Fault::Timeout, 1));
    let json = scene.json();
    assert_eq!((scene.slaves("address"), &json["hints"]), (json!([1]), &json!([])));
    assert_eq!(json["buses"][0]["unlisted_addresses"], 246);
    assert_eq!(column(&json["faults"], "count"), json!([246]));
    scene.faults(200, Fault::Timeout, 4);
    assert_eq!(scene.slaves("address"), json!([1, 200]));
}

#[test]
fn strangers_are_bounded_share_a_hint_and_make_room_when_nobody_asks_them() {
    let mut scene = Scene::new("");
    scene.replies(1, 1);
    (0..9).flat_map(|_| 2..=247).for_each(|address| scene.faults(address, Fault::Timeout, 1));
    let report = scene.report();
    assert_eq!((report.buses[0].slaves.len(), report.hints.len()), (33, 1));
    scene.now += ms(601_000);
    scene.faults(200, Fault::Timeout, 3);
    assert_eq!(scene.slaves("address"), json!([1, 200]));
}

#[test]
fn a_reload_renames_and_drops_slaves_and_keeps_their_figures() {
    let mut scene = Scene::new("[slave.old]\nunit = 1\n[slave.unused]\nunit = 2");
    scene.replies(1, 4);
    scene.configure("[slave.new]\nunit = 1");
    assert_eq!(
        (scene.slaves("name"), &scene.slaves("total")[0]["replies"]),
        (json!(["new"]), &json!(4))
    );
}

#[test]
fn a_client_has_its_rate_and_share_even_if_it_connects_for_each_request() {
    let mut scene = Scene::new("");
    let steady = scene.connect(0, "[::ffff:10.0.0.1]:4000");
    for second in 1..=30 {
        scene.now = ms(second * 1000 - 100);
        (0..2).for_each(|_| scene.exchange(&steady, Outcome::Ok, ms(100)));
        let fleeting = scene.connect(second, &format!("10.0.0.2:{second}"));
        scene.exchange(&fleeting, Outcome::Timeout, ms(500));
        scene.record(Event::Disconnected(&fleeting, Departure::Closed));
    }
    scene.now = ms(30_000);
    let json = scene.json();
    let of = |field| column(&json["clients"], field);
    assert_eq!(of("address"), json!(["10.0.0.1:4000", "10.0.0.2"]));
    assert_eq!(
        (of("requests_per_second"), of("line_share")),
        (json!([2.0, 1.0]), json!([0.2, 0.5]))
    );
    assert_eq!((of("failures"), &json["listeners"][0]["clients"]), (json!([0, 30]), &json!(1)));
    scene.now += ms(60_000);
    assert_eq!(scene.report().clients.len(), 1);
}

#[test]
fn the_report_of_a_crowded_site_is_bounded_and_has_the_busiest_client() {
    let mut scene = Scene::new("");
    for address in 1..=247 {
        scene.replies(address, 1);
        scene.faults(address, Fault::Crc, 1);
    }
    for id in 1..=3000 {
        let client = scene.connect(id, &format!("10.0.{}.{}:1", id / 256, id % 256));
        scene.exchange(&client, Outcome::Ok, ms(if id == 1999 { 50 } else { 1 }));
        if id > 2000 {
            scene.record(Event::Disconnected(&client, Departure::Closed));
        }
    }
    let report = scene.report();
    assert_eq!(
        (report.clients.len(), report.clients_omitted, report.faults.len()),
        (100, 1916, 50)
    );
    assert!(report.clients.iter().any(|client| client.address == "10.0.7.207:1"));
    assert!(serde_json::to_string(&report).unwrap().len() < 128 * 1024);
}

#[test]
fn repeats_of_a_fault_count_up_until_a_minute_passes_without_one() {
    let mut scene = Scene::new("[slave.a]\nunit = 1");
    for _ in 0..1000 {
        scene.faults(1, Fault::Crc, 1);
        scene.faults(1, Fault::Noise, 2);
    }
    scene.now += ms(60_000);
    scene.faults(1, Fault::Crc, 1);
    let faults = &scene.json()["faults"];
    assert_eq!(column(faults, "kind"), json!(["crc", "noise", "crc"]));
    assert_eq!(column(faults, "count"), json!([1, 2000, 1000]));
    assert_eq!(column(faults, "address"), json!([1, null, 1]));
}

#[test]
fn the_reference_has_every_field() {
    fn check(value: &Value, reference: &str) {
        value.as_array().into_iter().flatten().for_each(|item| check(item, reference));
        for (field, inner) in value.as_object().into_iter().flatten() {
            assert!(reference.contains(&format!("`{field}`")), "{field} is not in the reference");
            check(inner, reference);
        }
    }
    let mut scene = Scene::new("");
    scene.connect(1, "10.0.0.1:1");
    let (address, reason) = (1, crate::exchange::Wait::Rest);
    scene.faults(address, Fault::Timeout, 1);
    scene.bus(BusEvent::Late { address, by: ms(1), timeout: ms(750) });
    scene.bus(BusEvent::Waited { address, reason, time: ms(1) });
    scene.bus(BusEvent::Waiting { address, reason, most: ms(1000) });
    check(&scene.json(), &std::fs::read_to_string("docs/status.md").unwrap());
}

#[test]
fn a_slave_is_there_until_it_is_offline_or_its_bus_has_another_device() {
    let mut scene = Scene::new("");
    let is_there = |scene: &Scene| lock(&scene.status.buses)[0].sighting(1, scene.now).is_there;
    for (misses, expected) in [(1, true), (9, false), (0, true)] {
        scene.replies(1, 1);
        scene.faults(1, Fault::Timeout, misses);
        assert_eq!(is_there(&scene), expected, "{misses}");
    }
    let other =
        crate::config::parse("[bus.main]\ndevice = \"/dev/zero\"", "a".as_ref(), &[]).unwrap();
    scene.record(Event::Configured(&other));
    scene.faults(1, Fault::Timeout, 1);
    assert!(!is_there(&scene));
}
