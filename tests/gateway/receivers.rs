//! The binary behind models of real UARTs and USB adapters, with default settings.

use std::process::Command;
use std::sync::Mutex;
use std::thread;

use crate::harness::sim::receiver::Receiver;
use crate::harness::sim::t35;
use crate::harness::*;
use serde_json::{Value, json};

/// A vendor's function. The request gives the size of the reply, which the gateway cannot know.
const VENDOR: u8 = 0x41;

fn reply(address: u8, pdu: &[u8]) -> Vec<u8> {
    match *pdu {
        [VENDOR, size] => [VENDOR].into_iter().chain((0..size).rev()).collect(),
        _ => answer(address, pdu),
    }
}

fn slaves(address: u8, pdu: &[u8]) -> Vec<Burst> {
    if address == 1 { at_once(rtu(1, &reply(1, pdu))) } else { Vec::new() }
}

/// Runs `check` on a line of each receiver, speed (baud and spacing) and echo, all at once.
fn behind_each(speeds: &[(u32, f64)], echoes: &[bool], check: impl Fn(Options) + Sync) {
    let failed: Vec<String> = thread::scope(|scope| {
        let (mut runs, check) = (Vec::new(), &check);
        for (name, receiver) in Receiver::REAL {
            for &(baud, spacing) in speeds {
                for &echo in echoes {
                    let receiver = Some(receiver);
                    let options = Options { baud, echo, receiver, spacing, record: false };
                    let name = format!("{name} at {baud} baud, spacing {spacing}, echo {echo}");
                    let run = thread::Builder::new().name(name.clone());
                    runs.push((name, run.spawn_scoped(scope, move || check(options)).unwrap()));
                }
            }
        }
        runs.into_iter().filter_map(|(name, run)| run.join().is_err().then_some(name)).collect()
    });
    assert!(failed.is_empty(), "failed behind {failed:#?}");
}

/// The line keeps no record, which would cost so many lines too much CPU.
fn plug(options: Options) -> (Site, SimulatedLine) {
    let site = Site::new();
    let line = SimulatedLine::with(options, slaves).plug_into(&site, "main");
    (site, line)
}

fn start(site: &Site, Options { baud, echo, .. }: Options) -> Gateway {
    // Dozens of starts at once would keep the lines of those that already run from answering in time.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let gateway = site.start(&format!("baud = {baud}\necho = {echo}"));
    gateway.await_log("the port is open");
    gateway
}

/// Asks `slow` at 1200 baud, where long frames take seconds, and `fast` at higher rates.
fn assert_served(slow: &[Vec<u8>], fast: &[Vec<u8>]) {
    behind_each(&[(1200, 1.5), (9600, 0.0), (115_200, 1.5)], &[false, true], |options| {
        let (site, _line) = plug(options);
        let gateway = start(&site, options);
        let mut client = gateway.client();
        for pdu in if options.baud == 1200 { slow } else { fast } {
            assert_eq!(client.ask(1, pdu), reply(1, pdu), "to {pdu:02X?}");
        }
    });
}

/// What a command prints on the line's port.
fn on_port(line: &SimulatedLine, Options { baud, echo, .. }: Options, arguments: &str) -> Value {
    line.run(&format!("{arguments} --json --baud {baud} --set echo={echo}")).exits(0).json()
}

/// What address 1 holds from offset 0.
fn registers(count: u16) -> Vec<u16> {
    let bytes = answer(1, &read(0, count));
    bytes[2..].chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect()
}

#[test]
fn standard_replies_are_served() {
    let long_write = [hex("10 0000 0028 50"), vec![7; 80]].concat();
    let refused = hex("01 0000 0001");
    assert_served(
        &[write(0, 1), read(0, 20), refused.clone()],
        &[write(0, 1), read(0, 1), read(0, 14), read(0, 30), read(0, 125), long_write, refused],
    );
}

#[test]
fn vendor_replies_of_unknown_length_are_served() {
    // With 4 bytes around it, a size of 28 ends where every FIFO is full.
    let sizes = |sizes: &[u8]| Vec::from_iter(sizes.iter().map(|&size| vec![VENDOR, size]));
    assert_served(&sizes(&[1, 40]), &sizes(&[1, 28, 29, 70, 252]));
}

#[test]
fn read_and_write_work_on_a_port() {
    behind_each(&[(9600, 1.5)], &[false, true], |options| {
        let line = SimulatedLine::with(options, slaves);
        assert_eq!(on_port(&line, options, "read holding 0 125")["values"], json!(registers(125)));
        let write = format!("write --unit 1 holding 0{}", " 7".repeat(40));
        assert_eq!(on_port(&line, options, &write)["confirmed"], true);
    });
}

#[test]
fn scan_waits_for_a_reply_that_has_begun_and_times_it_by_the_wire() {
    // So slow that a reply lasts much longer than a busy machine stalls. The scan waits 385 ms.
    behind_each(&[(300, 0.0)], &[false, true], |options| {
        let line = SimulatedLine::with(Options { record: true, ..options }, move |address, pdu| {
            match address {
                1 => after(ms(240) - t35(options.baud), good(1, pdu)),
                _ => Vec::new(),
            }
        });
        let found = on_port(&line, options, "scan --units 1-2");
        assert_eq!(found["slaves"].as_array().unwrap().len(), 1, "{found}");
        assert_eq!((&found["slaves"][0]["address"], &found["unclear"]), (&json!(1), &json!([])));
        assert!(line.heard().iter().all(|heard| heard.gap.is_some()), "a request met a reply");
        // The reply's last byte ends at 473 ms.
        assert!(found["slaves"][0]["fastest_ms"].as_f64().unwrap() < 473.0, "{found}");
    });
}

/// `cargo test --release --test gateway mbpoll -- --ignored`
#[test]
#[ignore = "needs mbpoll, and takes three minutes"]
fn mbpoll_reads_every_size() {
    behind_each(&[(1200, 0.0), (9600, 0.0), (115_200, 0.0)], &[false], |options| {
        let (site, _line) = plug(options);
        let gateway = start(&site, options);
        let port = gateway.listeners[0].port();
        for count in 1..=125 {
            // The longest read takes 2.3 s at 1200 baud.
            let arguments = format!("-1 -0 -o 10 -a 1 -r 0 -c {count} -p {port} 127.0.0.1");
            let output = Command::new("mbpoll").args(arguments.split(' ')).output();
            let output = output.expect("cannot run mbpoll. Install it: apt-get install mbpoll");
            let errors = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success(), "{count} registers: {errors}");
            let text = String::from_utf8(output.stdout).unwrap();
            let values = text.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]:"));
            let values: Vec<u16> = values.map(|(_, value)| value.trim().parse().unwrap()).collect();
            assert_eq!(values, registers(count));
        }
    });
}
