//! How late `direction = "rts"` and `"gpio"` release the line driver on a busy machine.
//! It runs the gateway's own sending code on a simulated UART. `docs/raspberry-pi.md` has the result.

#[path = "../src/link/serial/realtime.rs"]
mod realtime;
#[path = "../src/link/serial/switched.rs"]
mod switched;
#[allow(dead_code, reason = "only the calls for scheduling are used")]
#[path = "../src/link/sys.rs"]
mod sys;

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;

use realtime::Realtime;
use switched::{Timing, Transmitter};

/// A read request at 115200 baud, and the t3.5 after which a quick slave may answer it.
const FRAME: [u8; 8] = [0; 8];
const WIRE: Duration = Duration::from_micros(694);
const T35: Duration = Duration::from_micros(1750);
/// What `systemd/rtugate.service` sets.
const SERVICE_NICE: i32 = -5;

/// Measures the time from a frame's last stop bit to the release of the line driver
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench release --")]
struct Args {
    /// How long each case lasts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=300))]
    seconds: u64,
    /// How many busy loops run beside it
    #[arg(long, default_value_t = 4)]
    loops: u8,
    /// Cargo passes this for `cargo bench`, and not for `cargo test --benches`.
    #[arg(long, hide = true)]
    bench: bool,
}

struct Uart {
    empty_at: Instant,
    delays: Vec<Duration>,
}

impl Transmitter for Uart {
    type Error = &'static str;
    const STUCK: Self::Error = "the simulated UART did not empty";

    fn drive(&mut self, on: bool) -> Result<(), Self::Error> {
        self.delays.extend((!on).then(|| self.empty_at.elapsed()));
        Ok(())
    }

    fn write(&mut self, _: &[u8]) -> Result<(), Self::Error> {
        self.empty_at = Instant::now() + WIRE;
        Ok(())
    }

    fn is_empty(&mut self) -> Result<bool, Self::Error> {
        Ok(Instant::now() >= self.empty_at)
    }
}

/// The sorted delays. It changes the calling thread's nice value for good.
fn measure(nice: i32, realtime: bool, length: Duration) -> Result<Vec<Duration>, String> {
    let refused = |error| format!("not permitted ({error}): run it as root");
    rustix::process::setpriority_process(None, nice).map_err(refused)?;
    rustix::thread::set_current_timer_slack(NonZero::new(1)).map_err(refused)?;
    realtime.then(Realtime::enter).transpose().map_err(refused)?;
    let start = Instant::now();
    let mut uart = Uart { empty_at: start, delays: Vec::new() };
    while start.elapsed() < length {
        let timing = Timing { wire: WIRE, realtime, ..Timing::default() };
        switched::send(&mut uart, &FRAME, timing, &|| ())?;
        // The two silences of a transaction, and a reply as long as the request.
        thread::sleep(T35 * 2 + WIRE);
    }
    uart.delays.sort();
    Ok(uart.delays)
}

fn row(delays: &[Duration]) -> String {
    let at = |percent: usize| delays[(delays.len() - 1) * percent / 100].as_secs_f64() * 1e3;
    let (frames, late) = (delays.len(), delays.iter().filter(|delay| **delay > T35).count());
    format!("{frames} | {:.2} ms | {:.2} ms | {:.2} ms | {late}", at(50), at(99), at(100))
}

fn main() {
    let args = Args::parse();
    if !args.bench {
        return;
    }
    let (length, done) = (Duration::from_secs(args.seconds), AtomicBool::new(false));
    println!("| Priority | Frames | Median | 99% | Longest | Later than 1.75 ms |");
    println!("|---|---|---|---|---|---|");
    thread::scope(|scope| {
        for _ in 0..args.loops {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    std::hint::black_box(());
                }
            });
        }
        for (name, nice, realtime) in [
            ("Ordinary", 0, false),
            ("Nice -5", SERVICE_NICE, false),
            ("Nice -5 and real-time, as the service has", SERVICE_NICE, true),
        ] {
            let delays = scope.spawn(move || measure(nice, realtime, length)).join();
            let delays = delays.unwrap_or_else(|_| Err("failed".to_owned()));
            println!("| {name} | {} |", delays.map_or_else(|why| why, |delays| row(&delays)));
        }
        done.store(true, Relaxed);
    });
}
