//! One [record](record) for each slave, and what follows from them for a request or a reply.
//!
//! [`slow`] has the rules for replies that may still come. [`offline`] and [`ration`] have those for
//! requests that are likely to cost a timeout. [`pattern`] and [`habits`] find what the hints name.

mod habits;
mod offline;
mod pattern;
mod ration;
mod record;
mod slow;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{ClientId, Job};
use crate::config::{Profile, SingleWrites};
use crate::exchange::{Ask, BusEvent, MINUTE, Quirk, Wait};
use crate::protocol::expected::Expected;
use crate::protocol::{reply, request};
pub use habits::{Copies, Habits};
use offline::Group;
pub use pattern::Before;
use ration::Ration;
pub use ration::{AT_ONCE, Share};
use record::{Last, SlaveRecord};
use slow::Owed;

/// A request that has gone on the line.
pub struct Asked {
    pub expected: Expected,
    pub profile: Arc<Profile>,
    /// The transaction id, on `tcp://`.
    pub id: u16,
    /// When it was handed to the link, and when its last byte is out at the latest.
    pub began: Instant,
    pub sent: Instant,
    /// `timeout` is to the reply's first byte on the wire, which reaches us later.
    pub timeout_at: Instant,
    /// The silence before it, and what came before that.
    pub quiet: Duration,
    pub before: Before,
}

/// A request may not be sent before then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hold {
    pub until: Instant,
    pub reason: Wait,
}

/// What a request may do now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    /// Nothing says that it will be in vain.
    Free,
    /// It may go, out of the ration. A probe if its slave is offline.
    Rationed {
        share: Share,
        is_probe: bool,
    },
    Denied,
}

/// What a frame is that passes for the awaited reply.
pub enum Verdict {
    /// It answers a request from this time on.
    Believed(Instant),
    /// It may answer an earlier request, so the read must be repeated.
    Doubted,
    /// It confirms an earlier write, and not this one.
    Old,
}

#[derive(Default)]
pub struct Slaves {
    records: BTreeMap<u8, Box<SlaveRecord>>,
    ration: Ration,
    /// The addresses that owe a reply. With `reply_address` or a broadcast, that matters to others too.
    debtors: BTreeSet<u8>,
    /// The addresses whose record may have changed since [`Self::publish`].
    touched: Vec<u8>,
    /// Counts the calls of [`Self::rule_out_the_connection`].
    connection_checks: u64,
}

impl Slaves {
    fn record(&mut self, address: u8) -> &mut SlaveRecord {
        if !self.touched.contains(&address) {
            self.touched.push(address);
        }
        self.records.entry(address).or_default()
    }

    pub fn habits(&self, address: u8) -> Option<&Habits> {
        self.records.get(&address).map(|record| &record.habits)
    }

    pub fn habits_mut(&mut self, address: u8) -> &mut Habits {
        &mut self.records.entry(address).or_default().habits
    }

    pub fn all_habits(&mut self) -> impl Iterator<Item = &mut Habits> {
        self.records.values_mut().map(|record| &mut record.habits)
    }

    /// Reports each record that has changed. Returns the addresses whose requests may be held otherwise.
    pub fn publish(&mut self, now: Instant, events: &mut Vec<BusEvent>) -> Vec<u8> {
        let mut debtors = Vec::new();
        for address in self.touched.drain(..) {
            let Some(record) = self.records.get_mut(&address) else { continue };
            record.publish(address, now, events);
            if self.debtors.contains(&address) {
                debtors.push(address);
            }
            if record.lateness.owed().is_empty() {
                self.debtors.remove(&address);
            }
        }
        debtors
    }

    /// Clears the records of the slaves that have new settings.
    pub fn clear(&mut self, has_changed: impl Fn(u8) -> bool) {
        let changed: Vec<u8> = self.records.keys().copied().filter(|it| has_changed(*it)).collect();
        for address in changed {
            self.record(address).clear();
            self.ration.forget(address);
        }
    }
}

/// What the line has seen.
impl Slaves {
    pub fn begin(&mut self, Asked { expected, profile, .. }: &Asked) {
        self.record(expected.address).profile = Some(profile.clone());
        if !request::is_read(&expected.request) {
            let written = |of: &u8| expected.from.is_none() || *of == expected.address;
            for address in self.debtors.iter().copied().filter(written) {
                self.records.entry(address).or_default().lateness.outdate();
            }
        }
    }

    /// An intact frame has come.
    pub fn alive(&mut self, address: u8) {
        let record = self.record(address);
        let was_offline = record.presence.is_offline();
        record.presence.alive();
        record.is_there = true;
        if was_offline {
            self.ration.forget(address);
        }
    }

    /// Judges a frame that passes for the reply to `asked`. `has_id` says that it has its transaction id.
    pub fn judge(
        &mut self,
        asked: &Asked,
        (address, pdu): (u8, &[u8]),
        has_id: bool,
        began: Instant,
        now: Instant,
    ) -> Verdict {
        let Asked { expected, profile, sent, .. } = asked;
        let is_read = request::is_read(&expected.request);
        let is_rival = |owed: &Owed| owed.reply.accepts(address, pdu);
        let rivals = || self.owed().filter(|owed| is_rival(owed));
        let confirms =
            |it: &Expected| reply::confirmation(&it.request).is_some_and(|its| its == pdu);
        if !is_read && !has_id && !confirms(expected) && rivals().any(|owed| confirms(&owed.reply))
        {
            return Verdict::Old;
        }
        let has_rival = rivals().next().is_some();
        let is_believed = rivals().all(|owed| owed.would_answer(expected));

        self.rule_out_the_connection();
        let slave = if expected.from.is_some() { expected.address } else { address };
        let (record, time) = (self.record(slave), began.saturating_duration_since(*sent));
        record.profile.get_or_insert_with(|| profile.clone());
        (record.last, record.answered_at) = (Last::Reply, Some(now));
        record.odd_since = None;
        record.habits.quirks.answered();
        record.misses.answered(asked, now);
        if has_rival {
            record.lateness.untimed(time)
        } else {
            record.lateness.timed(time)
        }

        // What cannot be repeated has waited instead, and a reply that fits is believed.
        if !is_read || profile.retries == 0 {
            return Verdict::Believed(asked.began);
        }
        match self.swap_debt(asked, is_rival, is_believed, began, now) {
            None => Verdict::Believed(asked.began),
            Some(since) if is_believed => Verdict::Believed(since),
            Some(_) => Verdict::Doubted,
        }
    }

    /// A reply has come that may be an owed one. Then it is the reply to `asked` that is still to come.
    fn swap_debt(
        &mut self,
        asked: &Asked,
        is_rival: impl Fn(&Owed) -> bool,
        is_believed: bool,
        began: Instant,
        now: Instant,
    ) -> Option<Instant> {
        let (debtor, index) = self.debtors.iter().find_map(|debtor| {
            Some((*debtor, self.records.get(debtor)?.lateness.owed().iter().position(&is_rival)?))
        })?;
        let older = self.record(debtor).lateness.pay(index);
        let lateness = &mut self.debtor(asked).lateness;
        Some(lateness.owe_instead(asked, &older, is_believed, began, now))
    }

    /// Whether a frame that is not the awaited reply is an owed one.
    pub fn take_owed(
        &mut self,
        (address, pdu): (u8, &[u8]),
        id: Option<u16>,
        began: Instant,
        events: &mut Vec<BusEvent>,
    ) -> bool {
        let found = self.debtors.iter().find_map(|debtor| {
            self.records.get_mut(debtor)?.lateness.pay_with(address, pdu, id, began)
        });
        let Some((Expected { address, request, .. }, late)) = found else { return false };
        let record = self.record(address);
        if let Some((delay, timeout)) = late {
            (record.last, record.answered_at) = (Last::LateReply, Some(began));
            record.presence.excuse(Ask::of(&request));
            record.misses.excuse();
            self.alive(address);
            events.push(BusEvent::Late { address, by: delay.saturating_sub(timeout), timeout });
        }
        true
    }

    /// A reply to `asked` has come, but not intact.
    pub fn garbled(&mut self, asked: &Asked, now: Instant) {
        self.swap_debt(asked, |owed| owed.reply.overlaps(&asked.expected), false, now, now);
    }

    /// A frame of this slave was damaged.
    pub fn damaged(&mut self, address: u8) {
        self.record(address).damaged();
    }

    /// The reply to `asked` was odd. Returns whether its key is to be named. Where a connection
    /// `may_be_stuck`, a device that has worked is blamed only once that has been ruled out.
    pub fn odd(&mut self, asked: &Asked, quirk: Quirk, may_be_stuck: bool, now: Instant) -> bool {
        let (checks, record) = (self.connection_checks, self.record(asked.expected.address));
        record.damaged();
        let is_named = !may_be_stuck
            || record.answered_at.is_none()
            || *record.odd_since.get_or_insert(checks) != checks
            || record.presence.ignores(Ask::of(&asked.expected.request));
        if is_named {
            record.habits.quirks.add(quirk, now);
        }
        is_named
    }

    /// The connection has been replaced, or has brought a valid reply.
    pub fn rule_out_the_connection(&mut self) {
        self.connection_checks += 1;
    }

    /// `asked` has had no reply in time. It `is_silent` if nothing like one came either.
    pub fn missed(&mut self, asked: &Asked, is_silent: bool, now: Instant) {
        let record = self.debtor(asked);
        record.lateness.missed(asked, now);
        if is_silent {
            record.misses.missed(asked);
            if !record.presence.ignores(Ask::of(&asked.expected.request)) {
                record.last = Last::Silence;
            }
        }
    }

    pub fn cut_off(&mut self, asked: &Asked, has_ids: bool) {
        self.debtor(asked).lateness.cut_off(asked, has_ids);
    }

    pub fn may_stray(&mut self, asked: &Asked, until: Instant) {
        self.debtor(asked).lateness.may_stray(asked, until);
    }

    fn debtor(&mut self, asked: &Asked) -> &mut SlaveRecord {
        self.debtors.insert(asked.expected.address);
        self.record(asked.expected.address)
    }
}

/// The replies that are owed, and the waits that follow.
impl Slaves {
    fn debts(&self) -> impl Iterator<Item = &slow::Lateness> {
        self.debtors.iter().filter_map(|debtor| Some(&self.records.get(debtor)?.lateness))
    }

    fn owed(&self) -> impl Iterator<Item = &Owed> {
        self.debts().flat_map(|lateness| lateness.owed())
    }

    pub fn owed_replies(&self) -> Vec<Expected> {
        self.owed().map(|owed| owed.reply.clone()).collect()
    }

    /// What holds a request to `address` back. `reply` makes what it expects, if anything.
    pub fn hold(
        &self,
        address: u8,
        reply: impl FnOnce() -> Option<Expected>,
        profile: &Profile,
        now: Instant,
    ) -> Option<Hold> {
        let rested_at = self.records.get(&address).and_then(|record| record.rested_at);
        let rest = rested_at.map(|until| Hold { until, reason: Wait::Rest });
        let reply = if self.debtors.is_empty() { None } else { reply() };
        let owed =
            reply.and_then(|it| self.debts().filter_map(|of| of.hold(&it, profile, now)).max());
        owed.max(rest).filter(|hold| now < hold.until)
    }

    /// A transaction with `address` has ended.
    pub fn rest(&mut self, address: u8, profile: &Profile, now: Instant) {
        if !profile.rest.is_zero() {
            self.record(address).rested_at = Some(now + profile.rest);
        }
    }

    pub fn may_be_slow(&self, address: u8, profile: &Profile, now: Instant) -> bool {
        self.records.get(&address).is_none_or(|record| record.lateness.may_be_slow(profile, now))
    }

    /// Whether some request to `address` would have to wait for an owed reply.
    pub fn holds_any(&self, address: u8, now: Instant) -> bool {
        self.records.get(&address).and_then(|record| record.lateness.last_hold()) > Some(now)
    }

    pub fn last_hold(&self) -> Option<Instant> {
        self.debts().filter_map(slow::Lateness::last_hold).max()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.debts().filter_map(slow::Lateness::next_expiry).min()
    }

    pub fn expire(&mut self, now: Instant) {
        for debtor in &self.debtors {
            if self.records.get_mut(debtor).is_some_and(|record| record.lateness.expire(now)) {
                self.touched.push(*debtor);
            }
        }
    }
}

/// What clients' requests may cost.
impl Slaves {
    fn doubts<T>(&self, job: &Job<T>) -> Option<(Ask, Group)> {
        let presence = &self.records.get(&job.address)?.presence;
        if !presence.has_missed() {
            return None;
        }
        let ask = Ask::of(&job.request);
        Some((ask, presence.doubts(ask, job.client, &job.profile)?))
    }

    /// `others_wait` says that another connection has a request ready that needs no ration.
    pub fn admit<T>(&mut self, job: &Job<T>, others_wait: bool, now: Instant) -> Admission {
        let Some((ask, group)) = self.doubts(job) else { return Admission::Free };
        let share = self.share(job.client, ask.is_read, others_wait, now);
        let (patience, is_probe) = (job.profile.probe_interval, group != Group::Futile);
        let presence = &mut self.records.entry(job.address).or_default().presence;
        let is_due = presence.is_due(group, now)
            && (share == Share::All || self.ration.allows((job.address, group), patience, now));
        let needs_no_turn = share == Share::All && !is_probe;
        if needs_no_turn || presence.turns(group).ask(ask, is_due, patience, now) {
            Admission::Rationed { share, is_probe }
        } else {
            Admission::Denied
        }
    }

    fn share(&self, client: ClientId, is_read: bool, others_wait: bool, now: Instant) -> Share {
        let is_polled = |record: &SlaveRecord| {
            !record.presence.is_offline() && record.answered_at.is_some_and(|at| now < at + MINUTE)
        };
        if others_wait || self.ration.is_wanted(client, is_read, now) {
            Share::Twentieth
        } else if is_read && self.records.values().any(|record| is_polled(record)) {
            Share::Quarter
        } else {
            Share::All
        }
    }

    /// A job that was admitted out of the ration goes on the line.
    pub fn take_turn<T>(&mut self, job: &Job<T>, now: Instant) {
        if let Some((ask, group)) = self.doubts(job) {
            self.ration.taken((job.address, group));
            self.record(job.address).presence.tried(group, ask, &job.profile, now);
        }
    }

    /// The job has had a reply, which may be an `exception`.
    pub fn job_answered<T>(&mut self, job: &Job<T>, exception: Option<u8>, now: Instant) {
        let record = self.record(job.address);
        record.presence.answered(Ask::of(&job.request), job.client);
        if job.profile.single_writes == SingleWrites::Asked {
            record.habits.learn_form(&job.request, exception, now);
        }
        self.ration.answered(job.client, now);
    }

    /// The job has cost a whole timeout.
    pub fn job_missed<T>(&mut self, job: &Job<T>, is_silent: bool, now: Instant) {
        let presence = &mut self.record(job.address).presence;
        presence.missed(Ask::of(&job.request), job.client, is_silent, &job.profile, now);
    }

    /// A rationed job has held the line in vain since `start`. If its slave is alive or it is to be
    /// tried again, somebody waits for its late window too.
    pub fn charge<T>(
        &mut self,
        job: &Job<T>,
        share: Share,
        may_retry: bool,
        start: Instant,
        now: Instant,
    ) {
        let is_offline = self.record(job.address).presence.is_offline();
        let is_awaited = !is_offline || job.profile.retry_silence && may_retry;
        let window = if is_awaited { job.profile.late_window() } else { Duration::ZERO };
        self.ration.charge(share, start, now - start + window);
    }

    pub fn idled(&mut self, since: Instant, now: Instant) {
        self.ration.idled(since, now);
    }
}
