//! Clients that poll, pipeline, write, half close and vanish.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::judge::Judge;
use super::pick;
use crate::bus::ClientId;
use crate::bus::tests::ms;
use crate::bus::tests::slaves::write;
use crate::bus::tests::world::World;
use crate::config::Priority;
use crate::exchange::Outcome;
use crate::protocol::{Framing, request};

struct Client {
    id: ClientId,
    priority: Priority,
    depth: usize,
    /// Of 100 requests.
    writes: u8,
    /// It makes a new connection for each request.
    fickle: bool,
    think: Duration,
    outstanding: usize,
    half_closed: bool,
    acts_at: Option<Instant>,
}

pub struct Clients {
    rng: Rng,
    stormy: bool,
    all: Vec<Client>,
    last_id: ClientId,
    /// Makes every write unlike any other.
    serial: u32,
}

impl Clients {
    pub fn new(mut rng: Rng, world: &World, stormy: bool) -> Self {
        let count = if stormy { 8 } else { rng.u64(1..=12) };
        let all = (0..count).map(|id| Client {
            id,
            priority: if rng.u8(..6) == 0 { Priority::High } else { Priority::Normal },
            depth: pick(&mut rng, &[1, 1, 4, 16]),
            writes: pick(&mut rng, if stormy { &[0, 100] } else { &[0, 10, 50] }),
            fickle: rng.u8(..if stormy { 3 } else { 10 }) == 0,
            think: if stormy { ms(0) } else { ms(pick(&mut rng, &[0, 5, 300])) },
            outstanding: 0,
            half_closed: false,
            acts_at: Some(world.now),
        });
        Self { all: all.collect(), rng, stormy, last_id: count, serial: 0 }
    }

    pub fn next_action(&self) -> Option<Instant> {
        self.all.iter().filter_map(|client| client.acts_at).min()
    }

    pub fn act(&mut self, world: &mut World, judge: &mut Judge<'_>) {
        for index in 0..self.all.len() {
            let client = &mut self.all[index];
            if client.acts_at.take_if(|at| *at <= world.now).is_none() {
                continue;
            }
            let whim = if self.stormy { u8::MAX } else { self.rng.u8(..100) };
            if whim == 0 || client.outstanding == 0 && (client.half_closed || client.fickle) {
                world.engine.close(client.id, world.now);
                judge.closed(client.id);
                self.last_id += 1;
                (client.id, client.outstanding, client.half_closed) = (self.last_id, 0, false);
            }
            let room = if client.fickle { 1 } else { client.depth } - client.outstanding;
            let (id, priority, writes) = (client.id, client.priority, client.writes);
            for _ in 0..if client.half_closed { 0 } else { room } {
                let (unit, pdu) = self.request(writes, world.framing() != Framing::Mbap);
                judge.submitted(world.submit(id, priority, unit, &pdu), id, unit, &pdu, world.now);
                self.all[index].outstanding += 1;
            }
            if whim == 1 {
                world.engine.half_close(id, world.now);
                self.all[index].half_closed = true;
            }
        }
    }

    /// Few units and offsets, so that requests are often equal, neighbours, or confusable.
    fn request(&mut self, writes: u8, broadcasts: bool) -> (u8, Vec<u8>) {
        let rng = &mut self.rng;
        let unit = pick(rng, &[1, 1, 11, 2, 2, 3, 4]);
        if rng.u8(..100) >= writes {
            let (function, count) = pick(rng, &[(3, 1), (3, 2), (3, 2), (4, 2), (1, 19), (3, 20)]);
            return (
                unit,
                request::simple(function, pick(rng, &[0, 1, 2, 3, 4, 5, 30, 33]), count),
            );
        }
        self.serial += 1;
        let serial = self.serial.to_be_bytes();
        match rng.u8(..if self.stormy { 8 } else { 9 + u8::from(broadcasts) }) {
            0..4 => (unit, write((self.serial >> 16) as u16, self.serial as u16)),
            4..8 => (unit, [&request::simple(16, 0, 2)[..], &[4], &serial].concat()),
            8 => (unit, [&[0x41][..], &serial].concat()),
            _ => (0, write((self.serial >> 16) as u16, self.serial as u16)),
        }
    }

    pub fn collect(&mut self, world: &mut World, judge: &mut Judge<'_>) {
        for (job, answer) in std::mem::take(&mut world.engine.answers) {
            judge.answered(&job, &answer, world.now);
            if let Some(client) = self.all.iter_mut().find(|client| client.id == job.client) {
                client.outstanding -= 1;
                // Without a pause, answers that need no line would keep time from passing.
                let floor = if answer.outcome == Outcome::Ok { ms(1) } else { ms(40) };
                let pause = floor + client.think.mul_f32(self.rng.f32());
                client.acts_at.get_or_insert(world.now + pause);
            }
        }
    }
}
