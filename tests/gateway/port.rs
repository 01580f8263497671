//! A port that is missing, goes away, is taken, or does not send.

use std::time::Instant;

use crate::harness::*;
use rustix::fs::{Mode, OFlags};
use rustix::termios::{Action, tcflow};

const DOWN: [u8; 2] = [0x83, 0x0A];

#[test]
fn a_port_may_be_missing_at_the_start_and_unplugged_later() {
    let site = Site::new();
    let gateway = site.start("");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), DOWN);
    assert_eq!(http_get(gateway.http, "/healthz"), (503, "port not open: main\n".to_owned()));
    gateway.await_log("does not exist");
    for losses in [1.0, 2.0] {
        let line = site.plug(healthy);
        client.await_service();
        assert_eq!(http_get(gateway.http, "/healthz").0, 200);
        drop(line);
        gateway.await_metric(LOSSES, &[], losses);
        assert_eq!(client.ask(1, &read(0, 1)), DOWN);
    }
    let (before, start) = (gateway.cpu_time(), Instant::now());
    std::thread::sleep(ms(1000));
    assert!(gateway.cpu_time() - before < start.elapsed() / 10, "the gateway spins");
}

#[test]
fn an_idle_gateway_does_not_wake() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start("");
    let mut client = gateway.client();
    client.expect(1, &read(0, 1));
    eventually("it sleeps for half a second", || {
        let before = gateway.cpu_time();
        std::thread::sleep(ms(500));
        gateway.cpu_time() == before
    });
}

#[test]
fn a_port_that_another_gateway_holds_is_named_and_taken_over_when_free() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let mut first = site.start("");
    first.client().expect(1, &read(0, 1));
    let second = site.start("baud = 19200");
    second.await_log("in use by another process");
    second.await_log(&format!("rtugate (process {})", first.process.id()));
    assert_eq!(second.client().ask(1, &read(0, 1)), DOWN);
    first.client().expect(1, &read(0, 1));
    first.signal(rustix::process::Signal::TERM);
    first.await_exit();
    second.client().await_service();
}

#[test]
fn a_write_that_the_port_does_not_take_fails_and_never_goes_out_later() {
    let site = Site::new();
    let line = site.plug(healthy);
    let port = rustix::fs::open(
        line.path(),
        OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
        Mode::empty(),
    )
    .unwrap();
    let gateway = site.start("");
    let mut client = gateway.client();
    client.expect(1, &read(0, 1));
    tcflow(&port, Action::OOff).unwrap();
    assert_eq!(client.ask(1, &write(0, 1)), [0x86, 0x0A]);
    gateway.await_log("does not send them");
    tcflow(&port, Action::OOn).unwrap();
    client.await_service();
    assert!(line.heard().iter().all(|heard| heard.frame[1] == 3));
}

#[test]
fn what_a_port_cannot_do_is_said_with_the_alternatives() {
    for (keys, says) in [
        ("direction = \"kernel\"", "Use \"rts\" or \"gpio\""),
        ("direction = \"rts\"", "Use \"gpio\" or \"kernel\""),
        ("direction = \"gpio\"\ngpio_chip = \"{site}/chip\"\ngpio_line = 4", "Check `gpio_chip`"),
    ] {
        let site = Site::new();
        let line = site.plug(healthy);
        let gateway = site.start(keys);
        assert_eq!(gateway.client().ask(1, &read(0, 1)), DOWN);
        gateway.await_log(says);
        assert!(line.heard().is_empty());
    }
    let site = Site::new();
    std::fs::write(site.path("main"), "").unwrap();
    site.start("").await_log("does not work as a serial port");
}

#[test]
fn an_adapter_that_echoes_in_lumps_works_and_is_noticed_if_not_configured() {
    for (keys, noticed) in [("echo = true", false), ("", true)] {
        let site = Site::new();
        let options = Options {
            echo: true,
            receiver: Some(sim::receiver::Receiver::FTDI),
            ..Options::default()
        };
        let _line = SimulatedLine::with(
            options,
            |a, pdu| if a != 2 { healthy(a, pdu) } else { Vec::new() },
        )
        .plug_into(&site, "main");
        let gateway = site.start(&format!("{keys}\nbyte_timeout = \"300ms\""));
        let mut client = gateway.client();
        // Reads of two addresses show an echo, however late a busy machine delivers it.
        client.expect(1, &read(0, 40));
        client.expect(3, &read(0, 40));
        client.expect(1, &write(0, 1));
        assert_eq!(client.ask(2, &write(0, 1)), [0x86, 0x0B]);
        assert_eq!(gateway.log().contains("set `echo = true`"), noticed);
    }
}

#[test]
fn buses_run_side_by_side_and_one_fails_alone() {
    let site = Site::new();
    let main = site.plug(|_, _| Vec::new());
    let annex = site.plug_as("annex", healthy);
    let gateway = site.start(
        "timeout = \"1m\"\n[bus.annex]\ndevice = \"{site}/annex\"\n[listener.scada]\nbus = \"main\"\n\
         [listener.second]\naddress = \"127.0.0.1:0\"\nbus = \"annex\"\n[slave.far]\nunit = 101\naddress = 7\nbus = \"annex\"",
    );
    let mut client = gateway.client();
    client.send(1, &read(0, 1));
    assert_eq!(client.ask(101, &read(0, 1)), answer(7, &read(0, 1)));
    drop(main);
    assert_eq!(client.receive(), DOWN);
    Client::connect(gateway.listeners[1]).expect(1, &read(0, 1));
    assert_eq!(annex.heard().len(), 2);
}
