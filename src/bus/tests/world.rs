//! Stands in for the driver: a virtual clock, and bytes that arrive when they are due.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::bus::engine::{Action, Engine};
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
}

pub const TCP: &str = "tcp://device:502";
pub const CONVERTER: &str = "rtu-over-tcp://converter:4196";

pub struct World {
    pub engine: Engine<u32>,
    pub config: Config,
    pub now: Instant,
    /// The pieces on their way to the receiver, by when they end on the wire, and in order.
    pub arriving: BTreeMap<(Instant, u64), Vec<u8>>,
    pub receiver: Receiver,
    /// The characters of idle that slaves leave after each byte.
    pub spacing: f32,
    /// The receiver hands nothing over until the port is opened again.
    pub deaf: bool,
    /// A `tcp://` converter puts the id of the last request on whatever reply comes.
    pub puts_last_id: bool,
    last_id: u16,
    /// The clients' own deadline.
    pub patience: Option<Duration>,
    pub plugged: bool,
    /// A rate that the port cannot do.
    pub impossible_baud: u32,
    pub reopened: u32,
    /// When the connection that is being made will be open.
    connects_at: Option<Instant>,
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
        let (config, now) = (crate::config::parse_bytes(text.as_bytes()).unwrap(), Instant::now());
        let mut world = Self {
            engine: Engine::new(config.buses[0].clone(), now),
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
            connects_at: None,
            epoch: now,
            plugged: false,
            impossible_baud: 0,
            reopened: 0,
            last_byte: now,
            wake_at: None,
            counter: 0,
            tickets: 0,
        };
        world.plug(true);
        world
    }

    pub fn plug(&mut self, plugged: bool) {
        (self.plugged, self.connects_at) = (plugged, None);
        if plugged {
            self.deaf = false;
            self.speed = self.engine.config().defaults.speed;
            self.engine.link_opened(self.now);
        } else {
            self.engine.link_lost(self.now);
        }
    }

    /// The connection ends, with all that was on its way, and another is made.
    pub fn reconnect(&mut self) {
        (self.plugged, self.connects_at) = (false, Some(self.now + Duration::from_millis(20)));
        self.arriving.clear();
        self.engine.link_opening(self.now);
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
        self.engine.config().link.is_network()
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
            .chain(self.connects_at)
            .chain(self.next_lump().map(|(_, due)| due))
            .min()
    }

    /// Does what is due now, as the driver would. Stops early after sending a frame.
    pub fn turn(&mut self) -> Option<Sent> {
        if self.connects_at.is_some_and(|at| at <= self.now) {
            self.plug(true);
        }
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
        if self.plugged && !self.deaf && !read.is_empty() {
            self.last_byte = last_byte;
            self.engine.receive(&read, self.now);
        }
        loop {
            match self.engine.poll(self.now) {
                Action::Transmit(_, speed) if speed.baud == self.impossible_baud => {
                    self.engine.not_sent(self.now)
                }
                Action::Transmit(frame, speed) => {
                    self.speed = speed;
                    assert!(self.plugged, "sent without a port");
                    let (id, address, pdu) = match self.framing() {
                        Framing::Rtu => {
                            rtu::decode(&frame).map(|(address, pdu)| (0, address, pdu.to_vec()))
                        }
                        Framing::Ascii => {
                            ascii::decode(&frame).map(|(address, pdu)| (0, address, pdu))
                        }
                        Framing::Mbap => mbap::Frame::decode(&frame)
                            .unwrap()
                            .map(|f| (f.transaction, f.unit, f.pdu.to_vec())),
                    }
                    .expect("a damaged frame was sent");
                    self.last_id = id;
                    let on_wire = if self.framing() == Framing::Mbap { 0 } else { frame.len() };
                    let end = self.now + self.speed.wire_time(on_wire);
                    let gap = self
                        .now
                        .saturating_duration_since(std::mem::replace(&mut self.last_byte, end));
                    self.engine.sent_until(end);
                    self.wake_at = Some(self.now);
                    return Some(Sent { at: self.now, end, gap, speed, frame, id, address, pdu });
                }
                Action::Reopen => {
                    self.reopened += 1;
                    if self.is_network() { self.reconnect() } else { self.plug(true) }
                }
                Action::Wait(until) => {
                    assert!(until.is_none_or(|until| until > self.now), "the driver would spin");
                    self.wake_at = until;
                    return None;
                }
            }
        }
    }
}
