//! Runs the real driver in virtual time, with bytes that arrive when they are due.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::host::Virtual;
use crate::bus::driver::Driver;
use crate::bus::engine::Engine;
use crate::bus::{ClientId, Job};
use crate::config::{Config, Priority};
use crate::protocol::timing::Speed;
use crate::protocol::{Framing, ascii, mbap, rtu};
use crate::sim::line::receiver::Receiver;

/// A frame that the engine sent.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Instant,
    pub end: Instant,
    /// Since the last byte sent or delivered.
    pub gap: Duration,
    pub speed: Speed,
    pub frame: Bytes,
    /// What the frame holds.
    pub id: u16,
    pub address: u8,
    pub pdu: Vec<u8>,
    /// A device that is about to hang up no longer listens.
    pub is_heard: bool,
}

pub const TCP: &str = "tcp://device:502";
pub const CONVERTER: &str = "rtu-over-tcp://converter:4196";

pub struct World {
    pub engine: Engine<u32>,
    driver: Driver<Virtual>,
    pub host: Virtual,
    pub config: Config,
    pub now: Instant,
    /// The pieces on their way to the receiver, by when they end on the wire, and in order.
    pub arriving: BTreeMap<(Instant, u64), Vec<u8>>,
    pub receiver: Receiver,
    /// The characters of idle that slaves leave after each byte.
    pub spacing: f32,
    /// The receiver hands nothing over until the link is opened again.
    pub deaf: bool,
    /// A `tcp://` converter puts the id of the last request on whatever reply comes.
    pub puts_last_id: bool,
    last_id: u16,
    /// The clients' own deadline.
    pub patience: Option<Duration>,
    /// The device hangs up when nothing has been sent for so long, and so long after a reply.
    pub idle_timeout: Option<Duration>,
    pub linger: Option<Duration>,
    hangs_up_at: Option<Instant>,
    speed: Speed,
    epoch: Instant,
    last_byte: Instant,
    wake_at: Option<Instant>,
    counter: u64,
    tickets: u32,
}

impl World {
    pub fn on(device: &str, keys: &str) -> Self {
        let text = format!("[bus.main]\ndevice = \"{device}\"\n{keys}");
        Self::with(crate::config::parse_bytes(text.as_bytes()).unwrap())
    }

    pub fn with(config: Config) -> Self {
        let now = Instant::now();
        let (mut engine, host) = (Engine::new(config.buses[0].clone(), now), Virtual::new(now));
        Self {
            driver: Driver::new(host.clone(), &mut engine),
            engine,
            host,
            speed: config.buses[0].defaults.speed,
            config,
            now,
            arriving: BTreeMap::new(),
            receiver: Receiver::IDEAL,
            spacing: 0.0,
            deaf: false,
            puts_last_id: false,
            last_id: 0,
            patience: None,
            idle_timeout: None,
            linger: None,
            hangs_up_at: None,
            epoch: now,
            last_byte: now,
            wake_at: None,
            counter: 0,
            tickets: 0,
        }
    }

    pub fn plug(&mut self, is_plugged: bool) {
        let mut shared = self.host.0.borrow_mut();
        shared.is_plugged = is_plugged;
        shared.has_hung_up |= !is_plugged;
        self.wake_at = Some(self.now);
    }

    pub fn is_plugged(&self) -> bool {
        self.host.0.borrow().is_plugged
    }

    /// The device ends the connection, with all that was on its way.
    pub fn hang_up(&mut self) {
        self.host.0.borrow_mut().has_hung_up = true;
        self.arriving.clear();
        (self.hangs_up_at, self.wake_at) = (None, Some(self.now));
    }

    fn next_hang_up(&self) -> Option<Instant> {
        let shared = self.host.0.borrow();
        let opened = shared.opened.filter(|_| !shared.has_hung_up)?;
        let idle = self.idle_timeout.filter(|_| self.arriving.is_empty());
        idle.map(|idle| opened.max(self.last_byte) + idle).into_iter().chain(self.hangs_up_at).min()
    }

    pub fn opens(&self) -> u32 {
        self.host.0.borrow().opens
    }

    /// How often the gateway has closed a link that was open.
    pub fn reopened(&self) -> u32 {
        self.host.0.borrow().closes
    }

    /// An intact RTU frame as this link carries it.
    pub fn reframe(&self, id: u16, bytes: Vec<u8>) -> Vec<u8> {
        let frame = rtu::decode(&bytes).filter(|_| self.framing() == Framing::Mbap);
        frame.map(|(address, pdu)| Framing::Mbap.encode_with_id(id, address, pdu)).unwrap_or(bytes)
    }

    pub fn framing(&self) -> Framing {
        self.engine.config().framing
    }

    pub fn is_network(&self) -> bool {
        self.engine.config().link.medium().is_network()
    }

    /// Returns the job's ticket. They count from 0.
    pub fn submit(
        &mut self,
        client: ClientId,
        priority: Priority,
        unit: u8,
        request: &[u8],
    ) -> u32 {
        let slave = self.config.slaves.iter().find(|slave| slave.unit == unit);
        let (address, profile) =
            slave.map_or((unit, &self.config.buses[0].defaults), |s| (s.address, &s.profile));
        let (ticket, request) = (self.tickets, Bytes::copy_from_slice(request));
        self.tickets += 1;
        let job = Job {
            ticket,
            client,
            priority,
            address,
            request,
            profile: profile.clone(),
            received: self.now,
            not_after: self.patience.map(|patience| self.now + patience),
        };
        self.engine.submit(job, self.now);
        ticket
    }

    /// How long a slave takes to send so many bytes.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        if self.framing() == Framing::Mbap {
            return Duration::ZERO;
        }
        let idle = self.speed.wire_time(bytes.saturating_sub(1));
        self.speed.wire_time(bytes) + idle.mul_f64(self.spacing.into())
    }

    /// Puts `bytes` on the wire from `start`, and returns their end. An ideal receiver hands them
    /// over `piece` at a time.
    pub fn emit(&mut self, start: Instant, bytes: &[u8], piece: usize) -> Instant {
        let mut count = 0;
        for piece in bytes.chunks(if self.receiver == Receiver::IDEAL { piece } else { 1 }) {
            count += piece.len();
            self.counter += 1;
            self.arriving.insert((start + self.wire_time(count), self.counter), piece.to_vec());
        }
        start + self.wire_time(count)
    }

    /// The port hears `bytes` while it sends `sent`.
    pub fn echo(&mut self, sent: &Sent, bytes: &[u8], piece: usize) {
        let spacing = std::mem::take(&mut self.spacing);
        self.emit(sent.at, bytes, piece);
        self.spacing = spacing;
    }

    /// How many pieces the receiver hands over next, and when.
    fn next_lump(&self) -> Option<(usize, Instant)> {
        let ends = self.arriving.keys().map(|(end, _)| *end);
        self.receiver.next_lump(ends, self.speed.baud, self.epoch)
    }

    /// When something will happen by itself.
    pub fn next_event(&self) -> Option<Instant> {
        self.wake_at
            .into_iter()
            .chain(self.next_hang_up())
            .chain(self.next_lump().map(|(_, due)| due))
            .min()
    }

    /// Moves the clock to the next event, or to `limit` if that is sooner.
    pub fn advance(&mut self, limit: Instant) {
        self.now = self.next_event().map_or(limit, |next| next.min(limit));
    }

    /// Does what is due now. Stops early after sending a frame.
    pub fn turn(&mut self) -> Option<Sent> {
        self.host.0.borrow_mut().now = self.now;
        for _ in 0..10 {
            self.deliver();
            if self.next_hang_up().is_some_and(|at| at <= self.now) {
                self.hang_up();
            }
            let (opens, reopened) = (self.opens(), self.reopened());
            self.wake_at = self.driver.turn(&mut self.engine, &|| ());
            if self.driver.must_move(&self.engine) {
                self.driver = Driver::new(self.host.clone(), &mut self.engine);
                self.wake_at = Some(self.now);
            }
            if self.reopened() > reopened && self.is_network() {
                self.arriving.clear();
            }
            if self.opens() > opens {
                (self.deaf, self.hangs_up_at) = (false, None);
                self.speed = self.engine.config().defaults.speed;
            }
            let sent = self.host.0.borrow_mut().sent.take();
            if let Some((frame, speed)) = sent {
                return Some(self.carry(frame, speed));
            }
            if self.next_event().is_none_or(|next| self.now < next) {
                return None;
            }
        }
        panic!("the driver would spin")
    }

    /// Gives the link the bytes that are due.
    fn deliver(&mut self) {
        let (mut read, mut last_byte) = (Vec::new(), self.last_byte);
        while let Some((count, _)) = self.next_lump().filter(|(_, due)| *due <= self.now) {
            let restamps = self.puts_last_id && self.framing() == Framing::Mbap;
            for ((end, _), mut bytes) in (0..count).filter_map(|_| self.arriving.pop_first()) {
                if restamps {
                    bytes[..2].copy_from_slice(&self.last_id.to_be_bytes());
                }
                last_byte = last_byte.max(end);
                read.extend(bytes);
            }
        }
        let mut shared = self.host.0.borrow_mut();
        if shared.opened.is_some() && !shared.has_hung_up && !self.deaf && !read.is_empty() {
            self.last_byte = last_byte;
            self.hangs_up_at = self.linger.map(|linger| self.now + linger);
            shared.received.extend(read);
        }
    }

    fn carry(&mut self, frame: Bytes, speed: Option<Speed>) -> Sent {
        self.speed = speed.unwrap_or(self.speed);
        let (id, address, pdu) = match self.framing() {
            Framing::Rtu => rtu::decode(&frame).map(|(address, pdu)| (0, address, pdu.to_vec())),
            Framing::Ascii => ascii::decode(&frame).map(|(address, pdu)| (0, address, pdu)),
            Framing::Mbap => mbap::Frame::decode(&frame)
                .unwrap()
                .map(|f| (f.transaction, f.unit, f.pdu.to_vec())),
        }
        .expect("a damaged frame was sent");
        self.last_id = id;
        let on_wire = if self.framing() == Framing::Mbap { 0 } else { frame.len() };
        let end = self.now + self.speed.wire_time(on_wire);
        let gap = self.now.saturating_duration_since(std::mem::replace(&mut self.last_byte, end));
        Sent {
            at: self.now,
            end,
            gap,
            speed: self.speed,
            frame,
            id,
            address,
            pdu,
            is_heard: self.hangs_up_at.is_none(),
        }
    }
}
