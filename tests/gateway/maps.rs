//! Mapped units, and tables that are bound to listeners, through the real binary.

use crate::harness::*;

/// Holding registers 0-1, 2-3 and 4-5 of unit 255 are 10-11 of slaves 1, 2 and 3. Slave 2 is on
/// bus `far`. Inputs 0-15 are the bits of slave 3's register 1.
fn plant(keys: &str) -> String {
    let mut text =
        format!("{keys}\n[bus.far]\ndevice = \"{{site}}/far\"\n{keys}\n[log]\naudit = true\n");
    for (unit, bus) in [(1, "main"), (2, "far"), (3, "main")] {
        text += &format!(
            "[slave.s{unit}]\nunit = {unit}\nbus = {bus:?}\n[map.m{unit}]\nunit = 255\ntable = \"holding\"\n\
             offsets = \"{}-{}\"\nslave = \"s{unit}\"\nslave_offset = 10\n",
            2 * unit - 2,
            2 * unit - 1
        );
    }
    text + "[map.bits]\nunit = 255\ntable = \"discrete\"\noffsets = \"0-15\"\nslave = \"s3\"\n\
            slave_table = \"holding\"\nslave_offset = 1\n"
}

const WRITE_ALL: &str = "10 0000 0006 0C 0001 0002 0003 0004 0005 0006";
const PARTS: [&str; 3] =
    ["10 000A 0002 04 0001 0002", "10 000A 0002 04 0003 0004", "10 000A 0002 04 0005 0006"];

#[track_caller]
fn await_sent(gateway: &Gateway, bus: &str) {
    let labels = [&format!("bus={bus:?}"), "direction=\"sent\""];
    eventually("a part is on the line", || {
        gateway.metric("rtugate_bus_bytes_total", &labels) > 0.0
    });
}

#[test]
fn a_read_runs_side_by_side_on_two_buses_and_is_counted_whole_and_by_part() {
    let site = Site::new();
    let ((_main, release), _far) = (site.plug_held("main", 1), site.plug_as("far", healthy));
    let gateway = site.start(&plant(PATIENT));
    let mut client = gateway.client();
    client.send(255, &read(1, 4));
    gateway.await_metric("rtugate_requests_total", &["bus=\"far\"", "unit=\"2\""], 1.0);
    drop(release);
    assert_eq!(client.receive(), hex("03 08 010B 020A 020B 030A"));
    assert_eq!(client.ask(255, &hex("02 0000 000A")), hex("02 02 01 03"));
    let whole = ["bus=\"\"", "unit=\"255\"", "outcome=\"ok\""];
    assert_eq!(gateway.metric("rtugate_requests_total", &whole), 2.0);
    assert_eq!(gateway.metric("rtugate_shared_replies_total", &[]), 0.0);
    let status = gateway.status();
    assert_eq!(status["clients"][0]["requests"], 2);
}

#[test]
fn a_later_request_does_not_overtake_the_parts_of_a_write() {
    let site = Site::new();
    let (main, (far, release)) = (site.plug(healthy), site.plug_held("far", 2));
    let gateway = site.start(&plant(PATIENT));
    let (mut client, later) = (gateway.client(), write(10, 99));
    client.say(&[mbap(1, 255, &hex(WRITE_ALL)), mbap(2, 3, &later)].concat());
    client.stream.shutdown(std::net::Shutdown::Write).unwrap();
    await_sent(&gateway, "far");
    gateway.client().expect(1, &read(0, 1));
    drop(release);
    assert_eq!([client.receive(), client.receive()], [hex("10 0000 0006"), later.clone()]);
    assert_eq!(far.frames(), [rtu(2, &hex(PARTS[1]))]);
    assert_eq!(
        main.frames(),
        [rtu(1, &hex(PARTS[0])), rtu(1, &read(0, 1)), rtu(3, &hex(PARTS[2])), rtu(3, &later)]
    );
}

#[test]
fn no_part_of_a_write_starts_after_its_deadline_but_a_read_goes_on() {
    let site = Site::new();
    let main = site.plug(healthy);
    let _far = site.plug_as("far", |address, pdu| after(ms(1200), good(address, pdu)));
    let gateway = site.start(&plant("timeout = \"1m\"\nqueue_timeout = \"1s\""));
    let mut client = gateway.client();
    client.send(255, &hex(WRITE_ALL));
    client.send(1, &read(0, 1));
    assert_eq!([client.receive(), client.receive()], [hex("90 04"), answer(1, &read(0, 1))]);
    assert_eq!(main.frames(), [rtu(1, &hex(PARTS[0])), rtu(1, &read(0, 1))]);
    gateway.await_log("partial");
    assert_eq!(gateway.log().matches("part_of=255").count(), 3, "{}", gateway.log());
}

#[test]
fn a_reset_stops_a_write_between_its_parts_and_the_audit_log_says_so() {
    let site = Site::new();
    let (main, (_far, release)) = (site.plug(healthy), site.plug_held("far", 2));
    let gateway = site.start(&plant(PATIENT));
    let mut client = gateway.client();
    client.send(255, &hex(WRITE_ALL));
    await_sent(&gateway, "far");
    client.reset();
    gateway.await_log("partial");
    drop(release);
    gateway.client().ask(255, &read(2, 1));
    assert_eq!(main.frames(), [rtu(1, &hex(PARTS[0]))]);
}

#[test]
fn a_module_that_is_away_fails_only_its_own_range_and_only_meanwhile() {
    let site = Site::new();
    let _main = site.plug(healthy);
    let gateway = site.start(&plant(PATIENT));
    let mut client = gateway.client();
    assert_eq!(client.ask(255, &read(0, 6)), hex("83 0A"));
    assert_eq!(client.ask(255, &read(4, 1)), hex("03 02 030A"));
    let _far = site.plug_as("far", healthy);
    eventually("the module is back", || client.ask(255, &read(0, 6)).len() == 14);
}

#[test]
fn rules_judge_what_the_client_asked() {
    let site = Site::new();
    let main = site.plug(healthy);
    let rules = "[listener.scada]\nrules = [\"r\"]\n[rule.r]\nunits = 255\noffsets = \"0-0, 6\"\nfunctions = [\"any\"]";
    let gateway = site.start(&(plant(PATIENT) + rules));
    let mut client = gateway.client();
    assert_eq!(client.ask(255, &write(0, 7)), write(0, 7));
    for (unit, offset, code) in [(255, 1, 1), (255, 7, 1), (1, 10, 1), (255, 6, 2)] {
        assert_eq!(client.ask(unit, &write(offset, 7)), [0x86, code]);
    }
    assert_eq!(main.frames(), [rtu(1, &write(10, 7))]);
}

#[test]
fn the_monitor_shows_a_mapped_request_after_its_parts() {
    let site = Site::new();
    let _main = site.plug(healthy);
    let gateway = site.start(&plant(PATIENT));
    let mut monitor = Monitor::attach(&gateway, &["--unit", "255", "--count", "1"]);
    gateway.client().ask(255, &read(4, 2));
    assert_eq!(monitor.end(), Some(0));
    let text = monitor.output();
    let lines: Vec<&str> = text.lines().skip(1).filter(|line| !line.contains('!')).collect();
    assert!(
        lines[0].contains(" 10-11 ") && lines[0].ends_with("ok, part of unit 255"),
        "{lines:?}"
    );
    assert!(lines[1].contains(" 4-5 ") && lines[1].ends_with("ok, map"), "{lines:?}");
}

#[test]
fn check_prints_each_layout_as_comments() {
    let site = Site::new();
    let other = "[listener.other]\naddress = \"127.0.0.1:0\"\n[map.any]\nunit = \"0-9\"\nlisteners = [\"other\"]\n\
                 table = \"coil\"\noffsets = \"8-11\"\nslave = \"s1\"";
    site.configure(&(plant("") + other));
    let text = site.run("check").out;
    let wanted = "
# Units 0-9, on listener other:
#   coil      8-11         slave s1, coil 0-3

# Unit 255:
#   discrete  0-15         slave s3, holding 1
#   holding   0-1          slave s1, holding 10-11
#   holding   2-3          slave s2, holding 10-11
#   holding   4-5          slave s3, holding 10-11
";
    assert!(text.ends_with(wanted), "{text}");
}
