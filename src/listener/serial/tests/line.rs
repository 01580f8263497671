//! A wire, a receiver and a bus around a responder.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::exchange::Rejection;
use crate::listener::serial::responder::{Instruction, Notice, Responder};
use crate::protocol::timing::Speed;
use crate::protocol::{request, rtu};
use crate::sim::line::receiver::Receiver;

/// What a slave replies. Each read gets values of its own.
pub fn answer(pdu: &[u8]) -> Vec<u8> {
    match *pdu {
        [3, high, low, _, count] => {
            [&[3, 2 * count][..], &[high, low].repeat(count.into())].concat()
        }
        [16, ..] => pdu[..5].to_vec(),
        [6, ..] => pdu.to_vec(),
        _ => vec![request::function(pdu), 0x99, 0x98],
    }
}

pub struct Line {
    pub responder: Responder,
    receiver: Receiver,
    pub speed: Speed,
    /// Between the bytes of others.
    pub spacing: Duration,
    /// From a request to its answer.
    pub delay: Duration,
    pub echoes: bool,
    /// Of the next echoes. Those after them are on time.
    pub lateness: VecDeque<Duration>,
    /// So many bytes at the end of what is said are noise, which a FIFO can hide from us.
    pub strays: usize,
    /// The adapter hands nothing over until the port is reopened.
    pub is_deaf: bool,
    pub reopened: Vec<Instant>,
    epoch: Instant,
    pub now: Instant,
    /// When the last byte of others has ended.
    quiet_since: Instant,
    /// The bytes that are not yet handed over, each with its end on the wire.
    wire: VecDeque<(Instant, u8)>,
    answers: VecDeque<(Instant, u16, Vec<u8>)>,
    pub asked: Vec<(u8, Vec<u8>)>,
    pub sent: Vec<(Instant, Vec<u8>)>,
    pub withdrawals: usize,
    pub dropped: Vec<Rejection>,
}

impl Line {
    /// `keys` are added to a listener for addresses 0 to 3.
    pub fn new(keys: &str, receiver: Receiver) -> Self {
        let table = "[listener.plc]\nprotocol = \"rtu\"\ndevice = \"/plc\"\nunits = \"0-3\"";
        let config = crate::testing::config(&format!("{table}\n{keys}")).listeners.remove(0);
        let (config, now) = (config.serial.unwrap(), Instant::now());
        Self {
            speed: config.port.speed,
            responder: Responder::new(config, 0, now),
            receiver,
            spacing: Duration::ZERO,
            delay: Duration::ZERO,
            echoes: false,
            lateness: VecDeque::new(),
            strays: 0,
            is_deaf: false,
            reopened: Vec::new(),
            epoch: now,
            now,
            quiet_since: now,
            wire: VecDeque::new(),
            answers: VecDeque::new(),
            asked: Vec::new(),
            sent: Vec::new(),
            withdrawals: 0,
            dropped: Vec::new(),
        }
    }

    /// The master or another slave sends `bytes`. Returns at their end.
    pub fn say(&mut self, bytes: &[u8]) {
        let end = self.put(bytes, self.now, self.spacing);
        self.quiet_since = end - self.speed.wire_time(1) * self.strays as u32;
        self.pass(end - self.now);
    }

    fn put(&mut self, bytes: &[u8], start: Instant, spacing: Duration) -> Instant {
        let step = self.speed.wire_time(1) + spacing;
        let ends = (1..).map(|count| start + step * count - spacing);
        self.wire.extend(ends.zip(bytes.iter().copied()));
        start + step * bytes.len() as u32 - spacing
    }

    pub fn gap(&mut self) {
        self.pass(self.speed.t35());
    }

    #[track_caller]
    pub fn expect(&mut self, address: u8, pdu: &[u8]) {
        self.expect_after(&rtu::encode(address, pdu), address, pdu);
    }

    /// Says `bytes`, demands the one reply to `pdu`, and returns t3.5 after its end.
    #[track_caller]
    pub fn expect_after(&mut self, bytes: &[u8], address: u8, pdu: &[u8]) {
        let before = self.sent.len();
        self.say(bytes);
        let limit = self.now + Duration::from_secs(2);
        while self.sent.len() == before && self.step(limit) {}
        let reply = rtu::encode(address, &answer(pdu));
        let sent: Vec<_> = self.sent[before..].iter().map(|(_, frame)| frame).collect();
        assert_eq!(sent, [&reply], "after {bytes:02X?}");
        self.pass(self.speed.wire_time(reply.len()));
        self.gap();
    }

    pub fn pass(&mut self, time: Duration) {
        let until = self.now + time;
        while self.step(until) {}
    }

    /// Does what is due now, or else moves on to the next event. Says whether there was one.
    fn step(&mut self, until: Instant) -> bool {
        let ends = self.wire.iter().map(|(end, _)| *end);
        let lump = self.receiver.next_lump(ends, self.speed.baud, self.epoch);
        if let Some((count, _)) = lump.filter(|(_, due)| *due <= self.now) {
            let bytes: Vec<u8> = self.wire.drain(..count).map(|(_, byte)| byte).collect();
            if !self.is_deaf {
                self.responder.receive(&bytes, self.now);
            }
            return true;
        }
        while let Some((_, number, reply)) = self.answers.pop_front_if(|next| next.0 <= self.now) {
            self.responder.answer(number, Some(reply.into()));
        }
        let action = self.responder.poll(self.now);
        self.take_notices();
        match action {
            Instruction::Transmit(frame) => self.transmit(frame),
            Instruction::Reopen => {
                self.is_deaf = false;
                self.reopened.push(self.now);
                self.wire.retain(|(end, _)| *end > self.now);
            }
            Instruction::Wait(due) => {
                assert!(due > self.now, "it would spin");
                let times =
                    [Some(due), lump.map(|lump| lump.1), self.answers.front().map(|next| next.0)];
                let next = times.into_iter().flatten().min().filter(|next| *next <= until);
                self.now = next.unwrap_or(until);
                return next.is_some();
            }
        }
        true
    }

    fn transmit(&mut self, frame: Vec<u8>) {
        assert!(self.now >= self.quiet_since + self.speed.t35(), "it talked out of turn");
        if self.echoes {
            let start = self.now + self.lateness.pop_front().unwrap_or_default();
            self.put(&frame, start, Duration::ZERO);
        }
        self.responder.sent(self.now + self.speed.wire_time(frame.len()));
        self.sent.push((self.now, frame));
    }

    fn take_notices(&mut self) {
        for notice in std::mem::take(&mut self.responder.notices) {
            match notice {
                Notice::Request { number, address, pdu, start_by } => {
                    assert!(start_by > self.now);
                    self.answers.push_back((self.now + self.delay, number, answer(&pdu)));
                    self.asked.push((address, pdu.to_vec()));
                }
                Notice::Broadcast(pdu) => self.asked.push((0, pdu.to_vec())),
                Notice::Withdrawal => self.withdrawals += 1,
                Notice::Dropped(why) => self.dropped.push(why),
            }
        }
    }
}
