//! The slaves, and all that can go wrong between them and the port.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::timing::{Delay, Timing};
use super::{FarEnd, pick};
use crate::bus::tests::ms;
use crate::bus::tests::slaves::answer;
use crate::bus::tests::world::{Sent, World};
use crate::protocol::{exception, rtu};

/// What a slave really answered to one transaction.
pub struct Truth {
    /// Its values are derived from this, which is new each time.
    pub state: u32,
    pub exception: Option<u8>,
    /// The reply cannot be known before then.
    pub complete: Instant,
    pub delay: Option<Delay>,
}

pub struct Wire {
    rng: Rng,
    /// Of 1000 transactions.
    faults: u32,
    /// Of 1000 requests, so many more are lost.
    loss: u32,
    /// By address, from 1.
    slaves: [Timing; 4],
    /// Slave 4 dies and revives.
    dead: bool,
    /// When the line is driven by others than the gateway.
    driven: Vec<(Instant, Instant)>,
    mischief_at: Option<Instant>,
}

impl Wire {
    pub fn new(mut rng: Rng, world: &World, faulty: bool) -> Self {
        let faults = if faulty { pick(&mut rng, &[2, 20, 100, 400]) } else { 0 };
        Self {
            faults,
            loss: if faulty { pick(&mut rng, &[0, 10, 50]) } else { 0 },
            slaves: std::array::from_fn(|_| Timing::draw(&mut rng, faulty, world.now)),
            dead: false,
            driven: Vec::new(),
            mischief_at: faulty.then_some(world.now),
            rng,
        }
    }

    fn noise(&mut self, most: usize) -> Vec<u8> {
        (0..self.rng.usize(1..=most)).map(|_| self.rng.u8(1..)).collect()
    }

    /// Where two stations send at once, the port gets rubbish.
    fn drive(&mut self, world: &mut World, start: Instant, bytes: &[u8], piece: usize) -> Instant {
        let end = world.emit(start, bytes, piece);
        self.collide(world, start, end);
        self.driven.push((start, end));
        end
    }

    fn collide(&mut self, world: &mut World, start: Instant, end: Instant) -> bool {
        self.driven.retain(|(_, until)| *until > world.now);
        let overlaps = self.driven.iter().map(|(from, until)| (start.max(*from), end.min(*until)));
        let mut collided = false;
        for (from, until) in overlaps.filter(|(from, until)| from < until) {
            collided = true;
            for (_, bytes) in world.arriving.range_mut((from, u64::MAX)..=(until, u64::MAX)) {
                self.rng.fill(bytes);
            }
        }
        collided
    }

    fn damage(&mut self, frame: &mut [u8]) {
        frame[self.rng.usize(..frame.len())] ^= 1 << self.rng.u8(..8);
    }
}

impl FarEnd for Wire {
    fn next_action(&self) -> Option<Instant> {
        self.mischief_at
    }

    fn misbehave(&mut self, world: &mut World) {
        if self.mischief_at.is_none_or(|at| at > world.now) {
            return;
        }
        self.mischief_at = Some(world.now + ms(self.rng.u64(1..4000)));
        let piece = self.rng.usize(1..8);
        let stray = match self.rng.u8(..12) {
            _ if !world.is_plugged() => return world.plug(true),
            0 => {
                self.mischief_at = Some(world.now + ms(self.rng.u64(1..600)));
                return world.plug(false);
            }
            1..=3 => return self.dead = !self.dead,
            8 => return world.deaf = self.rng.u8(..4) == 0 || world.deaf,
            4 => vec![0x55; self.rng.usize(..1500)],
            5..=7 => rtu::encode(77, &answer(0, &[3, 0, 0, 0, 2])),
            _ => self.noise(12),
        };
        self.drive(world, world.now, &stray, piece);
    }

    fn carry(&mut self, world: &mut World, sent: &Sent) -> Option<Truth> {
        let (address, pdu) = (sent.address, &sent.pdu[..]);
        let fault = if self.rng.u32(..1000) < self.faults { self.rng.u8(1..=12) } else { 0 };
        let piece = self.rng.usize(1..=8);
        if world.config.buses[0].echo {
            let mut echo = sent.frame.to_vec();
            if fault == 1 {
                self.damage(&mut echo);
            }
            world.echo(sent, &echo, piece);
        }
        let unheard = self.collide(world, sent.at, sent.end)
            || fault == 2
            || self.rng.u32(..1000) < self.loss;
        if unheard || address == 0 || address == 4 && self.dead {
            return None;
        }

        let state = self.rng.u32(..);
        // Slave 3 accepts only the counts that clients ask for, so it refuses most merged reads.
        let fussy = address == 3 && pdu[0] <= 4 && ![1, 2, 19, 20].contains(&pdu[4]);
        let exception = (fussy || fault == 3).then(|| pick(&mut self.rng, &[2, 3, 4]));
        let reply = exception
            .map_or_else(|| answer(state, pdu), |code| exception::reply(pdu, code).to_vec());
        let mut frame = rtu::encode(address, &reply);

        let profile = world.config.buses[0].defaults.clone();
        // The manual's limits, less the time that the reply takes to reach us.
        let (timeout, window) = (profile.timeout, profile.late_window());
        let most = if profile.retries > 0 { timeout * 10 } else { timeout + window } - ms(25);
        let (heard, stalls) = (sent.end + sent.speed.t35(), matches!(fault, 4 | 5));
        let slave = &mut self.slaves[usize::from(address) - 1];
        let delay = slave.hear(&mut self.rng, heard, stalls, (timeout, most))?;
        let mut start = delay.start;
        let mut before = match fault {
            6 => self.noise(6),
            7 => vec![0, 0xFF],
            8 => rtu::encode(77, &reply),
            9 if pdu[0] != 0x41 => rtu::encode(address, &answer(!state, &[pdu[0], 0x7F, 0, 0, 27])),
            _ => Vec::new(),
        };
        match fault {
            5 | 10 => self.damage(&mut frame),
            11 => frame.truncate(self.rng.usize(1..frame.len())),
            _ => {}
        }
        if !before.is_empty() && self.rng.bool() {
            let early = std::mem::take(&mut before);
            start = start.max(self.drive(world, sent.end + sent.speed.t35(), &early, piece))
                + ms(self.rng.u64(..40));
        }
        let complete =
            start + world.wire_time(before.len() + frame.len()) - Duration::from_micros(1);
        // After a reply of unknown length, zeros cannot be told from a CRC that ends in zero.
        let padding = vec![0; if fault == 12 && pdu[0] != 0x41 { 3 } else { 0 }];
        let end = self.drive(world, start, &[before, frame, padding].concat(), piece);
        self.slaves[usize::from(address) - 1].busy_until = end + sent.speed.t35();
        Some(Truth { state, exception, complete, delay: Some(delay) })
    }
}
