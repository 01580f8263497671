//! A master on a serial port, as a client.

use std::time::Instant;

use crate::harness::*;

fn keys(bus: &str, listener: &str) -> String {
    let patient = if listener.contains("reply_within") { "" } else { PATIENT_MASTER };
    with_master(bus, &format!("{listener}\n{patient}"))
}

fn start(site: &Site, bus: &str, listener: &str) -> Gateway {
    let gateway = site.start(&keys(bus, listener));
    gateway.await_metric("rtugate_listener_up", &["plc"], 1.0);
    gateway
}

/// Takes 800 ms for a read of offset 99.
fn slow(address: u8, pdu: &[u8]) -> Vec<Burst> {
    after(ms(if pdu == read(99, 1) { 800 } else { 0 }), good(address, pdu))
}

#[test]
fn a_master_shares_a_slave_with_a_tcp_client_under_the_listeners_rules() {
    let site = Site::new();
    let (line, mut master) = (site.plug(healthy), Master::plug(&site));
    let rule = "[rule.r]\nfunctions = [\"read\"]\n[log]\naudit = true";
    let gateway = start(&site, rule, "units = \"1-2\"\nrules = [\"r\"]\nbaud = 1200");
    let asked = Instant::now();
    master.say(1, &write(0, 1));
    master.hear(1, &[0x86, 1]);
    assert!(asked.elapsed() >= ms(32), "t3.5 is 32 ms, not {:?}", asked.elapsed());
    gateway.client().expect(1, &read(0, 1));
    master.expect(2, &read(1, 125));
    master.say(3, &read(0, 1));
    assert!(!master.hears_within(ms(300)));
    assert_eq!(line.heard().len(), 2);

    let device = site.path("plc").display().to_string();
    assert_eq!(gateway.metric("rtugate_refusals_total", &["plc", "rules"]), 1.0);
    assert_eq!(gateway.metric("rtugate_clients", &["plc"]), 1.0);
    gateway.await_log(&format!("client={device}"));
    let status = http_get(gateway.http, "/api/status").1;
    assert!(status.contains(&format!(r#""protocol":"rtu","address":"{device}","up":true"#)));
}

#[test]
fn a_write_whose_reply_can_no_longer_be_sent_is_never_started() {
    for (listener, moves_on, reason) in [
        ("units = [1]", true, "superseded"),
        ("units = [1]\nreply_within = \"200ms\"", false, "late"),
    ] {
        let site = Site::new();
        let ((line, release), mut master) = (site.plug_held("main", 9), Master::plug(&site));
        let gateway = start(&site, "", listener);
        let mut client = gateway.occupy(9);
        master.say(1, &write(0, 1));
        if moves_on {
            gateway.await_metric("rtugate_queue_length", &[], 1.0);
            master.say(7, &read(0, 1));
        }
        gateway.await_metric(REJECTIONS, &["plc", reason], 1.0);
        drop(release);
        client.receive();
        client.expect(1, &read(1, 1));
        assert!(!master.hears_within(ms(200)));
        assert_eq!(line.pdus(), [read(0, 1), read(1, 1)]);
        assert_eq!(gateway.metric(REJECTIONS, &["plc", reason]), 1.0);
        assert!(http_get(gateway.http, "/api/status").1.contains(r#""kind":"serial_master""#));
    }
}

#[test]
fn a_broadcast_is_passed_on_in_order_and_outlives_a_withdrawn_request() {
    let site = Site::new();
    let ((line, release), mut master) = (site.plug_held("main", 9), Master::plug(&site));
    let gateway = start(&site, "broadcast = \"acknowledge\"", "units = \"0-1\"");
    let _client = gateway.occupy(9);
    for (address, value) in [(0, 1), (1, 2), (0, 3)] {
        master.say(address, &write(0, value));
        assert!(!master.hears_within(ms(50)));
    }
    gateway.await_metric(REJECTIONS, &["superseded"], 1.0);
    drop(release);
    master.expect(1, &read(0, 1));
    assert_eq!(line.pdus(), [read(0, 1), write(0, 1), write(0, 3), read(0, 1)]);
}

#[test]
fn broadcasts_hold_up_no_request_to_another_bus_however_many_wait() {
    let site = Site::new();
    let (_line, mut master) = (site.plug(healthy), Master::plug(&site));
    let mute = Remote::tcp(|_| Vec::new());
    let tables = format!(
        "[bus.roof]\ndevice = {:?}\ntimeout = \"5m\"\nqueue_timeout = \"5m\"\n\
         [slave.meter]\nunit = 1\nbus = \"main\"\n\
         [map.all]\nunit = 3\ntable = \"holding\"\noffsets = \"0-9\"\nslave = \"meter\"",
        mute.url()
    );
    let gateway = start(&site, &tables, "units = \"0-3\"\nbus = \"roof\"");
    for value in 0..20 {
        master.say(0, &write(0, value));
        master.expect(1, &read(value, 1));
    }
    // This one waits behind them, until the master gives up on it.
    master.say(2, &write(0, 1));
    assert!(!master.hears_within(ms(100)));
    master.say(3, &read(0, 1));
    master.hear(3, &answer(1, &read(0, 1)));
    gateway.await_metric("rtugate_queue_length", &["roof"], 15.0);
    assert_eq!(gateway.metric(REJECTIONS, &["flood"]), 4.0);
    assert_eq!(gateway.metric("rtugate_clients", &["plc"]), 1.0);
}

#[test]
fn check_says_where_broadcasts_go() {
    let two = "[bus.roof]\ndevice = \"tcp://127.0.0.1:1\"\n[slave.meter]\nunit = 1\nbus = \"main\"";
    let map = "[slave.meter]\nunit = 1\n\
               [map.m]\nunit = 0\ntable = \"coil\"\noffsets = [0]\nslave = \"meter\"";
    let rule = "[rule.r]\nfunctions = [\"read\"]";
    for (tables, listener, wanted) in [
        ("", "units = [1]", "ignores broadcasts, since its `units` lack 0."),
        ("", "units = [0]", "passes broadcasts to bus main only."),
        ("", "units = [0]\nread_only = true", "drops broadcasts, since it is `read_only`."),
        (rule, "units = [0]\nrules = [\"r\"]", "to bus main only, if its `rules` grant them."),
        ("broadcast = \"refuse\"", "units = [0]", "since bus main has broadcast = \"refuse\"."),
        (two, "units = [0]", "drops broadcasts, since there are several buses: set its `bus`."),
        (two, "units = [0]\nbus = \"main\"", "passes broadcasts to bus main only."),
        (two, "units = [0]\nbus = \"roof\"", "bus roof only, as ordinary writes to unit 0."),
        ("[slave.s]\nunit = 0\naddress = 7", "units = [0]", "as ordinary writes to address 7."),
        (map, "units = [0]", "passes broadcasts to the slaves that are mapped to unit 0."),
    ] {
        let site = Site::new();
        site.configure(&keys(tables, listener));
        let text = site.run("check").out;
        let line = text.lines().find(|line| line.starts_with("# Listener plc "));
        assert!(line.is_some_and(|line| line.ends_with(wanted)), "{wanted}: {text}");
    }
}

#[test]
fn a_port_that_is_missing_or_unplugged_is_reported_and_comes_back() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(&keys("", "units = [1]"));
    gateway.await_log("plc does not exist");
    for _ in 0..2 {
        gateway.client().expect(1, &read(0, 1));
        assert_eq!(http_get(gateway.http, "/healthz"), (503, "port not open: plc\n".to_owned()));
        assert!(http_get(gateway.http, "/api/status").1.contains(r#""kind":"listener_down""#));
        let mut master = Master::plug(&site);
        gateway.await_metric("rtugate_listener_up", &["plc"], 1.0);
        master.expect(1, &read(0, 1));
        assert_eq!(http_get(gateway.http, "/healthz").0, 200);
        drop(master);
        gateway.await_metric("rtugate_listener_up", &["plc"], 0.0);
        assert_eq!(gateway.metric("rtugate_clients", &["plc"]), 0.0);
    }
}

#[test]
fn a_reload_adds_changes_and_removes_the_listener_and_loses_no_reply() {
    let site = Site::new();
    let (line, mut master) = (site.plug(slow), Master::plug(&site));
    let gateway = site.start("");
    let reload = |listener: &str| {
        site.reload(&gateway, &keys("", listener));
    };
    reload("units = [1]");
    gateway.await_opens(1);
    reload("units = [1]\nread_only = true");
    master.say(1, &write(0, 1));
    master.hear(1, &[0x86, 1]);
    gateway.await_opens(1);

    master.say(1, &read(99, 1));
    eventually("the read is on the line", || line.heard().len() == 1);
    std::thread::sleep(ms(200));
    reload("units = [2]\nbaud = 19200");
    master.hear(1, &answer(1, &read(99, 1)));
    gateway.await_opens(2);
    master.expect(2, &read(0, 1));
    assert!(!gateway.log().contains("in use"), "{}", gateway.log());

    site.reload(&gateway, "");
    assert!(!http_get(gateway.http, "/metrics").1.contains("plc"));
    gateway.client().expect(1, &read(0, 1));
    assert_eq!(http_get(gateway.http, "/healthz").0, 200);
}

#[test]
fn a_stop_sends_the_reply_that_is_owed() {
    let site = Site::new();
    let (line, mut master) = (site.plug(slow), Master::plug(&site));
    let mut gateway = start(&site, "", "units = [1]");
    master.say(1, &read(99, 1));
    eventually("the read is on the line", || line.heard().len() == 1);
    std::thread::sleep(ms(200));
    gateway.signal(rustix::process::Signal::TERM);
    master.hear(1, &answer(1, &read(99, 1)));
    assert!(gateway.await_exit().success());
}

#[test]
fn check_doctor_and_health_know_the_port() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let run = |command: &str| site.run(&format!("{command} --http off"));
    let gateway = site.start(&keys("", "units = [1]"));
    gateway.await_metric(UP, &[], 1.0);
    for (command, code, wanted) in [
        ("check", 0, "reply_within = \"15s\""),
        ("doctor", 1, "plc does not exist"),
        ("health", 1, "port not open: plc"),
    ] {
        run(command).exits(code).shows(wanted);
    }
    let _master = Master::plug(&site);
    gateway.await_metric("rtugate_listener_up", &["plc"], 1.0);
    assert_eq!(run("health").exits(0).text(), "ok\n");

    let _link = site.link("plc", &site.path("main"));
    run("check").exits(2).shows("bus `main` has this device too");
}
