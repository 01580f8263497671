//! Stands in for the driver: a virtual clock, and bytes that arrive when they are due.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::bus::engine::{Action, Engine};
use crate::bus::{ClientId, Job};
use crate::config::{Config, Priority};
use crate::protocol::timing::Speed;

/// A frame that the engine sent.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Instant,
    pub end: Instant,
    /// Since the last byte sent or delivered.
    pub gap: Duration,
    pub speed: Speed,
    pub frame: Bytes,
}

pub struct World {
    pub engine: Engine<u32>,
    pub config: Config,
    pub now: Instant,
    /// By when they reach the port, and in order.
    pub arriving: BTreeMap<(Instant, u64), Vec<u8>>,
    pub plugged: bool,
    /// A rate that the port cannot do.
    pub impossible_baud: u32,
    pub reopened: u32,
    speed: Speed,
    last_byte: Instant,
    wake_at: Option<Instant>,
    counter: u64,
    tickets: u32,
}

impl World {
    pub fn new(keys: &str) -> Self {
        let (config, now) = (crate::testing::config(keys), Instant::now());
        let mut world = Self {
            engine: Engine::new(config.buses[0].clone(), now),
            speed: config.buses[0].defaults.speed,
            config,
            now,
            arriving: BTreeMap::new(),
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
        self.plugged = plugged;
        if plugged {
            self.speed = self.engine.config().defaults.speed;
            self.engine.port_opened(self.now);
        } else {
            self.engine.port_lost(self.now);
        }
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
            not_after: None,
        };
        self.engine.submit(job, self.now);
        ticket
    }

    /// Puts `bytes` on the wire from `start`. They arrive `piece` at a time. Returns their end.
    pub fn emit(&mut self, start: Instant, bytes: &[u8], piece: usize) -> Instant {
        let mut count = 0;
        for piece in bytes.chunks(piece) {
            count += piece.len();
            self.counter += 1;
            self.arriving
                .insert((start + self.speed.wire_time(count), self.counter), piece.to_vec());
        }
        start + self.speed.wire_time(count)
    }

    /// When something will happen by itself.
    pub fn next_event(&self) -> Option<Instant> {
        self.wake_at.into_iter().chain(self.arriving.keys().next().map(|key| key.0)).min()
    }

    /// Does what is due now, as the driver would. Stops early after sending a frame.
    pub fn turn(&mut self) -> Option<Sent> {
        while let Some(due) = self.arriving.first_entry().filter(|entry| entry.key().0 <= self.now)
        {
            let ((at, _), bytes) = due.remove_entry();
            if self.plugged {
                self.last_byte = self.last_byte.max(at);
                self.engine.receive(&bytes, self.now);
            }
        }
        loop {
            match self.engine.poll(self.now) {
                Action::Transmit(frame) => {
                    assert!(self.plugged, "sent without a port");
                    let end = self.now + self.speed.wire_time(frame.len());
                    let gap = self
                        .now
                        .saturating_duration_since(std::mem::replace(&mut self.last_byte, end));
                    self.wake_at = Some(self.now);
                    return Some(Sent { at: self.now, end, gap, speed: self.speed, frame });
                }
                Action::Switch(speed) if speed.baud == self.impossible_baud => {
                    self.engine.speed_refused(self.speed)
                }
                Action::Switch(speed) => self.speed = speed,
                Action::Reopen => {
                    self.reopened += 1;
                    self.plug(true);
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
