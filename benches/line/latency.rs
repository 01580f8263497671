//! The scenarios in which one client times its own reads.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::device::Device;
use crate::gateway::{Far, Gateway, Settings, Subject};
use crate::scenarios::{CPU, Figures, MEMORY, SHARE, figure};
use crate::{Result, slaves};

const BAUD: u32 = 9600;
const THINKING: Duration = Duration::from_millis(20);

/// It blocks, so that its own share of a round trip is as small as can be.
pub struct Stopwatch {
    stream: TcpStream,
    transaction: u16,
}

impl Stopwatch {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        Ok(Self { stream, transaction: 0 })
    }

    /// The seconds that one read of holding registers takes.
    pub fn read(&mut self, unit: u8, first: u16, count: u8) -> Result<f64> {
        self.transaction = self.transaction.wrapping_add(1);
        let ([id_high, id_low], [high, low]) =
            (self.transaction.to_be_bytes(), first.to_be_bytes());
        let request = [id_high, id_low, 0, 0, 0, 6, unit, 3, high, low, 0, count];
        let expected = slaves::over_tcp(&request, unit, first, count);
        let (mut reply, mut size, start) = ([0; 260], 0, Instant::now());
        self.stream.write_all(&request)?;
        while size < expected.len() {
            let new = self.stream.read(&mut reply[size..])?;
            size += new;
            if new == 0 || !expected.starts_with(&reply[..size]) {
                return Err(format!("unit {unit} at {first} got {:02X?}", &reply[..size]).into());
            }
        }
        Ok(start.elapsed().as_secs_f64())
    }

    /// Reads other registers each time, for so long.
    fn roam(&mut self, length: Duration) -> Result<Vec<f64>> {
        let (end, mut times) = (Instant::now() + length, Vec::new());
        while Instant::now() < end {
            times.push(self.read(1, self.transaction / 2, 8)?);
        }
        Ok(times)
    }
}

pub fn percentile(times: &mut [f64], percent: usize) -> f64 {
    times.sort_by(f64::total_cmp);
    times[(times.len() - 1) * percent / 100]
}

pub fn network(subject: &Subject, length: Duration) -> Result<Figures> {
    let device = Device::start()?;
    let mut direct = Stopwatch::connect(device.address)?.roam(Duration::from_secs(1))?;
    let gateway = Gateway::start_on(subject, Far::Device(device.address), Settings::at(BAUD))?;
    let mut client = Stopwatch::connect(gateway.address)?;
    client.roam(Duration::from_secs(1))?;
    let (before, mut times, after) = (gateway.cost()?, client.roam(length)?, gateway.cost()?);
    let each = |total: f64| total / times.len() as f64;
    let cpu = each(1e6 * after.cpu.saturating_sub(before.cpu).as_secs_f64());
    let wake_ups = each(after.wake_ups.saturating_sub(before.wake_ups) as f64);
    Ok(vec![
        figure("median round trip, µs", 0, 1e6 * percentile(&mut times, 50)),
        figure("99th percentile, µs", 0, 1e6 * percentile(&mut times, 99)),
        figure("median with no gateway, µs", 0, 1e6 * percentile(&mut direct, 50)),
        (CPU, cpu),
        figure("wake-ups per transaction", 1, wake_ups),
        (MEMORY, gateway.peak_megabytes()?),
    ])
}

/// Starts a gateway with these `keys` on slaves that think, and repeats `round` with `rest` between.
/// The rest is longer than `cache`, and the first round, from which rtugate learns, is left out.
fn rounds(
    subject: &Subject,
    length: Duration,
    (keys, rest): (&'static str, Duration),
    round: impl Fn(&mut Stopwatch) -> Result<Vec<f64>>,
) -> Result<Vec<f64>> {
    let lines = [slaves::plug_thinking(THINKING, None, BAUD, 4)?];
    let gateway = Gateway::start(subject, &lines, Settings { keys, ..Settings::at(BAUD) })?;
    let mut client = Stopwatch::connect(gateway.address)?;
    round(&mut client)?;
    let (end, mut times) = (Instant::now() + length, Vec::new());
    while Instant::now() < end {
        sleep(rest);
        times.extend(round(&mut client)?);
    }
    Ok(times)
}

/// A meter's 40 values, two registers at a time, as home automation reads them.
pub fn sweep(subject: &Subject, length: Duration) -> Result<Figures> {
    let settings = ("cache = \"1s\"\nread_ahead = \"blocks\"", Duration::from_millis(1100));
    let mut sweeps = rounds(subject, length, settings, |client| {
        Ok(vec![(0..40).map(|value| client.read(1, 2 * value, 2)).sum::<Result<f64>>()?])
    })?;
    let limit = 40.0 * (slaves::least_time(BAUD, 2) + THINKING).as_secs_f64();
    let median = percentile(&mut sweeps, 50);
    Ok(vec![figure("median sweep, ms", 0, 1e3 * median), (SHARE, 100.0 * limit / median)])
}

pub fn memory(subject: &Subject, length: Duration) -> Result<Figures> {
    let settings = ("cache = \"600ms\"\nread_ahead = \"poll\"", Duration::from_millis(700));
    let mut times = rounds(subject, length, settings, |client| {
        (1..=4).map(|unit| client.read(unit, 0, 8)).collect()
    })?;
    Ok(vec![
        figure("median read, ms", 2, 1e3 * percentile(&mut times, 50)),
        figure("slowest read, ms", 2, 1e3 * percentile(&mut times, 100)),
    ])
}
