//! Reading ahead: what clients read, the [`blocks`] around that, and the [`plan`] to refresh them.
//!
//! A block that fails may be too large, or its slave may be dead. The next plain read of that slave
//! tells which. If it is answered, a hole is left out of the block or, if none is to blame,
//! blocks get half the size. If not, nothing is read ahead there
//! until a client has had an answer. The values themselves are in the cache.

mod blocks;
mod plan;

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Job;
use super::recent::Recent;
use super::slaves::Slaves;
use super::span::Span;
use crate::config::{Profile, ReadAhead};
use blocks::{Block, Hole, KnownRange};
use plan::Plan;

/// Sixteen for each address of a full line.
const MOST_RANGES: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    /// One damaged reply says nothing, but the next block must not be damaged too.
    Garbled,
    BlockFailed(Span),
    Silent,
}

/// How a read went.
#[derive(Clone, Copy, PartialEq)]
pub enum Fetch {
    Values { asked: Instant, cost: Duration },
    Exception,
    Garbled,
    Missed,
}

pub struct Refresh {
    pub due: Instant,
    pub address: u8,
    pub span: Span,
    pub profile: Arc<Profile>,
    /// It stands for several ranges.
    pub is_block: bool,
}

#[derive(Default)]
pub struct Ahead {
    ranges: Recent<(u8, Span), KnownRange, MOST_RANGES>,
    /// Made from those and the slaves' troubles, and dropped when they change in more than a time of fetching.
    plan: Option<Plan>,
    /// No refresh is due before then. `None`: not before something has changed.
    pub look_at: Option<Instant>,
}

fn all_of(address: u8) -> RangeInclusive<(u8, Span)> {
    (address, Span::FIRST)..=(address, Span::LAST)
}

/// The keys of the ranges that begin within `span`.
fn within(address: u8, span: Span) -> Range<(u8, Span)> {
    (address, Span { end: 0, ..span })..(address, Span { start: span.end, end: 0, ..span })
}

fn trouble(slaves: &Slaves, address: u8) -> Option<Trouble> {
    slaves.habits(address)?.blocks
}

fn takes_blocks(slaves: &Slaves, address: u8) -> bool {
    trouble(slaves, address).is_none_or(|trouble| trouble == Trouble::Garbled)
}

impl Ahead {
    /// Notes that a client wants `read`. Returns whether one has read that range with success.
    pub fn asked<T>(&mut self, read: &Job<T>, now: Instant) -> bool {
        let Some(key) = self.key(read, now) else { return false };
        self.ranges.touch(key, || known(&read.profile, now)).asked = now;
        true
    }

    fn key<T>(&self, read: &Job<T>, now: Instant) -> Option<(u8, Span)> {
        if read.profile.read_ahead == ReadAhead::Off {
            return None;
        }
        let key = (read.address, Span::of(&read.request)?);
        self.ranges
            .get(&key)
            .filter(|known| known.profile == read.profile && !known.is_forgotten(now))
            .map(|_| key)
    }

    /// A client's `read` was answered with values.
    pub fn learn<T>(&mut self, read: &Job<T>, now: Instant) {
        if let Some(span) =
            Span::of(&read.request).filter(|_| read.profile.read_ahead != ReadAhead::Off)
            && !self.asked(read, now)
        {
            self.ranges.remove(&(read.address, span));
            self.ranges.touch((read.address, span), || known(&read.profile, now));
            self.plan = None;
        }
    }

    /// The block to ask for in place of `read`.
    pub fn widen<T>(
        &self,
        read: &Job<T>,
        slaves: &Slaves,
        has_wire: bool,
        now: Instant,
    ) -> Option<Span> {
        let (address, span) =
            self.key(read, now).filter(|(address, _)| takes_blocks(slaves, *address))?;
        let blocks = blocks::cut(self.ranges.range(all_of(address)), has_wire, now);
        // Another block may cover it too, but only its own is within its limits.
        let own = blocks.iter().rfind(|block| block.first <= span)?;
        Some(own.span).filter(|block| *block != span)
    }

    /// A read of `span` has ended. It `is_block` if it stood for several ranges.
    pub fn fetched(
        &mut self,
        (address, span): (u8, Span),
        trouble: &mut Option<Trouble>,
        profile: &Arc<Profile>,
        is_block: bool,
        fetch: Fetch,
        now: Instant,
    ) {
        let before = *trouble;
        let after = match fetch {
            Fetch::Values { asked, cost } => {
                if let Some(Trouble::BlockFailed(block)) = before
                    && !self.leave_a_hole_out(address, block, now)
                {
                    self.shrink(address, block, now);
                }
                if let Some(plan) = &mut self.plan {
                    plan.fetched(address, span, profile, asked, cost);
                }
                let holes = self.after_holes(address, span, now);
                let ranges = self.ranges.range_mut(within(address, span));
                for ((_, part), known) in ranges
                    .filter(|((_, part), known)| span.covers(*part) && known.profile == *profile)
                {
                    (known.fetched, known.cost) = (Some(asked), cost);
                    known.is_proven |= is_block;
                    if holes.contains(part) {
                        known.hole = Hole::Spanned;
                    }
                }
                before.filter(|before| *before == Trouble::Garbled && !is_block)
            }
            Fetch::Garbled if before.is_none() => Some(Trouble::Garbled),
            _ if is_block => Some(Trouble::BlockFailed(span)),
            _ => {
                self.plan.take_if(|_| self.ranges.get(&(address, span)).is_some());
                self.ranges.remove(&(address, span));
                if fetch == Fetch::Exception { before } else { Some(Trouble::Silent) }
            }
        };
        self.plan.take_if(|_| after != before);
        *trouble = after;
        self.look_at = Some(now);
    }

    /// The ranges in `block` that follow a hole.
    fn after_holes(&self, address: u8, block: Span, now: Instant) -> Vec<Span> {
        let (mut end, mut spans) = (block.start, Vec::new());
        for (&(_, span), known) in self.ranges.range(within(address, block)) {
            if block.covers(span) && !known.is_forgotten(now) {
                spans.extend((end < span.start).then_some(span));
                end = end.max(span.end);
            }
        }
        spans
    }

    /// One of the holes in `block` that have never worked goes: the one that went last time, or else
    /// the middle one. So a few failures find the one that the slave refuses. Returns whether there
    /// was any.
    fn leave_a_hole_out(&mut self, address: u8, block: Span, now: Instant) -> bool {
        let hole = |span: &Span| self.ranges.get(&(address, *span)).map(|known| known.hole);
        let mut suspects = self.after_holes(address, block, now);
        suspects.retain(|span| hole(span) != Some(Hole::Spanned));
        let went = suspects.iter().filter_map(|span| match hole(span) {
            Some(Hole::LeftOut(at)) => Some((at, span)),
            _ => None,
        });
        let Some(&span) = went.max().map(|(_, span)| span).or(suspects.get(suspects.len() / 2))
        else {
            return false;
        };
        for (_, known) in self.ranges.range_mut((address, span)..=(address, span)) {
            known.hole = Hole::LeftOut(now);
        }
        true
    }

    /// What the slave has not yet answered as a block is no likelier to work than `block` was.
    fn shrink(&mut self, address: u8, block: Span, now: Instant) {
        for ((_, span), known) in self.ranges.range_mut(all_of(address)) {
            if block.covers(*span) || span.function == block.function && !known.is_proven {
                known.limit = Some((known.limit(now).min(block.size() / 2), now));
                known.is_proven = false;
            }
        }
    }

    /// The block that will be stale first. `ready_at` says when a read may go at the earliest.
    pub fn next_refresh(
        &mut self,
        slaves: &Slaves,
        has_wire: bool,
        ready_at: impl Fn(u8, Span, &Profile) -> Instant,
        now: Instant,
    ) -> Option<Refresh> {
        let plan = self.plan.take().filter(|plan| plan.is_current(now));
        let plan = plan.unwrap_or_else(|| Plan::new(self.polled(slaves, has_wire, now), now));
        self.plan.insert(plan).next(ready_at, now)
    }

    fn polled(&self, slaves: &Slaves, has_wire: bool, now: Instant) -> Vec<Block<'_>> {
        let polled = || {
            self.ranges.range(..).filter(|((address, _), known)| {
                known.profile.read_ahead == ReadAhead::Poll
                    && trouble(slaves, *address) != Some(Trouble::Silent)
            })
        };
        let mut blocks = blocks::cut(
            polled().filter(|((address, _), _)| takes_blocks(slaves, *address)),
            has_wire,
            now,
        );
        for range in polled().filter(|((address, _), _)| !takes_blocks(slaves, *address)) {
            blocks.extend(blocks::cut([range].into_iter(), has_wire, now));
        }
        blocks
    }

    /// The values of one address, or of all, are gone.
    pub fn emptied(&mut self, address: Option<u8>, now: Instant) {
        let ranges =
            self.ranges.range_mut(address.map_or((0, Span::FIRST)..=(u8::MAX, Span::LAST), all_of));
        for (_, known) in ranges {
            (known.fetched, self.look_at) = (None, Some(now));
            self.plan = None;
        }
    }

    /// Forgets all about the slaves that have new settings.
    pub fn forget(&mut self, changed: impl Fn(u8) -> bool) {
        self.ranges.retain(|(address, _)| !changed(*address));
        self.plan = None;
    }
}

fn known(profile: &Arc<Profile>, now: Instant) -> KnownRange {
    KnownRange {
        profile: profile.clone(),
        asked: now,
        fetched: None,
        cost: Duration::ZERO,
        limit: None,
        is_proven: false,
        hole: Hole::Untried,
    }
}
