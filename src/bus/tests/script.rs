//! A [`World`] with scripted slaves, for tests of one case each.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::ms;
use super::slaves::{answer, good};
use super::world::{Sent, World};
use crate::bus::{Answer, ClientId, Job};
use crate::config::Priority;
use crate::exchange::{BusEvent, Outcome, Quirk};

/// As many bytes as a CH340 hands over at once.
pub const LONG_RUN_LUMP: usize = 32;

/// Bytes, each after so many milliseconds of silence. The first silence follows t3.5.
pub type Bursts = Vec<(u64, Vec<u8>)>;
type Slaves = Box<dyn FnMut(u8, &[u8]) -> Bursts>;

pub fn healthy(address: u8, pdu: &[u8]) -> Bursts {
    if address == 0 { Vec::new() } else { vec![(0, good(address, pdu))] }
}

pub fn only_the_first(address: u8, pdu: &[u8]) -> Bursts {
    if address == 1 { healthy(address, pdu) } else { Vec::new() }
}

#[derive(Clone, Debug)]
pub struct Done {
    pub answer: Answer,
    pub took: Duration,
    pub job: Rc<Job<u32>>,
}

/// A client that keeps `depth` requests outstanding, and rests at least a while after a failure.
pub struct Poller {
    pub client: ClientId,
    pub priority: Priority,
    pub unit: u8,
    pub depth: usize,
    pub request: fn(u32) -> Vec<u8>,
    pub rest: Duration,
    pub served: u32,
    pub line_time: Duration,
    pub longest_wait: Duration,
}

pub fn poller(client: ClientId, unit: u8, depth: usize, request: fn(u32) -> Vec<u8>) -> Poller {
    let (rest, line_time, longest_wait) = Default::default();
    Poller {
        client,
        priority: Priority::Normal,
        unit,
        depth,
        request,
        rest,
        served: 0,
        line_time,
        longest_wait,
    }
}

pub struct Script {
    pub world: World,
    pub slaves: Slaves,
    /// How many bytes arrive together.
    pub lump: usize,
    /// What the port hears of each frame that it sends.
    pub echo: fn(&[u8]) -> Vec<u8>,
    /// The time, for slaves that go by it.
    pub clock: Rc<Cell<Instant>>,
    /// The frame that they are asked to answer, for slaves that look at more than its address and PDU.
    pub hearing: Rc<RefCell<Option<Sent>>>,
    /// On `tcp://`, their intact RTU frames are sent as Modbus TCP, with the request's id.
    pub reframes: bool,
    pub sent: Vec<Sent>,
    pub done: BTreeMap<u32, Done>,
}

impl Script {
    pub fn new(keys: &str, slaves: impl FnMut(u8, &[u8]) -> Bursts + 'static) -> Self {
        Self::on("/dev/null", keys, slaves)
    }

    pub fn on(device: &str, keys: &str, slaves: impl FnMut(u8, &[u8]) -> Bursts + 'static) -> Self {
        let mut script = Self::of(World::on(device, keys), Box::new(slaves));
        script.pass(ms(1000));
        script
    }

    pub fn of(world: World, slaves: Slaves) -> Self {
        Self {
            clock: Rc::new(Cell::new(world.now)),
            world,
            slaves,
            lump: 1,
            echo: |_| Vec::new(),
            hearing: Rc::default(),
            reframes: true,
            sent: Vec::new(),
            done: BTreeMap::new(),
        }
    }

    /// Each lump costs a turn of the engine. This is for long runs that are not about framing.
    pub fn in_lumps(self) -> Self {
        Self { lump: LONG_RUN_LUMP, ..self }
    }

    pub fn submit(&mut self, client: ClientId, unit: u8, request: &[u8]) -> u32 {
        self.world.submit(client, Priority::Normal, unit, request)
    }

    /// Does all that is due now.
    pub fn settle(&mut self) {
        while let Some(sent) = self.world.turn() {
            if !sent.is_heard {
                continue;
            }
            self.clock.set(sent.at);
            self.hearing.replace(Some(sent.clone()));
            self.world.echo(&sent, &(self.echo)(&sent.frame), self.lump);
            let mut start = sent.end + sent.speed.t35();
            for (silence, bytes) in (self.slaves)(sent.address, &sent.pdu) {
                let bytes = if self.reframes { self.world.reframe(sent.id, bytes) } else { bytes };
                start = self.world.emit(start + ms(silence), &bytes, self.lump);
            }
            self.sent.push(sent);
        }
        for (job, answer) in self.world.engine.answers.drain(..) {
            let done = Done { answer, took: self.world.now - job.received, job: job.into() };
            assert!(self.done.insert(done.job.ticket, done).is_none(), "answered twice");
        }
    }

    pub fn advance(&mut self, limit: Instant) {
        self.world.advance(limit);
        self.settle();
    }

    pub fn pass(&mut self, time: Duration) {
        let end = self.world.now + time;
        self.settle();
        while self.world.now < end {
            self.advance(end);
        }
    }

    pub fn wait(&mut self, ticket: u32) -> Done {
        let limit = self.world.now + ms(600_000);
        self.settle();
        while !self.done.contains_key(&ticket) {
            assert!(self.world.now < limit, "never answered");
            self.advance(limit);
        }
        self.done[&ticket].clone()
    }

    pub fn ask(&mut self, unit: u8, request: &[u8]) -> Done {
        let ticket = self.submit(0, unit, request);
        self.wait(ticket)
    }

    /// Demands the healthy slave's reply, and returns the time that it took.
    #[track_caller]
    pub fn expect(&mut self, unit: u8, request: &[u8]) -> Duration {
        let done = self.ask(unit, request);
        assert_eq!(
            done.answer.reply.as_deref(),
            Some(&answer(unit.into(), request)[..]),
            "{done:?}"
        );
        done.took
    }

    #[track_caller]
    pub fn expect_failure(
        &mut self,
        unit: u8,
        request: &[u8],
        outcome: Outcome,
        code: u8,
    ) -> Duration {
        let Done { answer, took, .. } = self.ask(unit, request);
        assert_eq!(
            (answer.outcome, answer.reply.as_deref()),
            (outcome, Some(&[request[0] | 0x80, code][..]))
        );
        took
    }

    /// The kinds of the faults so far.
    pub fn faults(&self) -> Vec<&'static str> {
        let kinds = self.world.engine.events.iter().filter_map(|event| match event {
            BusEvent::Fault { kind, .. } => Some(kind.label()),
            BusEvent::Late { .. } => Some("late"),
            _ => None,
        });
        kinds.collect()
    }

    /// Of the last late reply.
    pub fn last_delay(&self) -> Option<Duration> {
        self.world.engine.events.iter().rev().find_map(|event| match event {
            BusEvent::Late { by, timeout, .. } => Some(*by + *timeout),
            _ => None,
        })
    }

    pub fn quirks(&self) -> Vec<Quirk> {
        let events = self.world.engine.events.iter();
        events
            .filter_map(
                |event| if let BusEvent::Quirk { quirk, .. } = event { Some(*quirk) } else { None },
            )
            .collect()
    }

    /// The requests that have been on the line since the last call.
    pub fn asked(&mut self) -> Vec<Vec<u8>> {
        self.sent.drain(..).map(|sent| sent.pdu).collect()
    }

    /// Puts new settings in force, as a reload does.
    pub fn reload(&mut self, device: &str, keys: &str) {
        self.world.config = World::on(device, keys).config;
        self.world.engine.reconfigure(self.world.config.buses[0].clone(), self.world.now);
    }

    /// Runs the pollers, whose replies must all be right or failures.
    pub fn poll(&mut self, pollers: &mut [Poller], time: Duration) {
        let end = self.world.now + time;
        let mut outstanding: Vec<Vec<(u32, Vec<u8>)>> = vec![Vec::new(); pollers.len()];
        let (mut rest_until, mut number) = (vec![self.world.now; pollers.len()], 0);
        self.settle();
        while self.world.now < end {
            let submitted = number;
            for (index, poller) in pollers.iter_mut().enumerate() {
                outstanding[index].retain(|(ticket, request)| {
                    let Some(done) = self.done.remove(ticket) else { return true };
                    poller.line_time += done.answer.line_time;
                    poller.longest_wait = poller.longest_wait.max(done.took);
                    if done.answer.outcome == Outcome::Ok {
                        assert_eq!(done.answer.reply.unwrap(), answer(poller.unit.into(), request));
                        poller.served += 1;
                        rest_until[index] = self.world.now + poller.rest;
                    } else {
                        rest_until[index] = self.world.now + poller.rest.max(ms(20));
                    }
                    false
                });
                while outstanding[index].len() < poller.depth && rest_until[index] <= self.world.now
                {
                    number += 1;
                    let request = (poller.request)(number);
                    outstanding[index].push((
                        self.world.submit(poller.client, poller.priority, poller.unit, &request),
                        request,
                    ));
                }
            }
            if number > submitted {
                self.settle();
            }
            // An answer that took no time is collected a little later, so that the clock moves.
            let is_answered =
                outstanding.iter().flatten().any(|(ticket, _)| self.done.contains_key(ticket));
            let rests = rest_until.iter().copied().filter(|until| *until > self.world.now);
            let collect_at = is_answered.then(|| self.world.now + ms(5));
            self.advance(rests.chain(collect_at).fold(end, Instant::min));
        }
    }
}
