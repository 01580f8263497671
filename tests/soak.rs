//! The real binary on a faulty line with clients coming and going. `SOAK_SECONDS` sets how long.

#[allow(dead_code, unused_imports, reason = "the soak uses a part")]
mod harness;

use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use fastrand::Rng;
use harness::*;

fn faulty_line(site: &Site, seed: u64) -> SimulatedLine {
    let mut rng = Rng::with_seed(seed);
    site.plug(move |address, pdu| -> Vec<Burst> {
        let mut frame = good(address, pdu);
        match rng.u8(..60) {
            _ if address == 0 || address > 4 => return Vec::new(),
            0 => return Vec::new(),
            1 => return after(ms(60), frame),
            2 => frame.truncate(rng.usize(1..frame.len())),
            3 => frame[2] ^= 4,
            4 => frame.insert(0, rng.u8(..)),
            5 => frame = good(77, pdu),
            _ => {}
        }
        at_once(frame)
    })
}

/// The replies about the four slaves that exist, on one line. Those of a lost port are left out.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    right: [u64; 4],
    exceptions: u64,
}

/// One short visit, which counts in the last of `tallies`.
fn visit(gateway: &Gateway, rng: &mut Rng, tallies: &Mutex<Vec<Tally>>) {
    let mut client = gateway.client();
    for _ in 0..rng.u8(..6) {
        // Few units are absent, or the slow filling of tables for 256 addresses would hide a leak.
        let unit = if rng.u8(..40) == 0 { rng.u8(5..12) } else { rng.u8(1..=4) };
        let request = if rng.u8(..5) == 0 {
            write(rng.u16(..), 1)
        } else {
            read(rng.u16(..2000), rng.u16(1..9))
        };
        // With more clients than places, the gateway closes some.
        let Ok(reply) = client.try_ask(unit, &request) else { break };
        let mut tallies = tallies.lock().unwrap();
        let tally = tallies.last_mut().unwrap();
        if reply[0] == request[0] {
            assert_eq!(reply, answer(unit, &request));
            tally.right[usize::from(unit) - 1] += 1;
        } else if unit <= 4 && reply != exception(&request, 0x0A) {
            tally.exceptions += 1;
        }
    }
    match rng.u8(..5) {
        0 => drop(client.stream.write_all(b"not Modbus")),
        1 => drop(client.stream.write_all(&[0, 1, 0])),
        2 => {
            let _ = client.stream.write_all(&mbap(1, 1, &read(0, 1)).repeat(20));
            client.reset();
        }
        _ => {}
    }
}

#[test]
fn memory_and_descriptors_stay_flat_and_no_answer_is_wrong() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(5, |text| text.parse().unwrap());
    let site = Site::new();
    let mut line = faulty_line(&site, 0);
    // The window is wide, so that a stall of this machine does not make a reply later than it.
    let gateway = site.start(
        "baud = 115200\ntimeout = \"40ms\"\nlate_window = \"500ms\"\ncache = \"50ms\"\nmerge_reads = true\n\
         probe_interval = \"1s\"\n[listener.scada]\nmax_clients = 10",
    );
    let (start, length) = (Instant::now(), Duration::from_secs(seconds));
    let tallies = Mutex::new(vec![Tally::default()]);
    let descriptors =
        || std::fs::read_dir(format!("/proc/{}/fd", gateway.process.id())).unwrap().count();
    gateway.client().ask(1, &read(0, 1));
    let at_rest = descriptors();
    let mut memory = Vec::new();
    std::thread::scope(|scope| {
        for seed in 0..12 {
            let (gateway, tallies, mut rng) = (&gateway, &tallies, Rng::with_seed(seed));
            scope.spawn(move || {
                while start.elapsed() < length {
                    visit(gateway, &mut rng, tallies);
                    std::thread::sleep(ms(10));
                }
            });
        }
        for tenth in 1..=10 {
            std::thread::sleep((length * tenth / 10).saturating_sub(start.elapsed()));
            memory.push(gateway.metric("process_resident_memory_bytes", &[]) / 1e6);
            println!(
                "{:.0?}: {:.2} MB, {} descriptors",
                start.elapsed(),
                memory[memory.len() - 1],
                descriptors()
            );
            if tenth % 3 == 0 {
                line = faulty_line(&site, tenth.into());
                gateway.reload();
                tallies.lock().unwrap().push(Tally::default());
            }
        }
    });
    gateway.await_metric("rtugate_clients", &[], 0.0);
    eventually("the descriptors are as at the start", || descriptors() <= at_rest);
    let counts = ["requests", "connections", "line_errors"]
        .map(|name| gateway.metric(&format!("rtugate_{name}_total"), &[]));
    let tallies = tallies.into_inner().unwrap();
    println!("{tallies:?}; requests, connections and line errors: {counts:?}");
    assert!(counts[2] > 0.0);
    let right: u64 = tallies.iter().flat_map(|tally| tally.right).sum();
    for slave in 0..4 {
        let on_each_line = tallies.iter().map(|tally| tally.right[slave]);
        assert!(8 * on_each_line.clone().sum::<u64>() > right, "{tallies:?}");
        // In a short run, a few late windows can use up the time of one line.
        assert!(seconds < 30 || on_each_line.min() > Some(0), "{tallies:?}");
    }
    assert!(tallies[..3].iter().all(|tally| tally.right != [0; 4]), "{tallies:?}");
    let exceptions: u64 = tallies.iter().map(|tally| tally.exceptions).sum();
    assert!(right > 2 * exceptions, "{tallies:?}");
    // A short run is still warming up.
    let allowance = if seconds < 600 { 2.0 } else { 0.3 };
    assert!(memory[9] < memory[3] + allowance, "{memory:?}");
}
