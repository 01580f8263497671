//! The invariants, checked from outside the engine.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::wire::Truth;
use crate::bus::tests::ms;
use crate::bus::tests::slaves::answer;
use crate::bus::tests::world::{Sent, World};
use crate::bus::{Answer, ClientId, Job};
use crate::exchange::{BusEvent, Outcome, Source};
use crate::protocol::{Framing, word};

/// On a stormy site, the longest that a connection's next request may wait. High priority passes
/// for 0.5 s and then leaves a fifth of the line. In that, writes pass for 0.5 s, and 7 others
/// catch up with a writer that was 0.2 s and one transaction ahead.
const STARVATION: Duration = ms(500 + 5 * (500 + 7 * 220));

#[derive(Debug, Default)]
pub struct Tally {
    pub transactions: u64,
    pub requests: u64,
    /// Wrong replies that are no slave's reply to anything either.
    pub crc_escapes: u64,
    /// Replies to another request, within the manual's limits: on slaves that suddenly stall, and on
    /// late confirmations of writes.
    pub stalled_too_long: u64,
    pub equal_confirmations: u64,
    /// Within those limits too: right confirmations, whose wrong MBAP length took in a heartbeat.
    pub padded: u64,
    pub longest_wait: Duration,
    pub seen: BTreeMap<(&'static str, &'static str), u64>,
}

impl Tally {
    fn note(&mut self, group: &'static str, kind: &'static str) {
        *self.seen.entry((group, kind)).or_default() += 1;
    }

    pub fn count(&mut self, event: &BusEvent) {
        match event {
            BusEvent::Fault { kind, .. } => self.note("fault", kind.label()),
            BusEvent::Late { .. } => self.note("fault", "late"),
            BusEvent::Background(_) => self.note("line", "refresh"),
            BusEvent::Reopened => self.note("line", "reopened"),
            BusEvent::Retry { .. } => self.note("line", "retry"),
            _ => {}
        }
    }
}

struct Transaction {
    at: Instant,
    address: u8,
    request: Vec<u8>,
    truth: Option<Truth>,
}

impl Transaction {
    /// What the slave's reply to this transaction means for `part`, if that is part of it.
    fn reply_for(&self, part: &[u8]) -> Option<Vec<u8>> {
        let range = |pdu: &[u8]| Some((word(pdu, 1)?, word(pdu, 1)?.checked_add(word(pdu, 3)?)?));
        let inside =
            range(part).zip(range(&self.request)).is_some_and(|(p, w)| w.0 <= p.0 && p.1 <= w.1);
        let truth = self.truth.as_ref()?;
        match truth.exception {
            Some(code) => (part == self.request).then(|| vec![part[0] | 0x80, code]),
            None => (part == self.request || is_read(part) && part[0] == self.request[0] && inside)
                .then(|| answer(truth.state, part)),
        }
    }
}

impl Transaction {
    /// Whether its reply came after `timeout` and `late_window`.
    fn is_later_than(&self, Job { profile, .. }: &Job<u32>) -> bool {
        let window_ends = self.at + profile.timeout + profile.late_window();
        self.truth.as_ref().and_then(|truth| truth.delay).is_some_and(|it| it.start > window_ends)
    }

    /// The manual's limit. A read's reply must have queued behind a late one, and then have stalled too.
    fn has_stalled_too_long(&self, job: &Job<u32>) -> bool {
        self.truth.as_ref().and_then(|truth| truth.delay).is_some_and(|delay| {
            match self.request[0] {
                0x41 => delay.was_quick && self.is_later_than(job),
                _ => delay.was_queued && delay.is_sudden,
            }
        })
    }
}

/// Whether `reply` is `whole`, or registers cut from it.
fn holds(whole: &[u8], reply: &[u8]) -> bool {
    let is_cut = |values: &[u8]| whole[2..].windows(values.len()).any(|part| part == values);
    whole == reply || matches!(reply[0], 3 | 4) && whole[0] == reply[0] && is_cut(&reply[2..])
}

fn is_read(pdu: &[u8]) -> bool {
    pdu[0] <= 4
}

/// The address, function and offset of all that a read asks for.
fn items(address: u8, pdu: &[u8]) -> impl Iterator<Item = (u8, u8, u16)> {
    let (first, count) = word(pdu, 1).zip(word(pdu, 3)).unwrap();
    (first..first + count).map(move |offset| (address, pdu[0], offset))
}

struct Write {
    client: ClientId,
    ticket: u32,
    received: Instant,
    sent: bool,
}

pub struct Judge<'a> {
    pub tally: &'a mut Tally,
    seed: u64,
    stormy: bool,
    /// Each client's unanswered tickets, and when it was last answered.
    open: BTreeMap<ClientId, (VecDeque<u32>, Instant)>,
    closed: BTreeSet<ClientId>,
    /// The unanswered writes, each of which is unlike any other.
    writes: HashMap<Vec<u8>, Write>,
    asked: HashSet<(u8, u8, u16)>,
    history: Vec<Transaction>,
}

macro_rules! demand {
    ($judge:ident, $holds:expr, $($why:tt)*) => {
        assert!($holds, "SIM_SEED={}: {}\n{}", $judge.seed, format_args!($($why)*), $judge.last_transactions())
    };
}

impl<'a> Judge<'a> {
    pub fn new(seed: u64, stormy: bool, tally: &'a mut Tally) -> Self {
        let (open, closed, writes, asked, history) = Default::default();
        Self { tally, seed, stormy, open, closed, writes, asked, history }
    }

    pub fn submitted(&mut self, ticket: u32, client: ClientId, unit: u8, pdu: &[u8], now: Instant) {
        self.tally.requests += 1;
        self.open.entry(client).or_insert((VecDeque::new(), now)).0.push_back(ticket);
        if is_read(pdu) {
            // Unit 11 is address 1 under a second name.
            self.asked.extend(items(unit % 10, pdu));
        } else {
            self.writes.insert(pdu.to_vec(), Write { client, ticket, received: now, sent: false });
        }
    }

    fn last_transactions(&self) -> String {
        let last = &self.history[self.history.len().saturating_sub(24)..];
        let show = |Transaction { at, address, request, truth }: &Transaction| {
            let reply = truth.as_ref().map(|truth| (truth.complete - last[0].at, truth.exception));
            format!("{:?}: {address} {request:02X?}, answered by {reply:?}\n", *at - last[0].at)
        };
        last.iter().map(show).collect()
    }

    pub fn closed(&mut self, client: ClientId) {
        self.closed.insert(client);
    }

    pub fn sent(&mut self, world: &World, sent: &Sent, truth: Option<Truth>) {
        self.tally.transactions += 1;
        let baud = f64::from(sent.speed.baud);
        let t35 = if baud > 19200.0 { 0.00175 } else { 38.5 / baud };
        demand!(
            self,
            sent.gap.as_secs_f64() >= t35 - 1e-9 || world.framing() == Framing::Mbap,
            "a gap of {:?} is under t3.5",
            sent.gap
        );
        let (address, pdu) = (sent.address, &sent.pdu[..]);
        if is_read(pdu) {
            demand!(
                self,
                items(address, pdu).all(|item| self.asked.contains(&item)),
                "nobody asked for all of {pdu:02X?}"
            );
        } else {
            let is_new = self
                .writes
                .get_mut(pdu)
                .is_some_and(|write| !std::mem::replace(&mut write.sent, true));
            demand!(self, is_new, "a write was sent twice, or after its answer");
            let Write { client, ticket, received, .. } = &self.writes[pdu];
            demand!(
                self,
                sent.at < *received + world.config.buses[0].queue_timeout,
                "a write was sent after its deadline"
            );
            demand!(self, !self.closed.contains(client), "a closed connection's write was sent");
            demand!(
                self,
                self.open[client].0.front() == Some(ticket),
                "a write passed its own connection's request"
            );
        }
        self.history.push(Transaction { at: sent.at, address, request: pdu.to_vec(), truth });
    }

    pub fn answered(&mut self, job: &Job<u32>, answer: &Answer, now: Instant) {
        self.tally.note("outcome", answer.outcome.label());
        self.tally.note("source", answer.source.label());
        let place = self.open[&job.client].0.iter().position(|ticket| *ticket == job.ticket);
        demand!(self, place.is_some(), "a request had two outcomes");
        demand!(
            self,
            place == Some(0) || self.closed.contains(&job.client),
            "answers are out of order"
        );
        let (tickets, last) = self.open.get_mut(&job.client).unwrap();
        tickets.retain(|ticket| *ticket != job.ticket);
        let waited = now - job.received.max(std::mem::replace(last, now));
        if self.stormy {
            self.tally.longest_wait = self.tally.longest_wait.max(waited);
            demand!(self, waited < STARVATION, "a request starved for {waited:?}");
        }

        let was_sent = self.writes.remove(&job.request[..]).map(|write| write.sent);
        let code = match answer.outcome {
            Outcome::Ok | Outcome::Exception if job.address != 0 => {
                return self.check_reply(job, answer, now);
            }
            Outcome::Ok => {
                return demand!(self, was_sent == Some(true), "a broadcast was not sent");
            }
            Outcome::Busy | Outcome::Cancelled if was_sent == Some(true) => {
                return demand!(self, false, "a write that was sent is said not to have been");
            }
            Outcome::Cancelled => {
                return demand!(self, self.closed.contains(&job.client), "cancelled in error");
            }
            Outcome::Busy => 0x06,
            Outcome::Down => 0x0A,
            _ => 0x0B,
        };
        demand!(self, !self.stormy, "a healthy line gave {answer:?}");
        demand!(
            self,
            answer.reply.as_deref() == Some(&[job.request[0] | 0x80, code]),
            "{answer:?} has a wrong code"
        );
    }

    fn check_reply(&mut self, job: &Job<u32>, answer: &Answer, now: Instant) {
        let reply = answer.reply.as_deref().unwrap_or_default();
        let asked = format_args!("{:02X?} to {}", &job.request[..], job.address);
        let cached = answer.source == Source::Cache;
        demand!(
            self,
            !cached || answer.outcome == Outcome::Ok && reply[0] < 0x80,
            "an exception was cached"
        );
        let recent =
            || self.history.iter().rev().take_while(|earlier| now < earlier.at + ms(30_000));
        let ours = |earlier: &&Transaction| earlier.address == job.address;
        let is_origin = |earlier: &Transaction| {
            ours(&earlier)
                && earlier.truth.as_ref().is_some_and(|truth| truth.complete <= now)
                && earlier.reply_for(&job.request).is_some_and(|right| right == reply)
        };
        let Some(age) = recent().position(is_origin) else {
            return self.check_stranger(job, answer, now);
        };
        let origin = &self.history[self.history.len() - 1 - age];
        let fresh = if cached {
            job.profile.cache.is_some_and(|age| now < origin.at + age)
        } else {
            // The reply to a read that was missed answers the same read.
            let was_owed = origin.truth.as_ref().is_some_and(|truth| job.received < truth.complete);
            let is_same = |later: &Transaction| ours(&later) && later.request == origin.request;
            origin.at >= job.received || was_owed && recent().take(age).any(is_same)
        };
        // Answers keep their connection's order, so this covers its own writes and all confirmed ones.
        let changes = |later: &Transaction| {
            !is_read(&later.request) && [0, job.address].contains(&later.address)
        };
        let overtaken = answer.outcome == Outcome::Ok && recent().take(age).any(changes);
        if (!fresh || overtaken) && origin.has_stalled_too_long(job) {
            self.tally.stalled_too_long += 1;
            return;
        }
        demand!(self, fresh, "{asked} got a reply older than it may be: {answer:?}");
        demand!(self, !overtaken, "{asked} got values from before a write");
    }

    /// The reply is none that the slave gave to this request.
    fn check_stranger(&mut self, job: &Job<u32>, answer: &Answer, now: Instant) {
        let reply = answer.reply.as_deref().unwrap_or_default();
        let recent = self.history.iter().rev().take_while(|earlier| now < earlier.at + ms(30_000));
        let is_source = |other: &&Transaction| {
            other.address == job.address
                && other.truth.as_ref().is_some_and(|truth| truth.complete <= now)
                && other.reply_for(&other.request).is_some_and(|its| holds(&its, reply))
        };
        let is_padded = !job.profile.strict
            && job.request[0] == 16
            && reply.len() > 5
            && reply.starts_with(&job.request[..5]);
        let count = match recent.into_iter().find(is_source) {
            None if is_padded => &mut self.tally.padded,
            None => {
                println!("SIM_SEED={}: {:02X?} got {reply:02X?}", self.seed, &job.request[..]);
                &mut self.tally.crc_escapes
            }
            Some(source) if matches!(job.request[0], 6 | 16) && source.is_later_than(job) => {
                &mut self.tally.equal_confirmations
            }
            Some(source) if source.has_stalled_too_long(job) => &mut self.tally.stalled_too_long,
            Some(_) => {
                let asked = format_args!("{:02X?} to {}", &job.request[..], job.address);
                return demand!(
                    self,
                    false,
                    "{asked} got the reply to another request: {answer:?}"
                );
            }
        };
        *count += 1;
    }

    pub fn all_are_answered(&self) -> bool {
        self.open.values().all(|(tickets, _)| tickets.is_empty())
    }

    pub fn finish(self) {
        demand!(self, self.all_are_answered(), "a request had no outcome");
    }
}
