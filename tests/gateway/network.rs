//! The connection of a network bus: how it is made, kept, lost and replaced.

mod commands;
mod devices;
mod hang_ups;

use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::Instant;

use crate::harness::Step::{HangUp, Send};
use crate::harness::*;
use rustix::process::Signal;

#[test]
fn many_clients_share_one_connection_and_units_0_and_255_are_ordinary() {
    let remote = Remote::tcp(prompt);
    let (_site, gateway) = remote.gateway("");
    scope(|scope| {
        for unit in [0, 1, 2, 255] {
            let mut client = gateway.client();
            scope.spawn(move || {
                for offset in 0..100 {
                    client.expect(unit, &read(offset, 3));
                    client.expect(unit, &write(offset, 7));
                }
            });
        }
    });
    assert_eq!((remote.connections(), remote.asked().len()), (1, 800));
}

#[test]
fn a_device_is_reached_by_name_and_over_ipv6() {
    let remote = Remote::tcp(prompt);
    let site = Site::new();
    let gateway = site.start_for(&format!("tcp://localhost:{}", remote.address.port()), "");
    gateway.client().expect(1, &read(0, 1));
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("this machine has no IPv6");
    }
    let remote = Remote::new(Habits { ip: "::1", ..Habits::of("rtu-over-tcp") }, prompt).plug();
    remote.gateway("").1.client().expect(1, &read(0, 1));
}

#[test]
fn a_device_that_comes_and_goes_costs_0a_while_it_is_away() {
    let remote = Remote::refusing();
    let (_site, gateway) = remote.gateway("");
    let (mut client, request) = (gateway.client(), read(0, 1));
    assert_eq!(client.ask(1, &request), exception(&request, 0x0A));
    gateway.await_log(&format!("{} refused the connection", remote.url()));
    assert_eq!(http_get(gateway.http, "/healthz").0, 503);
    let remote = remote.plug();
    client.await_service();
    assert_eq!([UP, LOSSES].map(|name| gateway.metric(name, &[])), [1.0, 0.0]);
    remote.unplug();
    gateway.await_metric(LOSSES, &[], 1.0);
    assert_eq!(client.ask(1, &request), exception(&request, 0x0A));
}

#[test]
fn an_idle_hang_up_is_no_fault_and_a_write_right_after_it_is_served() {
    let remote =
        Remote::new(Habits { idle_timeout: Some(ms(400)), ..Habits::of("tcp") }, prompt).plug();
    let (_site, gateway) = remote.gateway("retries = 0");
    let mut client = gateway.client();
    for offset in 0..20 {
        client.expect(1, &write(offset, 1));
        remote.hang_up();
    }
    let before = remote.connections();
    eventually("it has connected again, unasked", || remote.connections() >= before + 2);
    remote.hang_up();
    client.expect(1, &write(20, 1));
    assert_eq!(remote.asked().len(), 21);
    assert_eq!([UP, LOSSES].map(|name| gateway.metric(name, &[])), [1.0, 0.0]);
    assert!(!gateway.log().contains("WARN") && !gateway.log().contains("ERROR"));
}

#[test]
fn a_device_that_hangs_up_after_each_reply_serves_a_queue_with_a_gap() {
    let remote = Remote::tcp(|asked| vec![Send(asked.reply()), HangUp]);
    let (_site, gateway) = remote.gateway("gap = \"200ms\"\nretries = 0");
    let mut client = gateway.client();
    (0..5).for_each(|offset| _ = client.send(1, &write(offset, 1)));
    (0..5).for_each(|offset| assert_eq!(client.receive(), write(offset, 1)));
}

#[test]
fn a_read_is_retried_on_a_new_connection_and_a_write_never_is() {
    let script = |asked: &Asked| match (asked.pdu[0], asked.connection) {
        (6, _) | (_, 0) => vec![HangUp],
        _ => prompt(asked),
    };
    for remote in [Remote::tcp(script), Remote::converter(script)] {
        let (_site, gateway) =
            remote.gateway("retry_writes = true\ntimeout = \"1s\"\nlate_window = \"0s\"");
        let mut client = gateway.client();
        client.expect(1, &read(0, 1));
        assert_eq!(client.ask(1, &write(0, 1)), [0x86, 0x0B]);
        client.expect(1, &read(1, 1));
        assert_eq!(remote.asked().iter().filter(|asked| asked.pdu[0] == 6).count(), 1);
    }
}

#[test]
fn a_request_that_makes_the_device_hang_up_hurts_only_its_client() {
    let remote = Remote::tcp(|asked| if asked.unit == 9 { vec![HangUp] } else { prompt(asked) });
    let (_site, gateway) = remote.gateway("timeout = \"1s\"");
    let (mut bad, mut good) = (gateway.client(), gateway.client());
    for offset in 0..2 {
        (0..3).for_each(|_| assert_eq!(bad.ask(9, &write(0, 1)), [0x86, 0x0B]));
        good.expect(1, &write(offset, 1));
    }
    gateway.await_log("hangs up on each request");
    gateway.await_metric(UP, &[], 1.0);
}

#[test]
fn a_device_that_hangs_up_at_once_is_not_hammered_and_is_served_when_it_is_free() {
    let (remote, busy) = Remote::taken(vec![Send(b"Port already in use\r\n".to_vec()), HangUp]);
    let (began, (_site, gateway)) = (Instant::now(), remote.gateway(""));
    gateway.await_log("Another client may have its only connection");
    let mut client = gateway.client();
    while began.elapsed() < ms(3000) {
        assert!(matches!(client.ask(1, &read(0, 1))[..], [0x83, 0x0A | 0x0B]));
    }
    assert!(
        remote.connections() as u64 <= 5 + began.elapsed().as_secs(),
        "{}",
        remote.connections()
    );
    assert_eq!(gateway.metric(UP, &[]), 0.0);
    busy.store(false, Relaxed);
    client.await_service();
    gateway.await_metric(UP, &[], 1.0);
}

#[test]
fn a_stalled_connection_is_replaced() {
    let remote = Remote::tcp(|asked| if asked.connection > 0 { prompt(asked) } else { Vec::new() });
    let (_site, gateway) = remote.gateway("timeout = \"300ms\"\nprobe_interval = \"300ms\"");
    gateway.client().await_service();
    assert_eq!(gateway.metric(LOSSES, &[]), 0.0);
}

#[test]
fn a_connect_that_hangs_and_a_name_that_fails_delay_no_other_bus_and_no_stop() {
    let (deaf, good) = (Remote::refusing(), Remote::tcp(prompt));
    let _backlog = deaf.deafen();
    let (_site, mut gateway) = good.gateway(&format!(
        "[bus.deaf]\ndevice = \"{}\"\nconnect_timeout = \"10m\"\nqueue_timeout = \"1s\"\n\
         [bus.nameless]\ndevice = \"{UNRESOLVABLE}\"\n\
         [slave.a]\nunit = 2\nbus = \"deaf\"\n[slave.b]\nunit = 3\nbus = \"nameless\"",
        deaf.url()
    ));
    let (mut waiting, mut client) = (gateway.client(), gateway.client());
    waiting.send(2, &write(0, 1));
    client.expect(1, &read(0, 1));
    assert_eq!(client.ask(3, &read(0, 1)), [0x83, 0x0A]);
    gateway.await_log("has a name that does not resolve");
    assert_eq!(waiting.receive(), [0x86, 0x06], "its deadline holds");
    gateway.signal(Signal::TERM);
    assert!(gateway.await_exit().success());
}

#[test]
fn a_request_waits_for_the_first_try_and_the_next_does_not() {
    let deaf = Remote::refusing();
    let _backlog = deaf.deafen();
    let (began, (_site, gateway)) = (Instant::now(), deaf.gateway("connect_timeout = \"2s\""));
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0A]);
    let failed = began.elapsed();
    (0..10).for_each(|_| assert_eq!(client.ask(1, &read(0, 1)), [0x83, 0x0A]));
    assert!(failed >= ms(2000) && began.elapsed() < failed + ms(10_000));
    gateway.await_log("is unreachable");
}

#[test]
fn a_name_that_leads_to_our_own_listener_is_refused() {
    let remote = Remote::tcp(prompt);
    let (site, gateway) = remote.gateway("");
    site.configure_for(&format!("tcp://localhost:{}", gateway.listeners[0].port()), "");
    gateway.reload();
    gateway.await_log("this gateway's own listener");
    assert_eq!(gateway.client().ask(1, &read(0, 1)), [0x83, 0x0A]);
}

#[test]
fn a_reload_keeps_the_connection_unless_its_settings_change() {
    let (first, second) = (Remote::tcp(prompt), Remote::converter(prompt));
    let (site, gateway) = first.gateway("");
    let _line = site.plug(healthy);
    let mut client = gateway.client();
    let mut switch = |device: &str, keys| {
        site.configure_for(device, keys);
        gateway.reload();
        client.expect(1, &read(0, 1));
    };
    switch(&first.url(), "timeout = \"5s\"");
    assert_eq!(first.connections(), 1);
    switch(&first.url(), "connect_delay = \"1ms\"");
    assert_eq!(first.connections(), 2);
    switch(&second.url(), "");
    switch(site.path("main").to_str().unwrap(), "timeout = \"5s\"");
    assert_eq!((first.asked().len(), second.asked().len()), (2, 1));
    assert_eq!([UP, LOSSES].map(|name| gateway.metric(name, &[])), [1.0, 0.0]);
}

#[test]
fn a_bus_changes_between_a_line_and_a_device_without_losing_the_reply_that_is_on_its_way() {
    let remote = Remote::tcp(|asked| [vec![Step::Pause(ms(300))], prompt(asked)].concat());
    let (site, mut gateway) = remote.gateway("timeout = \"10s\"");
    let line = site.plug(|address, pdu| after(ms(300), good(address, pdu)));
    let (port, mut client) = (site.path("main").display().to_string(), gateway.client());
    let threads = format!("/proc/{}/task", gateway.process.id());
    let has_thread = || {
        let mut threads = std::fs::read_dir(&threads).unwrap().flatten();
        threads.any(|it| std::fs::read(it.path().join("comm")).is_ok_and(|it| it == b"bus main\n"))
    };
    let asked = || remote.asked().len() + line.heard().len();
    for (round, device) in [&port, &remote.url(), &port, &remote.url()].into_iter().enumerate() {
        client.send(1, &write(0, 1));
        eventually("the write has arrived", || asked() == 2 * round + 1);
        site.configure_for(device, "timeout = \"10s\"");
        gateway.reload();
        assert_eq!(client.receive(), write(0, 1));
        client.expect(1, &read(0, 1));
        eventually("only a line has a thread", || has_thread() == (*device == port));
    }
    assert_eq!((remote.asked().len(), line.heard().len(), remote.connections()), (4, 4, 3));
    assert_eq!([UP, LOSSES].map(|name| gateway.metric(name, &[])), [1.0, 0.0]);
    gateway.signal(Signal::TERM);
    assert!(gateway.await_exit().success());
}

#[test]
fn a_renamed_bus_keeps_its_connection_and_reports_under_its_new_name() {
    let remote = Remote::tcp(prompt);
    let (site, gateway) = remote.gateway("");
    gateway.client().expect(1, &read(0, 1));
    site.edit("main", "roof");
    gateway.reload();
    gateway.await_metric(UP, &["bus=\"roof\""], 1.0);
    gateway.client().expect(1, &read(0, 1));
    assert_eq!(gateway.metric("rtugate_bus_bytes_total", &["bus=\"roof\"", "sent"]), 12.0);
    assert_eq!(remote.connections(), 1);
}

#[test]
fn an_idle_bus_costs_no_cpu_whatever_its_state() {
    let (open, refusing) = (Remote::tcp(prompt), Remote::refusing());
    let (_site, gateway) = open.gateway(&format!(
        "[bus.refusing]\ndevice = \"{}\"\n[bus.nameless]\ndevice = \"{UNRESOLVABLE}\"",
        refusing.url()
    ));
    gateway.client().expect(1, &read(0, 1));
    sleep(ms(500));
    let before = gateway.cpu_time();
    sleep(ms(2000));
    assert!(gateway.cpu_time().saturating_sub(before) < ms(100));
}

#[test]
fn a_new_bus_does_not_wait_for_an_unrelated_one_that_the_same_reload_removes() {
    let (silent, new) = (Remote::tcp(|_| Vec::new()), Remote::tcp(prompt));
    let (site, gateway) = silent.gateway("timeout = \"20s\"");
    let mut waiting = gateway.client();
    waiting.send(1, &read(0, 1));
    eventually("the old bus is busy", || silent.asked().len() == 1);
    site.configure_for(&new.url(), "");
    site.edit("main", "roof");
    gateway.reload();
    let began = Instant::now();
    gateway.client().expect(1, &write(0, 1));
    assert!(began.elapsed() < ms(10_000), "{:?}", began.elapsed());
}
