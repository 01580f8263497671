//! Slaves that answer as soon as the standard allows, and what a line shows of its use.

use std::ops::Range;
use std::time::{Duration, Instant};

use crc::{CRC_16_MODBUS, Crc};

use crate::Result;
use crate::line::receiver::Receiver;
use crate::line::{Burst, Options, SimulatedLine, t35, wire_time};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

pub fn frame(body: &[u8]) -> Vec<u8> {
    [body, &CRC.checksum(body).to_le_bytes()].concat()
}

/// Holding registers differ by slave and offset, so that a reply to another read is noticed.
pub fn registers(address: u8, first: u16, count: u16) -> impl Iterator<Item = u16> {
    let value = move |offset: u16| offset.wrapping_mul(40_503) ^ (u16::from(address) * 257);
    (0..count).map(move |index| value(first.wrapping_add(index)))
}

/// A line on which addresses 1 to `alive` answer function 3.
pub fn plug(baud: u32, alive: u8) -> Result<SimulatedLine> {
    plug_behind(None, baud, alive)
}

pub fn plug_behind(receiver: Option<Receiver>, baud: u32, alive: u8) -> Result<SimulatedLine> {
    plug_thinking(Duration::ZERO, receiver, baud, alive)
}

/// Each slave waits `silence` longer than it must.
pub fn plug_thinking(
    silence: Duration,
    receiver: Option<Receiver>,
    baud: u32,
    alive: u8,
) -> Result<SimulatedLine> {
    let options = Options { baud, receiver, record: true, ..Options::default() };
    Ok(SimulatedLine::plug(options, move |request| {
        let reply = reply(request).filter(|reply| (1..=alive).contains(&reply[0]));
        Vec::from_iter(reply.map(|bytes| Burst { silence, bytes }))
    })?)
}

pub fn reply(request: &[u8]) -> Option<Vec<u8>> {
    let &[address, 3, high, low, 0, count @ 1..=125, _, _] = request else { return None };
    let values = registers(address, u16::from_be_bytes([high, low]), count.into());
    let body: Vec<u8> =
        [address, 3, 2 * count].into_iter().chain(values.flat_map(u16::to_be_bytes)).collect();
    (CRC.checksum(request) == 0).then(|| frame(&body))
}

/// The Modbus TCP reply to `request`, which reads these holding registers.
pub fn over_tcp(request: &[u8], unit: u8, first: u16, count: u8) -> Vec<u8> {
    let head = [request[0], request[1], 0, 0, 0, 3 + 2 * count, unit, 3, 2 * count];
    head.into_iter()
        .chain(registers(unit, first, count.into()).flat_map(u16::to_be_bytes))
        .collect()
}

/// The least time that the standard allows for one read: both frames, and t3.5 after each.
pub fn least_time(baud: u32, registers: u16) -> Duration {
    wire_time(baud, 8 + 5 + 2 * usize::from(registers)) + 2 * t35(baud)
}

/// How a line that carried only reads of 8 registers was used.
pub struct Usage {
    pub transactions: usize,
    pub percent_of_limit: f64,
    pub median_idle_us: f64,
    /// With collisions, and over the warm-up too.
    pub short_gaps: usize,
}

impl Usage {
    pub fn of(line: &SimulatedLine, baud: u32, window: &Range<Instant>) -> Result<Self> {
        let mut heard = line.heard();
        let short_gaps = heard.iter().skip(1).filter(|heard| heard.gap < Some(t35(baud))).count();
        heard.retain(|heard| window.contains(&heard.at));
        let [first, .., last] = &heard[..] else { return Err("the line stayed silent".into()) };
        let least = least_time(baud, 8) * (heard.len() as u32 - 1);
        let mut gaps: Vec<_> = heard.iter().map(|heard| heard.gap.unwrap_or_default()).collect();
        gaps.sort();
        Ok(Self {
            transactions: heard.len(),
            percent_of_limit: 100.0 * least.div_duration_f64(last.at - first.at),
            median_idle_us: 1e6 * (gaps[gaps.len() / 2].as_secs_f64() - t35(baud).as_secs_f64()),
            short_gaps,
        })
    }
}
