//! A listen-only bus on a line that another master fills.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::gateway::{Gateway, Settings, Subject};
use crate::latency::{Stopwatch, percentile};
use crate::line::receiver::Receiver;
use crate::line::{Burst, Options, SimulatedLine, t35};
use crate::scenarios::{Figures, MEMORY, figure};
use crate::{Result, slaves};

const BAUD: u32 = 115_200;
/// Between the client's reads, so that each finds the gateway asleep, as in the scenario `memory`.
const REST: Duration = Duration::from_millis(20);

/// The master reads 8 registers with no more than t3.5 between frames: the same ones of address 1,
/// and random ones of another, in turn.
pub fn full_line(subject: &Subject, length: Duration) -> Result<Figures> {
    if !subject.is_rtugate() {
        return Ok(Vec::new());
    }
    let (is_polling, sent) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let (polling, counted, mut rng) =
        (is_polling.clone(), sent.clone(), fastrand::Rng::with_seed(1));
    let options = Options { baud: BAUD, receiver: Some(Receiver::PL011), ..Options::default() };
    let lines = [SimulatedLine::plug_playing(options, move || {
        if !polling.load(Relaxed) {
            return Vec::new();
        }
        counted.fetch_add(2, Relaxed);
        let reads = [[1, 3, 0, 0, 0, 8], [rng.u8(2..=9), 3, rng.u8(..255), rng.u8(..), 0, 8]];
        let both = |read: [u8; 6]| {
            let request = slaves::frame(&read);
            let reply = slaves::reply(&request);
            std::iter::once(request).chain(reply)
        };
        reads.into_iter().flat_map(both).map(|bytes| Burst { silence: t35(BAUD), bytes }).collect()
    })?];
    let settings = Settings { listen_only: true, keys: "cache = \"10s\"", ..Settings::at(BAUD) };
    let gateway = Gateway::start(subject, &lines, settings)?;
    is_polling.store(true, Relaxed);
    sleep(Duration::from_secs(1));

    let (start, before, sent_before) = (Instant::now(), gateway.cost()?, sent.load(Relaxed));
    sleep(length);
    let (cpu, window) = (gateway.cost()?.cpu.saturating_sub(before.cpu), start.elapsed());
    let carried = slaves::least_time(BAUD, 8) * (sent.load(Relaxed) - sent_before) as u32;

    let (mut client, mut times) = (Stopwatch::connect(gateway.address)?, Vec::new());
    for _ in 0..100 {
        sleep(REST);
        times.push(client.read(1, 0, 8)?);
    }
    is_polling.store(false, Relaxed);
    sleep(Duration::from_millis(500));
    Ok(vec![
        figure("line in use, %", 1, 100.0 * carried.div_duration_f64(window)),
        figure("exchanges", 0, sent.load(Relaxed) as f64),
        figure("exchanges lost", 0, sent.load(Relaxed) as f64 - replies(&gateway)?),
        figure("CPU, % of a core", 1, 100.0 * cpu.div_duration_f64(window)),
        figure("median read, ms", 2, 1e3 * percentile(&mut times, 50)),
        (MEMORY, gateway.peak_megabytes()?),
    ])
}

/// How many replies the gateway has paired with their requests.
fn replies(gateway: &Gateway) -> Result<f64> {
    let (mut stream, mut page) = (TcpStream::connect(gateway.http)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    let samples =
        page.lines().filter(|line| line.starts_with("rtugate_slave_response_seconds_count"));
    Ok(samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum())
}
