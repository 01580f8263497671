//! `rtugate monitor` on a running gateway. `tests/observe` has its captures read by tshark.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::harness::*;
use pcap_file::pcap::PcapReader;
use rustix::process::Signal;

const KEYS: &str = "baud = 115200\ntimeout = \"10s\"\n";

/// Malformed, so the gateway answers it at once, and long, so it soon fills a watcher's buffers.
fn flood(gateway: &Gateway, count: usize) {
    let mut client = gateway.client();
    // In batches, since each turn costs a busy machine milliseconds, and a monitor that reads nothing
    // for a minute is disconnected.
    for first in (0..count).step_by(100) {
        let batch = (count - first).min(100);
        client.say(&mbap(1, 1, &[3; 253]).repeat(batch));
        client.hear(&mbap(1, 1, &[0x83, 3]).repeat(batch));
    }
}

#[test]
fn each_request_is_a_decoded_line_with_its_bytes_on_request() {
    let site = Site::new();
    let _line = site.plug(|address, pdu| after(ms(200), good(address, pdu)));
    let gateway = site.start(KEYS);
    let mut plain = Monitor::attach(&gateway, &["--count", "4"]);
    let mut raw = Monitor::attach(&gateway, &["--count", "1", "--raw"]);
    let mut client = gateway.client();
    for pdu in [read(16, 2), write(7, 1), hex("11"), hex("01 1000 0001")] {
        client.ask(2, &pdu);
    }
    let wanted = [
        "main 2 03 read holding 16-17 ok",
        "main 2 06 write register 7 ok",
        "main 2 17 server id - exception 01: illegal function",
        "main 2 01 read coils 4096 refused (02): bit_offsets",
    ];
    assert_eq!(plain.lines(), wanted);
    assert_eq!(raw.lines(), [wanted[0], "> 03 00 10 00 02", "< 03 04 02 10 02 11"]);
    let text = plain.output();
    let words: Vec<&str> = text.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(words[1], client.stream.local_addr().unwrap().to_string());
    assert!(words[8].parse::<f64>().unwrap() >= 30.0, "{text}");
}

#[test]
fn filters_choose_by_bus_by_unit_and_faults_only() {
    let site = Site::new();
    let _lines = (site.plug(healthy), site.plug_as("b", healthy));
    let gateway = site.start(&format!(
        "{KEYS}[bus.'b & c']\ndevice = \"{{site}}/b\"\ntimeout = \"10s\"\n\
         [slave.far]\nunit = 3\nbus = 'b & c'\n[listener.scada]\nbus = \"main\""
    ));
    gateway.await_metric(UP, &[], 2.0);
    let mut monitors = [["--bus", "b & c"], ["--unit", "2,8-9"], ["--faults", "--unit=1"]]
        .map(|filter| Monitor::attach(&gateway, &[filter[0], filter[1], "-n", "1"]));
    let mut client = gateway.client();
    (1..=3).for_each(|unit| drop(client.ask(unit, &read(0, 1))));
    client.ask(1, &hex("41"));
    assert_eq!(
        monitors.each_mut().map(|monitor| monitor.lines().join("\n")),
        [
            "b & c 3 03 read holding 0 ok",
            "main 2 03 read holding 0 ok",
            "main 1 65 vendor - exception 01: illegal function",
        ]
    );
}

#[test]
fn the_wire_shows_a_damaged_reply_and_its_retry() {
    let site = Site::new();
    let mut replies = [hex("01 03 02 01 00 00 00"), good(1, &read(0, 1))].into_iter();
    let _line = site.plug(move |_, _| at_once(replies.next().unwrap()));
    let gateway = site.start(KEYS);
    let mut monitor = Monitor::attach(&gateway, &["--wire", "-n", "2"]);
    let mut client = gateway.client();
    client.expect(1, &read(0, 1));
    gateway.await_metric("rtugate_bus_bytes_total", &["received"], 14.0);
    client.ask(1, &read(0, 0));
    let text = monitor.lines().join("\n");
    assert_eq!(text.matches("main tx 01 03 00 00 00 01 84 0A").count(), 2, "{text}");
    assert!(
        text.contains("! address 1: CRC error") && text.contains("! address 1: retry"),
        "{text}"
    );
    let received = text.lines().filter_map(|line| line.strip_prefix("main rx")).flat_map(hex);
    assert_eq!(
        received.collect::<Vec<_>>(),
        [hex("01 03 02 01 00 00 00"), good(1, &read(0, 1))].concat()
    );
}

#[test]
fn a_monitor_that_nobody_reads_stops_no_client_and_is_told_what_it_lost() {
    const SENT: usize = 20_000;
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(KEYS);
    let mut monitor = Monitor::attach_with(&gateway, &[], |_| Stdio::piped());
    flood(&gateway, SENT);
    let (mut seen, mut lost) = (0, 0);
    let mut lines = BufReader::new(monitor.process.stdout.take().unwrap()).lines().skip(1);
    while seen + lost < SENT {
        let line = lines.next().unwrap_or_else(|| panic!("{}", monitor.errors()));
        match line.unwrap().split_once(" lost ") {
            Some((_, rest)) => lost += rest.split(' ').next().unwrap().parse::<usize>().unwrap(),
            None => seen += 1,
        }
    }
    assert!(lost > 0 && seen + lost == SENT, "{seen} seen, {lost} lost");
    // As `head` does. A process that another test is starting may keep the pipe open for a moment.
    drop(lines);
    eventually("a line has met the closed pipe", || {
        flood(&gateway, 1);
        monitor.process.try_wait().unwrap().is_some()
    });
    assert_eq!(monitor.end(), Some(0));
}

#[test]
fn ctrl_c_leaves_a_whole_capture_even_while_the_output_is_blocked() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let (gateway, path) = (site.start(KEYS), site.path("cut.pcap"));
    let args = ["--raw", "--pcap", path.to_str().unwrap()];
    let mut monitor = Monitor::attach_with(&gateway, &args, |_| Stdio::piped());
    flood(&gateway, 1000);
    eventually("the capture has grown", || fs::metadata(&path).unwrap().len() > 20_000);
    monitor.interrupt();
    assert_eq!(monitor.end(), Some(0));
    let (mut reader, mut packets) = (PcapReader::new(File::open(&path).unwrap()).unwrap(), 0);
    while let Some(packet) = reader.next_packet() {
        assert_eq!(packet.unwrap().data[47], [0x03, 0x83][packets % 2]);
        packets += 1;
    }
    assert!(packets % 2 == 0 && monitor.errors().contains(&format!("seen: {}.", packets / 2)));
}

#[test]
fn each_failure_names_its_cause_and_spares_an_earlier_capture() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let (gateway, kept) = (site.start(KEYS), site.path("kept.pcap"));
    fs::write(&kept, "earlier").unwrap();
    let (http, modbus) = (gateway.http.to_string(), gateway.listeners[0].to_string());
    let (kept, nowhere) = (kept.to_str().unwrap(), site.path("no/such.pcap"));
    for (args, code, words) in [
        (&[&modbus, "--pcap", kept][..], 1, "not the Modbus one"),
        (&[&http, "--pcap", kept, "--bus", "mian"], 2, "no bus `mian`. The gateway has: main"),
        (&["127.0.0.1:port"], 2, "is no address"),
        (&[&http, "--pcap", nowhere.to_str().unwrap()], 1, "cannot create"),
        (&[&http, "--pcap", "/dev/full"], 1, "No space left"),
    ] {
        rtugate().arg("monitor").args(args).finish().exits(code).says(words);
    }
    assert_eq!(fs::read_to_string(kept).unwrap(), "earlier");

    let mut monitor = Monitor::attach(&gateway, &[]);
    gateway.signal(Signal::TERM);
    assert_eq!(monitor.end(), Some(1));
    assert!(monitor.errors().contains("lost the gateway"));
}
