use super::*;
use crate::exchange::{BusEvent, Event, Fault, Outage, Outcome, Quirk};
use crate::status::tests::{Scene, ms};

/// Demands exactly these kinds, each with its section in the manual, and gives all their words.
#[track_caller]
fn expect(scene: &Scene, kinds: &[&str]) -> String {
    let hints = scene.report().hints;
    assert_eq!(hints.iter().map(|hint| hint.kind).collect::<Vec<_>>(), kinds, "{hints:#?}");
    let manual = std::fs::read_to_string("docs/troubleshooting.md").unwrap();
    for kind in kinds {
        assert!(manual.contains(&format!("`{kind}`")), "{kind} is not in the manual");
    }
    hints.iter().map(|hint| format!("{}. {}\n", hint.finding, hint.advice)).collect()
}

/// Slaves 1 to 4 have each answered 20 times.
fn healthy() -> Scene {
    let mut scene = Scene::new("[slave.meter]\nunit = 1");
    (1..=4).for_each(|address| scene.replies(address, 20));
    scene
}

fn late(scene: &mut Scene, address: u8, by: u64) {
    scene.faults(address, Fault::Timeout, 1);
    scene.bus(BusEvent::Late { address, by: ms(by), timeout: ms(750) });
}

#[test]
fn a_healthy_line_with_a_stray_fault_or_two_gets_no_hint() {
    expect(&Scene::new("[slave.unasked]\nunit = 1"), &[]);
    let mut scene = healthy();
    for kind in [Fault::Crc, Fault::Noise, Fault::Timeout, Fault::Mismatch, Fault::Framing] {
        scene.faults(1, kind, 2);
    }
    expect(&scene, &[]);
}

#[test]
fn late_replies_name_a_timeout_and_the_hint_goes_once_that_is_set() {
    let mut scene = healthy();
    [110, 121, 135].into_iter().for_each(|by| late(&mut scene, 1, by));
    assert_eq!(
        expect(&scene, &["slave_slow"]),
        "meter (address 1) is slow: it takes about 870 ms to answer. \
         Raise `timeout` to 1s in its [slave] table. It is 750ms now.\n"
    );
    scene.now += ms(900_000);
    expect(&scene, &["slave_slow"]);
    scene.configure("[slave.meter]\nunit = 1\ntimeout = \"1s\"");
    scene.bus(BusEvent::Record { address: 1, snapshot: Default::default() });
    expect(&scene, &[]);
}

#[test]
fn a_slow_slave_that_dies_is_dead() {
    let mut scene = healthy();
    late(&mut scene, 1, 100);
    scene.faults(1, Fault::Timeout, 2);
    expect(&scene, &["slave_slow"]);
    scene.now += ms(2000);
    scene.faults(1, Fault::Timeout, 1);
    assert!(expect(&scene, &["slave_offline"]).contains("has stopped answering"));
}

#[test]
fn many_slow_slaves_share_a_hint_that_suits_the_slowest() {
    let mut scene = healthy();
    (1..=10).for_each(|address| late(&mut scene, address, u64::from(address) * 100));
    assert_eq!(
        expect(&scene, &["slave_slow"]),
        "10 slaves are slow, and reply after their timeout: addresses 1, 2, 3, 4, 5, 6, 7, 8 and \
         more. Raise their `timeout` to 2s.\n"
    );
}

#[test]
fn a_suggested_timeout_is_round_and_leaves_a_tenth_to_spare() {
    for (slowest, wanted) in
        [(1, "10ms"), (70, "80ms"), (320, "400ms"), (909, "1s"), (910, "1500ms")]
    {
        assert_eq!(timeout_for(ms(slowest)), wanted);
    }
}

#[test]
fn a_reply_close_to_the_timeout_is_a_warning() {
    let mut scene = healthy();
    scene.reply_after(2, ms(680));
    expect(&scene, &[]);
    scene.reply_after(2, ms(700));
    assert!(
        expect(&scene, &["slave_nearly_late"]).contains("to 800ms in a [slave] table or the bus")
    );
}

#[test]
fn a_slave_that_misses_now_and_then_differs_from_one_that_was_away() {
    let mut scene = healthy();
    scene.faults(1, Fault::Timeout, 10);
    scene.replies(1, 1);
    for _ in 0..3 {
        scene.faults(2, Fault::Timeout, 1);
        scene.replies(2, 1);
    }
    assert!(expect(&scene, &["slave_misses"]).contains("Address 2 missed 3 of 26 requests"));
}

#[test]
fn crc_errors_of_one_slave_are_its_own_and_those_of_all_are_the_line_s() {
    let mut scene = healthy();
    scene.faults(1, Fault::Crc, 5);
    let words = expect(&scene, &["crc_slave"]);
    assert!(words.contains("meter (address 1) has CRC errors of its own, in 5 of 25"), "{words}");
    (2..=4).for_each(|address| scene.faults(address, Fault::Crc, 1));
    scene.faults(1, Fault::Noise, 9);
    let words = expect(&scene, &["crc_line"]);
    assert!(
        words.contains("CRC errors from every slave") && words.contains("termination and bias")
    );
    scene.now += ms(60_000);
    expect(&scene, &[]);
}

#[test]
fn a_slave_is_not_blamed_only_for_being_asked_most() {
    let mut scene = healthy();
    scene.replies(1, 1000);
    scene.faults(1, Fault::Crc, 5);
    assert!(expect(&scene, &["crc_line"]).contains("from 1 of 4 slaves"));
}

#[test]
fn one_dead_slave_differs_from_a_dead_bus() {
    let mut scene = healthy();
    scene.faults(9, Fault::Timeout, 3);
    let words = expect(&scene, &["slave_offline"]);
    assert!(words.contains("Address 9 is dead") && words.contains("Others answer"), "{words}");
    // Nobody asks 3 and 4 meanwhile, so they still look well.
    (1..=2).for_each(|address| scene.faults(address, Fault::Timeout, 3));
    assert!(expect(&scene, &["bus_silent"]).contains("any more"));
    scene.replies(3, 1);
    expect(&scene, &["slave_offline"; 3]);
}

#[test]
fn a_bus_that_never_worked_is_silent_or_garbled() {
    let mut scene = Scene::new("baud = 19200");
    scene.faults(1, Fault::Timeout, 1);
    assert!(expect(&scene, &["bus_silent"]).contains("19200 8N1"));
    scene.faults(1, Fault::Noise, 3);
    assert!(expect(&scene, &["bus_garbled"]).contains("`baud`"));
}

#[test]
fn each_other_fault_of_the_line_has_its_hint() {
    for (kind, wanted) in [
        (Fault::Noise, "noise"),
        (Fault::Truncated, "truncated"),
        (Fault::Mismatch, "mismatch"),
        (Fault::Echo, "echo_missing"),
        (Fault::Jammed, "jammed"),
        (Fault::Parity, "characters"),
        (Fault::Overrun, "overrun"),
    ] {
        let mut scene = healthy();
        scene.faults(1, kind, 3);
        expect(&scene, &[wanted]);
    }
}

#[test]
fn what_the_port_said_once_stays_until_it_is_mended() {
    let mut scene = healthy();
    scene.bus(BusEvent::Echo);
    scene.bus(BusEvent::Shared("agetty (pid 7)".into()));
    scene.bus(BusEvent::SpeedRefused("cannot do 14400".into()));
    scene.now += ms(3_600_000);
    expect(&scene, &["echo", "port_shared", "speed_refused"]);
    scene.configure("echo = true");
    assert!(expect(&scene, &["port_shared"]).contains("agetty"));
    scene.faults(1, Fault::Timeout, 3);
    scene.bus(BusEvent::Down("/dev/x has hung up".into(), Outage::Port));
    assert!(expect(&scene, &["port_down"]).contains("/dev/x has hung up"));
    scene.bus(BusEvent::Up);
    expect(&scene, &["slave_offline"]);
}

#[test]
fn a_line_is_nearly_full_and_then_full() {
    let mut scene = healthy();
    scene.now = ms(19_999);
    scene.bus(BusEvent::Occupied(ms(8000)));
    expect(&scene, &[]);
    scene.status.record(Event::Bus("main", &BusEvent::Occupied(ms(1000))), scene.now);
    assert!(expect(&scene, &["line_nearly_full"]).contains("busy 90% of the time. Poll less"));
    let client = scene.connect(1, "10.0.0.1:1");
    scene.exchange(&client, Outcome::Busy, ms(0));
    (100..200).for_each(|address| scene.faults(address, Fault::Timeout, 1));
    assert!(expect(&scene, &["line_full"]).contains("Most requests end in a timeout"));
}

#[test]
fn troubles_beside_the_line_have_hints_with_errors_first() {
    let mut scene = healthy();
    let client = scene.connect(1, "10.0.0.1:1");
    scene.exchange(&client, Outcome::Refused, ms(0));
    scene.record(Event::ReloadFailed("line 3: unknown key"));
    scene.record(Event::Listening { listener: "main", result: Err("no address yet") });
    let expires = UNIX_EPOCH + Duration::from_secs(2 * DAY);
    scene.record(Event::Certificate { listener: "main", which: "server", expires });
    let words = expect(&scene, &["reload_failed", "listener_down", "certificate", "refused"]);
    for part in ["line 3", "No address yet", "within 2 days", "10.0.0.1 to unit 1", "`read_only`"] {
        assert!(words.contains(part), "{part} is not in {words}");
    }
    scene.now += Duration::from_secs(3 * DAY);
    scene.record(Event::Listening { listener: "main", result: Ok(&client.address) });
    assert!(expect(&scene, &["reload_failed", "certificate"]).contains("has expired"));
    scene.configure("");
    expect(&scene, &[]);
}

#[test]
fn time_spent_reading_ahead_does_not_fill_the_line() {
    let mut scene = healthy();
    scene.now = ms(19_990);
    scene.bus(BusEvent::Occupied(ms(11_000)));
    expect(&scene, &["line_nearly_full"]);
    scene.bus(BusEvent::Background(ms(10_000)));
    expect(&scene, &[]);
}

#[test]
fn one_odd_reply_among_good_ones_is_no_habit() {
    let mut scene = healthy();
    scene.bus(BusEvent::Quirk { address: 1, quirk: Quirk::ReplyAddress(9) });
    expect(&scene, &["reply_address"]);
    scene.replies(1, 1);
    expect(&scene, &[]);
}

#[test]
fn many_slaves_with_one_quirk_share_a_hint_that_names_the_key() {
    let mut scene = healthy();
    (1..=4).for_each(|address| scene.bus(BusEvent::Quirk { address, quirk: Quirk::ReplyCrc }));
    assert!(expect(&scene, &["reply_crc"]).contains("`reply_crc = \"swapped\"`"));
}

#[test]
fn a_wrong_mbap_length_is_not_just_a_refusal() {
    let (mut scene, reason) = (healthy(), Rejection::StreamLength);
    scene.record(Event::Rejected { listener: "main", peer: None, reason, detail: "" });
    assert!(expect(&scene, &["mbap_length"]).contains("Correct the client"));
}

fn modbus_tcp() -> Scene {
    let mut scene = Scene::new("");
    let text = "[bus.main]\ndevice = \"tcp://inverter\"";
    scene.record(Event::Configured(&crate::config::parse(text, "a.toml".as_ref(), &[]).unwrap()));
    scene
}

#[test]
fn each_cause_of_a_missing_connection_has_its_hint() {
    use Outage::*;
    for outage in [Unresolved, Unreachable, Refused, HangsUp, OwnListener] {
        let mut scene = modbus_tcp();
        scene.bus(BusEvent::Down("the reason".into(), outage));
        let words = expect(&scene, &[outage.label()]);
        assert!(words.contains("the reason") && !words.contains("port"), "{words}");
    }
    let mut scene = modbus_tcp();
    scene.bus(BusEvent::Quirk { address: 1, quirk: Quirk::Framing });
    assert!(expect(&scene, &["wrong_framing"]).contains("\"rtu-over-tcp://inverter:502\""));
}

#[test]
fn nothing_about_a_modbus_tcp_device_speaks_of_a_serial_line() {
    use crate::exchange::advice::{fault_advice, reopen_advice, silence_cure};
    let mut words = [silence_cure, reopen_advice].map(|advice| advice(Medium::Tcp)).concat();
    for kind in [Fault::Timeout, Fault::Truncated, Fault::Mismatch, Fault::Noise, Fault::Jammed] {
        words += &fault_advice(kind, Medium::Tcp)
            .map(|(what, cure)| [what, cure].concat())
            .unwrap_or_default();
        for (working, failing) in [(0, 1), (1, 1), (2, 1), (2, 2), (1, 9)] {
            let mut scene = modbus_tcp();
            (1..=working).for_each(|address| scene.replies(address, 1));
            (1..=failing).for_each(|address| scene.faults(address, kind, 3));
            scene.bus(BusEvent::Occupied(ms(5000)));
            words += &serde_json::to_string(&scene.report().hints).unwrap();
        }
    }
    assert!(words.contains("slave_offline") && words.contains("bus_garbled"));
    for word in
        ["baud", "9600", "cable", "wire", "wiring", "termination", "bias", "adapter", "A and B"]
    {
        assert!(!words.contains(word), "{word} is in {words}");
    }
}
