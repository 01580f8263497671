//! Cuts the ranges that clients read into blocks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bus::span::Span;
use crate::config::Profile;
use crate::exchange::REMEMBERED;

/// What is known of a range that a client has read with success.
pub struct KnownRange {
    pub profile: Arc<Profile>,
    pub asked: Instant,
    /// When its values were last taken, unless a write has emptied the memory since.
    pub fetched: Option<Instant>,
    /// The line time that this took.
    pub cost: Duration,
    /// The largest block that it may be in, since a larger one failed at that time.
    pub limit: Option<(u32, Instant)>,
    /// The last block that it was in was answered.
    pub is_proven: bool,
    /// The offsets before it that nobody reads, if there are any.
    pub hole: Hole,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Hole {
    Untried,
    /// The slave has answered a block that spanned it.
    Spanned,
    /// A block that spanned it failed at this time.
    LeftOut(Instant),
}

impl KnownRange {
    pub fn is_forgotten(&self, now: Instant) -> bool {
        self.asked + REMEMBERED <= now
    }

    /// How many unread offsets a block may span to reach `span`, which is this range.
    fn widest_hole(&self, span: Span, after: u32, now: Instant) -> u32 {
        let is_left_out = matches!(self.hole, Hole::LeftOut(since) if now < since + REMEMBERED);
        let has_bits = span.per_register() > 1 && after < span.start;
        if is_left_out || has_bits && !self.profile.bit_offsets.covers(&(after..=span.start)) {
            return 0;
        }
        u32::from(self.profile.max_hole) * span.per_register()
    }

    /// It doubles each time that [`REMEMBERED`] has passed.
    pub fn limit(&self, now: Instant) -> u32 {
        self.limit.map_or(u32::MAX, |(size, since)| {
            let doublings = now.saturating_duration_since(since).as_secs() / REMEMBERED.as_secs();
            size.max(1) << doublings.min(12)
        })
    }
}

pub struct Block<'a> {
    pub address: u8,
    pub span: Span,
    pub profile: &'a Arc<Profile>,
    /// When a client last asked for any of it.
    pub asked: Instant,
    /// When the oldest of its values were taken.
    pub fetched: Option<Instant>,
    pub cost: Duration,
    pub ranges: usize,
    /// The first of those. All up to the next block's first are in this one.
    pub first: Span,
    most: u32,
}

/// Joins `ranges` that touch, or that only a small hole divides. They come in order.
/// So each lies in one block, and a block begins and
/// ends where some client's read does. `has_wire` says that a reply's size costs time.
pub fn cut<'a>(
    ranges: impl Iterator<Item = (&'a (u8, Span), &'a KnownRange)>,
    has_wire: bool,
    now: Instant,
) -> Vec<Block<'a>> {
    let mut blocks: Vec<Block<'a>> = Vec::new();
    for (&(address, span), known) in ranges.filter(|(_, known)| !known.is_forgotten(now)) {
        let KnownRange { ref profile, asked, fetched, cost, .. } = *known;
        // A block that is stale by the time that it has arrived would be fetched for each read.
        let in_time = profile.cache.filter(|_| has_wire).map_or(u32::MAX, |age| {
            ((age / 2).div_duration_f32(profile.speed.wire_time(2)) as u32)
                .saturating_mul(span.per_register())
        });
        let most = span.most(profile).min(known.limit(now)).min(in_time);
        if let Some(last) =
            blocks.last_mut().filter(|last| last.address == address && last.profile == profile)
            && let Some(both) = last
                .span
                .bridge(span, known.widest_hole(span, last.span.end, now))
                .filter(|both| both.size() <= most.min(last.most))
        {
            (last.span, last.most) = (both, most.min(last.most));
            (last.fetched, last.cost) = (last.fetched.min(fetched), last.cost.max(cost));
            (last.asked, last.ranges) = (last.asked.max(asked), last.ranges + 1);
        } else {
            let (ranges, first) = (1, span);
            blocks.push(Block {
                address,
                span,
                profile,
                asked,
                fetched,
                cost,
                ranges,
                first,
                most,
            });
        }
    }
    blocks
}
