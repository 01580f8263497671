//! Starting, reloading and stopping.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use crate::harness::*;
use rustix::process::Signal;

#[test]
fn the_example_configurations_are_valid() {
    for file in ["config/rtugate.toml", "config/devices.toml"] {
        let settings = run(&format!("check --config {file}")).exits(0).out;
        assert!(settings.contains("queue_timeout = \"3s\""));
    }
}

#[test]
fn a_mistake_exits_2_and_an_address_in_use_exits_1() {
    let site = Site::new();
    site.configure("timout = \"1s\"");
    site.run("run").exits(2).says("rtugate.toml:5: unknown key `timout`");
    site.configure("");
    site.run("run --baud fast").exits(2).says("--baud: ");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for flag in ["--listen", "--http"] {
        site.run(&format!("run {flag} {}", taken.local_addr().unwrap()))
            .exits(1)
            .says("in use")
            .says(flag);
    }
}

#[test]
fn a_stop_finishes_the_transaction_and_answers_the_queue() {
    let site = Site::new();
    let line = site.plug(|address, pdu| after(ms(1000), good(address, pdu)));
    let mut gateway = site.start("timeout = \"10s\"");
    let mut client = gateway.client();
    client.send(1, &write(0, 1));
    client.send(1, &write(0, 2));
    eventually("the first is on the line", || line.heard().len() == 1);
    gateway.signal(Signal::TERM);
    assert_eq!([client.receive(), client.receive()], [write(0, 1), vec![0x86, 6]]);
    assert!(gateway.await_exit().success());
    assert_eq!(line.heard().len(), 1);
}

#[test]
fn a_reload_applies_slaves_buses_and_access_and_keeps_permitted_clients() {
    let site = Site::new();
    let main = site.plug(healthy);
    let annex = site.plug_as("annex", healthy);
    let gateway = site.start("");
    let (mut kept, mut banned) =
        (gateway.client(), Client::connect_from("127.0.0.2", gateway.listeners[0]));
    banned.expect(1, &write(0, 1));

    let listener = "[listener.scada]\nbus = \"main\"\nallow = [\"127.0.0.1\"]\nread_only = true";
    site.configure(&format!(
        "timeout = \"2s\"\n[bus.annex]\ndevice = \"{{site}}/annex\"\n[slave.far]\nunit = 9\naddress = 2\nbus = \"annex\"\n{listener}"
    ));
    gateway.reload();
    assert!(banned.is_closed());
    assert_eq!(kept.ask(1, &write(0, 1)), [0x86, 1]);
    assert_eq!(kept.ask(9, &read(0, 1)), answer(2, &read(0, 1)));
    gateway.await_log("the port is open bus=\"annex\"");
    assert_eq!(gateway.log().matches("the port is open bus=\"main\"").count(), 1);

    site.reload(
        &gateway,
        &format!("baud = 19200\n{listener}\n[listener.new]\naddress = \"127.0.0.1:0\""),
    );
    eventually("the port has reopened", || {
        gateway.log().matches("the port is open bus=\"main\"").count() == 2
    });
    kept.expect(9, &read(0, 1));
    assert_eq!((main.heard().pop().unwrap().baud, annex.heard().len()), (19200, 1));
    assert_eq!(http_get(gateway.http, "/healthz").0, 200);
}

#[test]
fn a_bad_file_is_reported_and_the_old_one_stays() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("[slave.a]\nunit = 9\naddress = 2");
    let mut client = gateway.client();
    for (text, worked) in [("baud = \"x\"", 0.0), ("[slave.a]\nunit = 9\naddress = 2", 1.0)] {
        site.reload(&gateway, text);
        assert_eq!(gateway.metric("rtugate_config_last_reload_successful", &[]), worked);
        assert_eq!(client.ask(9, &read(0, 1)), answer(2, &read(0, 1)));
    }
    assert!(gateway.log().contains("rtugate.toml:5"));
}

#[test]
fn a_renamed_bus_takes_over_its_port_without_a_failure() {
    let site = Site::new();
    let line = site.plug(|address, pdu| after(ms(500), good(address, pdu)));
    let gateway = site.start("timeout = \"10s\"\nqueue_timeout = \"10s\"");
    let mut early = gateway.client();
    early.send(1, &write(0, 1));
    eventually("the write is on the line", || line.heard().len() == 1);
    site.edit("[bus.main]", "[bus.usb0]");
    gateway.reload();
    gateway.client().expect(1, &read(0, 1));
    assert_eq!(early.receive(), write(0, 1));
    assert!(!gateway.log().contains("in use"), "{}", gateway.log());
}

/// A slave whose first reply comes after its timeout, and after the second of a stopping bus.
fn late_once() -> impl FnMut(u8, &[u8]) -> Vec<Burst> {
    let mut delay = ms(2000);
    move |address, pdu| after(std::mem::take(&mut delay), good(address, pdu))
}

/// The late one, which no client got, and the right one.
#[track_caller]
fn await_two_replies(gateway: &Gateway, bus: &str) {
    gateway.await_metric("rtugate_bus_bytes_total", &[bus, "received"], 14.0);
}

const LATE: &str =
    "timeout = \"300ms\"\nlate_window = \"4s\"\nqueue_timeout = \"15s\"\nretries = 0";

#[test]
fn a_renamed_bus_still_knows_which_replies_are_owed() {
    // A reply that was due under another `device` is still owed, but does not count as late.
    for (device, late) in [("main", 1.0), ("alias", 0.0)] {
        let site = Site::new();
        let _line = site.plug(late_once());
        let _alias = site.link("alias", &site.path("main"));
        let gateway = site.start(LATE);
        let mut client = gateway.client();
        assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
        site.edit("[bus.main]", "[bus.usb0]");
        site.edit("/main\"", &format!("/{device}\""));
        gateway.reload();
        client.expect(1, &read(7, 1));
        await_two_replies(&gateway, "usb0");
        gateway.await_metric("rtugate_line_errors_total", &["usb0", "late"], late);
        gateway.await_metric(UP, &["usb0"], 1.0);
    }
}

#[test]
fn buses_that_swap_devices_keep_their_ports_and_what_is_owed_on_them() {
    let site = Site::new();
    let first = site.plug(late_once());
    let second = site.plug_as("annex", healthy);
    let gateway = site.start(&format!(
        "{LATE}\n[bus.annex]\ndevice = \"{{site}}/annex\"\n{LATE}\n\
         [slave.far]\nunit = 9\naddress = 1\nbus = \"annex\"\n[listener.scada]\nbus = \"main\""
    ));
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0B]);
    for (old, new) in [("/main\"", "/x\""), ("/annex\"", "/main\""), ("/x\"", "/annex\"")] {
        site.edit(old, new);
    }
    gateway.reload();
    assert_eq!(client.ask(9, &read(7, 1)), answer(1, &read(7, 1)));
    client.expect(1, &read(8, 1));
    assert_eq!((first.heard().len(), second.heard().len()), (2, 1));
    await_two_replies(&gateway, "annex");
    assert!(!gateway.log().contains("in use"), "{}", gateway.log());
}

#[test]
fn systemd_hears_of_readiness_status_the_watchdog_and_the_stop() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    site.configure("");
    // The watchdog is for one process id, which only a shell that becomes the gateway can know.
    let gateway = site.command();
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""])
        .arg(gateway.get_program())
        .args(gateway.get_args());
    command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "300000");
    let gateway = Gateway::start(command);
    let hears = |wanted: &str| {
        eventually(wanted, || {
            let mut message = [0; 500];
            let size = manager.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..size]).contains(wanted)
        });
    };
    ["READY=1", "STATUS=Ports open: 1 of 1", "WATCHDOG=1", "WATCHDOG=1"]
        .into_iter()
        .for_each(hears);
    gateway.signal(Signal::HUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(hears);
    gateway.signal(Signal::TERM);
    hears("STOPPING=1");
}

#[test]
fn a_log_that_nobody_reads_stalls_nothing() {
    let site = Site::new();
    let _line = site.plug(healthy);
    site.configure("[listener.scada]\nread_only = true\n[log]\nlevel = \"trace\"\naudit = true");
    let mut process = site.command().stderr(Stdio::piped()).spawn().unwrap();
    let (mut log, mut first) = (BufReader::new(process.stderr.take().unwrap()), String::new());
    log.read_line(&mut first).unwrap();
    let mut gateway = Gateway::adopt(process, &first);
    let mut client = gateway.client();
    (0..3000).for_each(|n| assert_eq!(client.ask(1, &write(0, n)), [0x86, 1]));
    client.expect(1, &read(0, 1));
    assert!(gateway.metric("rtugate_log_dropped_lines_total", &[]) > 0.0);
    gateway.signal(Signal::TERM);
    assert!(gateway.await_exit().success());
}

#[test]
fn frames_are_logged_only_at_trace_level_and_a_reload_changes_that() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("");
    let mut client = gateway.client();
    client.expect(1, &read(0, 1));
    site.reload(&gateway, "[log]\nlevel = \"trace\"");
    assert_eq!(gateway.log().lines().count(), 3, "the start, the port, and the reload");
    client.expect(1, &read(1, 1));
    gateway.await_log("sent 01 03 00 01 00 01 D5 CA");
}

#[test]
fn the_state_of_ports_and_slaves_follows_the_devices_that_buses_swap() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway =
        site.start("[bus.annex]\ndevice = \"{site}/annex\"\n[listener.scada]\nbus = \"main\"");
    gateway.client().expect(5, &read(0, 1));
    for (old, new) in [("/main\"", "/x\""), ("/annex\"", "/main\""), ("/x\"", "/annex\"")] {
        site.edit(old, new);
    }
    gateway.reload();
    gateway.await_metric("rtugate_slave_up", &["annex", "address=\"5\""], 1.0);
    gateway.await_metric(UP, &["annex"], 1.0);
    for name in ["rtugate_slave_up", UP, LOSSES] {
        assert_eq!(gateway.metric(name, &["main"]), 0.0, "{name}");
    }
    assert_eq!(http_get(gateway.http, "/healthz"), (503, "port not open: main\n".to_owned()));
    eventually("the status has caught up", || gateway.status()["buses"][1]["up"] == true);
    let status = gateway.status();
    for bus in status["buses"].as_array().unwrap() {
        let is_plugged = bus["name"] == "annex";
        assert_eq!(bus["up"], is_plugged);
        assert_eq!(bus["slaves"].as_array().unwrap().len(), usize::from(is_plugged));
    }
}
