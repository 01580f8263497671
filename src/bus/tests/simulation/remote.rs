//! A device or converter on the network, with connections that drop, stall, lose count and deliver
//! old replies.

use std::time::Instant;

use fastrand::Rng;

use super::wire::Truth;
use super::{FarEnd, pick};
use crate::bus::tests::ms;
use crate::bus::tests::slaves::answer;
use crate::bus::tests::world::{Sent, World};
use crate::protocol::{Framing, exception, rtu};

pub struct Remote {
    rng: Rng,
    /// Of 1000 transactions.
    faults: u32,
    mischief_at: Instant,
    /// Until the connection with this number ends, every reply has the same wrong id.
    stuck_on: u32,
    /// The last reply, and when it begins. A converter keeps it for the next connection.
    last: Option<(Instant, Vec<u8>)>,
}

impl Remote {
    pub fn new(mut rng: Rng, world: &mut World) -> Self {
        world.linger = pick(&mut rng, &[None, None, None, None, Some(ms(20)), Some(ms(300))]);
        world.idle_timeout = pick(&mut rng, &[None, None, Some(ms(900))]);
        Self {
            faults: pick(&mut rng, &[20, 100, 400]),
            mischief_at: world.now,
            stuck_on: 0,
            last: None,
            rng,
        }
    }

    /// TCP keeps the order of bytes.
    fn send(&mut self, world: &mut World, at: Instant, packet: &[u8]) -> Instant {
        let last = world.arriving.last_key_value().map_or(at, |((last, _), _)| *last);
        world.emit(at.max(last), packet, 300)
    }
}

impl FarEnd for Remote {
    fn next_action(&self) -> Option<Instant> {
        Some(self.mischief_at)
    }

    fn misbehave(&mut self, world: &mut World) {
        if self.mischief_at > world.now {
            return;
        }
        self.mischief_at = world.now + ms(self.rng.u64(1..2000));
        match self.rng.u8(..10) {
            _ if !world.is_plugged() => world.plug(true),
            0 => {
                world.arriving.clear();
                world.plug(false);
            }
            1 => world.deaf |= world.config.buses[0].defaults.offline_after > 0,
            6 if self.rng.u8(..4) == 0 && world.config.buses[0].defaults.offline_after > 0 => {
                self.stuck_on = world.opens()
            }
            2..=5 => {
                world.hang_up();
                if let Some((at, old)) = self.last.take().filter(|(at, _)| *at > world.now) {
                    self.send(world, at.max(world.now + ms(21)), &old);
                }
            }
            // A heartbeat, which on `tcp://` loses the framing. It never cuts into a reply.
            _ if world.arriving.is_empty() => {
                let size = self.rng.usize(1..=40);
                _ = self.send(
                    world,
                    world.now,
                    &b"a heartbeat of forty bytes, as some send"[..size],
                )
            }
            _ => {}
        }
    }

    fn carry(&mut self, world: &mut World, sent: &Sent) -> Option<Truth> {
        let fault = if self.rng.u32(..1000) < self.faults { self.rng.u8(1..=6) } else { 0 };
        let is_tcp = world.framing() == Framing::Mbap;
        // A device that still has a reply to send is busy.
        let is_busy = !world.arriving.is_empty() || !sent.is_heard;
        if world.config.buses[0].echo {
            self.send(world, sent.at, &sent.frame);
        }
        if fault == 1 || is_busy || sent.address == 0 {
            return None;
        }
        let state = self.rng.u32(..);
        let exception = (fault == 2).then(|| pick(&mut self.rng, &[2, 3, 4]));
        let reply = exception.map_or_else(
            || answer(state, &sent.pdu),
            |code| exception::reply(&sent.pdu, code).to_vec(),
        );
        let id = if self.stuck_on == world.opens() { 0 } else { sent.id };
        let mut frame = world.reframe(id, rtu::encode(sent.address, &reply));
        // The length is the request's. No rule can serve a vendor function like that.
        if fault == 6 && is_tcp && sent.pdu[0] != 0x41 {
            frame[5] = sent.frame[5];
        }
        let profile = world.config.buses[0].defaults.clone();
        // Where ids tell replies apart, one may come at any time.
        let latest = if is_tcp { profile.timeout * 5 } else { profile.late_window() - ms(50) };
        let start = sent.end
            + if fault == 3 { profile.timeout + latest.mul_f32(self.rng.f32()) } else { ms(5) };
        self.last = Some((start, frame.clone()));
        let size = self.rng.usize(1..frame.len());
        let rest = if matches!(fault, 4 | 5) { frame.split_off(size) } else { Vec::new() };
        if fault == 6 && !is_tcp {
            frame[size] ^= 4;
        }
        let end = self.send(world, start, &frame);
        if fault == 4 {
            let pause = ms(self.rng.u64(..200));
            self.send(world, end + pause, &rest);
        } else if fault == 5 && is_tcp {
            // A stream cannot skip bytes, but it can stall for good.
            self.send(world, end + ms(3_600_000), &rest);
        }
        Some(Truth { state, exception, complete: start, delay: None })
    }
}
