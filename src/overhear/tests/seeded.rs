//! Seeded random masters and slaves, overheard through each modelled receiver.
//!
//! `SIM_TRANSACTIONS` scales the run, and `SIM_SEED` is the first line's seed. The lines keep within
//! the manual's limits: a slave that is late ignores requests until it has replied, and a read that
//! is shaped like a reply has been answered once before.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{Overhearer, overhearer};
use crate::protocol::finder::intact;
use crate::protocol::timing::{Mode, Speed};
use crate::protocol::{Framing, pack_bits, request, rtu, word};
use crate::sim::line::receiver::Receiver;

const TIMEOUT: Duration = Duration::from_millis(750);
const ON_EACH_LINE: u64 = 300;
const SLAVES: u8 = 3;
const VENDOR: u8 = 0x41;

/// An address and a PDU.
type Asked = (u8, Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    Clean,
    /// Slaves miss requests, and the master tries again.
    Lossy,
    /// That, with late replies, damage and noise.
    Stormy,
}

/// How often each item has been written, by address, function and offset.
#[derive(Default)]
struct Plant(BTreeMap<(u8, u8, u16), u16>);

impl Plant {
    fn write(&mut self, (address, pdu): &Asked) {
        let function = if matches!(pdu[0], 5 | 15) { 1 } else { 3 };
        for offset in request::spans(pdu).flat_map(|span| span.offsets()) {
            *self.0.entry((*address, function, offset as u16)).or_default() += 1;
        }
    }

    fn reply(&self, (address, read): &Asked) -> Vec<u8> {
        let (function, first) = (read[0], word(read, 1).unwrap());
        let values = (first..first + word(read, 3).unwrap()).map(|offset| {
            let writes = self.0.get(&(*address, function, offset)).copied().unwrap_or(0);
            let mixed = (u32::from(offset) << 8 | u32::from(address << 3 | function))
                .wrapping_mul(0x9E37_79B9);
            // Small values make replies look like requests.
            ((mixed >> 16) as u16 >> (offset % 3 * 6)).wrapping_add(writes)
        });
        let data: Vec<u8> = match function {
            1 | 2 => pack_bits(values.map(|value| value & 1 == 1)),
            _ => values.flat_map(u16::to_be_bytes).collect(),
        };
        [&[function, data.len() as u8][..], &data].concat()
    }
}

/// All that happens on one line, made before any of it is overheard.
struct Recording {
    rng: Rng,
    framing: Framing,
    speed: Speed,
    weather: Weather,
    plant: Plant,
    now: Instant,
    bytes: Vec<u8>,
    ends: Vec<Instant>,
    /// The writes that were carried out, each with the number of bytes up to its end.
    writes: VecDeque<(usize, Asked)>,
    /// A slave's late reply, and how many more requests it lets pass.
    late: Option<(Asked, u8)>,
    /// Where the replies that were cut off should have been, and their bytes.
    cut_off: Vec<(usize, Vec<u8>)>,
    /// Where the bytes within vendors' frames are.
    in_vendor_frames: Vec<usize>,
    frames: u64,
    answered_reads: u64,
}

impl Recording {
    fn put(&mut self, bytes: &[u8]) {
        self.now += self.speed.t35() + Duration::from_micros(self.rng.u64(..3).pow(8) * 100);
        for &byte in bytes {
            self.now += self.speed.wire_time(1);
            self.bytes.push(byte);
            self.ends.push(self.now);
        }
    }

    /// Whether a thing happens that takes at least this `weather`.
    fn happens(&mut self, weather: Weather, one_in: u8) -> bool {
        self.weather as u8 >= weather as u8 && self.rng.u8(..one_in) == 0
    }

    /// Says whether the frame stayed intact.
    fn send(&mut self, (address, pdu): &Asked) -> bool {
        if self.happens(Weather::Stormy, 20) {
            let zeros = self.rng.bool();
            let noise: Vec<u8> =
                (0..self.rng.u8(1..12)).map(|_| if zeros { 0 } else { self.rng.u8(..) }).collect();
            self.put(&noise);
        }
        let mut frame = self.framing.encode(*address, pdu);
        let (is_damaged, at) = (self.happens(Weather::Stormy, 15), self.rng.usize(1..frame.len()));
        if is_damaged && self.rng.bool() {
            frame[at] ^= 1 << self.rng.u8(..4);
        } else if is_damaged {
            self.cut_off.push((self.bytes.len(), frame.clone()));
            frame.truncate(at);
        }
        if pdu[0] == VENDOR {
            self.in_vendor_frames.extend(self.bytes.len() + 1..self.bytes.len() + frame.len());
        }
        self.put(&frame);
        self.frames += 1;
        !is_damaged
    }

    /// One try. Says whether the master is content.
    fn ask(&mut self, asked: &Asked) -> bool {
        let (address, pdu) = asked;
        let is_busy =
            |late: &Option<(Asked, u8)>, address| late.as_ref().is_some_and(|it| it.0.0 == address);
        let is_heard =
            self.send(asked) && !self.happens(Weather::Lossy, 8) && !is_busy(&self.late, *address);
        if is_heard && matches!(pdu[0], 5 | 6 | 15 | 16) {
            let slaves =
                (1..=SLAVES).filter(|to| [0, *to].contains(address) && !is_busy(&self.late, *to));
            for write in slaves.map(|to| (to, pdu.clone())) {
                self.plant.write(&write);
                self.writes.push_back((self.bytes.len(), write));
            }
        }
        if let Some((reply, _)) = self.late.take_if(|(_, passes)| *passes == 0) {
            self.send(&reply);
        }
        self.late.iter_mut().for_each(|(_, passes)| *passes -= 1);
        let reply = match pdu[0] {
            _ if !is_heard || *address == 0 => None,
            function if self.weather != Weather::Clean && self.rng.u8(..30) == 0 => {
                Some(vec![function | 0x80, 4])
            }
            1..=4 => Some(self.plant.reply(asked)),
            5 | 6 | 15 | 16 => Some(pdu[..5].to_vec()),
            _ => Some(vendor(&mut self.rng, pdu[0])),
        };
        match reply.map(|reply| (*address, reply)) {
            Some(reply) if self.late.is_none() && self.happens(Weather::Stormy, 8) => {
                self.late = Some((reply, self.rng.u8(..3)));
            }
            Some(reply) => {
                self.answered_reads += u64::from(pdu[0] <= 4);
                return self.send(&reply);
            }
            None => {}
        }
        self.now += TIMEOUT / self.rng.u32(1..40);
        *address == 0
    }

    /// A CRC passes one in 65,536 frames that are none: one that was cut off, or a vendor's data.
    fn fools_a_crc(&self) -> bool {
        let begins_frame = |at: &usize| {
            let bytes = &self.bytes[*at..];
            [rtu::request_size(bytes), rtu::reply_size(bytes)]
                .iter()
                .any(|size| intact(bytes, *size).is_some())
        };
        self.in_vendor_frames.iter().any(begins_frame)
            || self.cut_off.iter().any(|(at, whole)| {
                let heard = self.bytes.get(*at..at + whole.len());
                heard.is_some_and(|heard| heard != whole && rtu::decode(heard).is_some())
            })
    }
}

fn vendor(rng: &mut Rng, function: u8) -> Vec<u8> {
    std::iter::once(function).chain((0..rng.u8(1..12)).map(|_| rng.u8(..))).collect()
}

/// Offsets from 0x300 and 0x400 make a read begin like a reply of three or four bytes.
fn read(rng: &mut Rng, pages: &[u16]) -> Asked {
    let function = rng.u8(1..=4);
    let count = match (function, rng.u8(..20)) {
        (_, 0) => request::max_read(function),
        (1 | 2, _) => rng.u16(14..=28),
        _ => rng.u16(1..=3),
    };
    let offset = pages[rng.usize(..pages.len())] + rng.u16(..12);
    (rng.u8(1..=SLAVES), request::simple(function, offset, count))
}

fn other_request(rng: &mut Rng) -> Asked {
    let (address, offset) = (rng.u8(..=SLAVES), rng.u16(..12) + 0x300 * rng.u16(..2));
    match rng.u8(..6) {
        0 => (address, request::simple(5, offset, 0xFF00)),
        1 => (address, request::simple(6, offset, rng.u16(..))),
        2 => (address, request::multiple(15, offset, 8, &[rng.u8(..)])),
        3 => (address, request::multiple(16, offset, 2, &rng.u32(..).to_be_bytes())),
        4 => (address.max(1), vendor(rng, VENDOR)),
        _ => read(rng, &[0, 0x100]),
    }
}

fn record(seed: u64, weather: Weather, start: Instant) -> (Recording, Vec<Asked>) {
    let mut rng = Rng::with_seed(seed);
    let polls: Vec<Asked> = (0..12).map(|_| read(&mut rng, &[0, 0, 0x300, 0x400])).collect();
    let mut line = Recording {
        framing: if rng.u8(..5) == 0 { Framing::Ascii } else { Framing::Rtu },
        speed: Speed { baud: [2400, 9600, 19200, 115_200][rng.usize(..4)], mode: Mode::DEFAULT },
        rng,
        weather: Weather::Clean,
        plant: Plant::default(),
        now: start,
        bytes: Vec::new(),
        ends: Vec::new(),
        writes: VecDeque::new(),
        late: None,
        cut_off: Vec::new(),
        in_vendor_frames: Vec::new(),
        frames: 0,
        answered_reads: 0,
    };
    polls.iter().for_each(|poll| assert!(line.ask(poll)));
    line.weather = weather;
    for _ in 0..ON_EACH_LINE {
        let asked = match line.rng.u8(..4) {
            0 => other_request(&mut line.rng),
            _ => polls[line.rng.usize(..polls.len())].clone(),
        };
        (0..line.rng.u8(1..=3)).any(|_| line.ask(&asked));
    }
    (line, polls)
}

/// Returns how many values were judged.
fn overhear(seed: u64) -> u64 {
    let (name, receiver) = Receiver::REAL[seed as usize % 6];
    let weather =
        [Weather::Clean, Weather::Lossy, Weather::Stormy, Weather::Stormy][seed as usize / 6 % 4];
    let start = Instant::now();
    let (mut line, polls) = record(seed, weather, start);
    if line.fools_a_crc() {
        println!("SIM_SEED={seed} fools a CRC, and is left out");
        return 0;
    }
    let framing = if line.framing == Framing::Rtu { "rtu" } else { "ascii" };
    let mut ear = overhearer(&format!("baud = {}\nframing = \"{framing}\"", line.speed.baud));
    let place = format!("SIM_SEED={seed}: {weather:?}, {framing} behind {name}");
    let (mut plant, mut handed, mut judged, mut frames) = (Plant::default(), 0, 0, 0);
    let mut judge = |ear: &mut Overhearer, now| {
        let counts = ear.counts();
        while line
            .writes
            .front()
            .is_some_and(|(end, _)| *end as u64 <= counts.frame_bytes + counts.noise_bytes)
        {
            plant.write(&line.writes.pop_front().unwrap().1);
        }
        ear.events.clear();
        if std::mem::replace(&mut frames, counts.frames) == counts.frames {
            return;
        }
        let others =
            [read(&mut line.rng, &[0, 0x300]), polls[line.rng.usize(..polls.len())].clone()];
        for asked in others.iter().filter(|(_, read)| word(read, 3) < Some(100) || frames % 16 == 0)
        {
            if let Some(reply) = ear.reply(asked.0, &asked.1, Duration::MAX, now) {
                assert_eq!(reply, plant.reply(asked), "{place}: {asked:02X?} after {counts:?}");
                judged += 1;
            }
        }
    };
    while let Some((count, at)) =
        receiver.next_lump(line.ends[handed..].iter().copied(), line.speed.baud, start)
    {
        while let Some(due) = ear.deadline().filter(|due| *due < at) {
            ear.settle(due);
            judge(&mut ear, due);
        }
        ear.receive(&line.bytes[handed..handed + count], at);
        handed += count;
        judge(&mut ear, at);
    }
    ear.finish();
    let hearing = ear.hearing();
    let caught: u64 = hearing.polls.iter().map(|it| it.replies + it.exceptions + it.doubted).sum();
    if weather == Weather::Stormy {
        assert!(caught * 2 > line.answered_reads, "{place}: {caught} of {}", line.answered_reads);
    } else {
        let found = (hearing.counts.frames, hearing.counts.noise_bytes, caught);
        assert_eq!(found, (line.frames, 0, line.answered_reads), "{place}");
    }
    if weather == Weather::Clean {
        assert!(hearing.polls.iter().all(|poll| poll.replies == poll.requests), "{place}");
    }
    judged
}

#[test]
fn no_wrong_value_is_served_and_on_a_line_without_damage_every_exchange_is_caught() {
    let variable =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect(name));
    let (goal, first): (u64, u64) = (variable("SIM_TRANSACTIONS", 60_000), variable("SIM_SEED", 1));
    let judged: u64 = (first..first + goal.div_ceil(ON_EACH_LINE)).map(overhear).sum();
    println!("{goal} transactions, and {judged} answers judged");
    assert!(judged > goal / 4, "{judged}");
}
