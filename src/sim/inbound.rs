//! The bytes on their way to the gateway, and when its receiver hands them over.

use std::time::{Duration, Instant};

use super::receiver::Receiver;
use super::wire_time;

/// With no receiver, bytes are handed over about this often.
const PIECE: Duration = Duration::from_micros(500);
/// Lateness inside a reply that a gateway may take for its end.
pub const STALL: Duration = Duration::from_millis(10);
/// A bound on memory.
const MAX_SENDING: usize = 4096;

/// One burst of a slave, or the echo of a request.
pub struct Sending {
    pub start: Instant,
    pub baud: u32,
    /// The silence between two bytes.
    pub spacing: Duration,
    pub bytes: Vec<u8>,
    pub delivered: usize,
    pub is_echo: bool,
}

impl Sending {
    /// When the first `count` bytes have ended on the wire.
    fn end_of(&self, count: usize) -> Instant {
        self.start + wire_time(self.baud, count) + self.spacing * count.saturating_sub(1) as u32
    }

    pub fn end(&self) -> Instant {
        self.end_of(self.bytes.len())
    }

    /// With no receiver: how many bytes are handed over next, and when.
    fn next_piece(&self) -> (usize, Instant) {
        let fitting = PIECE.div_duration_f64(wire_time(self.baud, 1) + self.spacing) as usize;
        let count = fitting.max(1).min(self.bytes.len() - self.delivered);
        (count, self.end_of(self.delivered + count))
    }
}

pub struct Inbound {
    receiver: Option<Receiver>,
    /// When the receiver's timer began.
    epoch: Instant,
    sending: Vec<Sending>,
    /// When the last of the slaves' bytes that were handed over ended.
    last_end: Instant,
}

impl Inbound {
    pub fn new(receiver: Option<Receiver>, now: Instant) -> Self {
        Self { receiver, epoch: now, sending: Vec::new(), last_end: now }
    }

    pub fn push(&mut self, sending: Sending) {
        if !sending.bytes.is_empty() && self.sending.len() < MAX_SENDING {
            self.sending.push(sending);
        }
    }

    /// When the next lump is to be handed over.
    pub fn due(&self) -> Option<Instant> {
        self.next_lump().map(|(_, due)| due)
    }

    /// Takes the next lump.
    pub fn take(&mut self, now: Instant) -> Vec<u8> {
        let mut bytes = Vec::new();
        for index in self.next_lump().map(|(sources, _)| sources).unwrap_or_default() {
            let sending = &mut self.sending[index];
            bytes.push(sending.bytes[sending.delivered]);
            sending.delivered += 1;
            if !sending.is_echo {
                // A receiver's delay is idle time on the wire.
                let end = self.receiver.map_or(now, |_| sending.end_of(sending.delivered));
                self.last_end = self.last_end.max(end);
            }
        }
        self.sending.retain(|sending| sending.delivered < sending.bytes.len());
        bytes
    }

    /// If the line's thread stalled inside a reply, the gateway saw it cut off, and may ask again.
    /// That is no collision, and the rest of the reply is lost.
    pub fn drop_stalled(&mut self, now: Instant) {
        let lump_due = self.receiver.and_then(|_| self.due());
        self.sending.retain(|sending| {
            sending.delivered == 0 || now < lump_due.unwrap_or(sending.next_piece().1) + STALL
        });
    }

    /// Since when the slaves have been silent. `None`: one is sending.
    pub fn quiet_since(&self, now: Instant) -> Option<Instant> {
        let mut bursts = self.sending.iter().filter(|sending| !sending.is_echo);
        if self.receiver.is_none() {
            return bursts.all(|sending| sending.delivered == 0).then_some(self.last_end);
        }
        // The wire carries what the receiver has not handed over yet.
        bursts.filter(|sending| sending.start <= now).try_fold(self.last_end, |last, sending| {
            (sending.end() <= now).then(|| last.max(sending.end()))
        })
    }

    /// For each byte of the next lump, the index of its burst; and when the lump is due.
    fn next_lump(&self) -> Option<(Vec<usize>, Instant)> {
        let Some(receiver) = self.receiver else {
            let pieces = self.sending.iter().map(Sending::next_piece).enumerate();
            let (index, (count, due)) = pieces.min_by_key(|&(_, (_, due))| due)?;
            return Some((vec![index; count], due));
        };
        let baud = self.sending[self.in_wire_order().next()?.1].baud;
        let ends = self.in_wire_order().map(|(end, _)| end);
        let (count, due) = receiver.next_lump(ends, baud, self.epoch)?;
        Some((self.in_wire_order().take(count).map(|(_, index)| index).collect(), due))
    }

    /// The end and the burst of each waiting byte. One FIFO holds an echo and the reply after it.
    fn in_wire_order(&self) -> impl Iterator<Item = (Instant, usize)> {
        let mut counts: Vec<usize> = self.sending.iter().map(|sending| sending.delivered).collect();
        std::iter::from_fn(move || {
            let bursts = self.sending.iter().zip(&counts).enumerate();
            let (end, index) = bursts
                .filter(|(_, (sending, count))| **count < sending.bytes.len())
                .map(|(index, (sending, count))| (sending.end_of(count + 1), index))
                .min()?;
            counts[index] += 1;
            Some((end, index))
        })
    }
}
