//! The blocks that are polled, in the order in which they go stale.
//!
//! Cutting takes time in proportion to all ranges, so one plan serves many refreshes.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Refresh;
use super::blocks::Block;
use crate::bus::cache::MOST_REPLIES;
use crate::bus::span::Span;
use crate::config::Profile;

/// More would push each other out of the cache. The rest of it is for reads that are not polled.
const MOST_BLOCKS: usize = 1000;
const _: () = assert!(MOST_BLOCKS < MOST_REPLIES);
/// Time alone changes the blocks too: ranges are forgotten, and limits grow.
const LIFETIME: Duration = Duration::from_secs(1);

struct Polled {
    address: u8,
    span: Span,
    profile: Arc<Profile>,
    is_block: bool,
    fetched: Option<Instant>,
    cost: Duration,
}

impl Polled {
    /// `None` if it would arrive stale.
    fn age(&self) -> Option<Duration> {
        self.profile.cache.filter(|age| *age > self.cost)
    }

    /// When its refresh must begin, if another can be `in_the_way` for so long. `None`: at once.
    fn due(&self, in_the_way: Duration) -> Option<Instant> {
        let age = self.age()?;
        Some(self.fetched? + age.saturating_sub(self.cost + in_the_way + age / 10))
    }
}

pub struct Plan {
    /// By address and span. The sets hold indexes of this.
    blocks: Vec<Polled>,
    by_due: BTreeSet<(Option<Instant>, usize)>,
    by_cost: BTreeSet<(Duration, usize)>,
    made: Instant,
}

impl Plan {
    /// Of too many `blocks`, it takes those that clients have asked for last.
    pub fn new(mut blocks: Vec<Block<'_>>, now: Instant) -> Self {
        if blocks.len() > MOST_BLOCKS {
            blocks.select_nth_unstable_by_key(MOST_BLOCKS, |block| Reverse(block.asked));
            blocks.truncate(MOST_BLOCKS);
        }
        blocks.sort_by_key(|block| (block.address, block.span));
        let polled = |Block { address, span, profile, fetched, cost, ranges, .. }| {
            let (profile, is_block) = (Arc::clone(profile), ranges > 1);
            Polled { address, span, profile, is_block, fetched, cost }
        };
        let blocks = blocks.into_iter().map(polled).collect();
        let mut plan =
            Self { blocks, by_due: BTreeSet::new(), by_cost: BTreeSet::new(), made: now };
        (0..plan.blocks.len()).for_each(|index| plan.list(index));
        plan
    }

    pub fn is_current(&self, now: Instant) -> bool {
        now < self.made + LIFETIME
    }

    fn list(&mut self, index: usize) {
        let block = &self.blocks[index];
        self.by_cost.insert((block.cost, index));
        self.by_due.extend(block.age().map(|_| (block.due(Duration::ZERO), index)));
    }

    /// The values of `span` were taken at `asked`, for `cost` of line time.
    pub fn fetched(
        &mut self,
        address: u8,
        span: Span,
        profile: &Arc<Profile>,
        asked: Instant,
        cost: Duration,
    ) {
        let place = |start| {
            let key = (address, Span { start, end: 0, ..span });
            self.blocks.partition_point(|block| (block.address, block.span) < key)
        };
        for index in place(span.start)..place(span.end) {
            let block = &mut self.blocks[index];
            if span.covers(block.span) && block.profile == *profile {
                self.by_cost.remove(&(block.cost, index));
                self.by_due.remove(&(block.due(Duration::ZERO), index));
                (block.fetched, block.cost) = (Some(asked), cost);
                self.list(index);
            }
        }
    }

    /// The refresh that can and must go first. `ready_at` says when a read may go at the earliest.
    pub fn next(
        &self,
        ready_at: impl Fn(u8, Span, &Profile) -> Instant,
        now: Instant,
    ) -> Option<Refresh> {
        // Another block's refresh may have just begun.
        let longest = self.by_cost.last().filter(|_| self.blocks.len() > 1);
        let in_the_way = longest.map_or(Duration::ZERO, |(cost, _)| *cost);
        let mut best: Option<(Instant, &Polled)> = None;
        for &(unhindered, index) in &self.by_due {
            // Neither this one nor any that follows can go before then.
            let earliest = unhindered.and_then(|due| due.checked_sub(in_the_way)).unwrap_or(now);
            if best.is_some_and(|(at, _)| at <= earliest.max(now)) {
                break;
            }
            let block = &self.blocks[index];
            let ready = ready_at(block.address, block.span, &block.profile);
            let at = block.due(in_the_way).unwrap_or(now).max(ready);
            if best.is_none_or(|(best, _)| at < best) {
                best = Some((at, block));
            }
        }
        let (due, &Polled { address, span, ref profile, is_block, .. }) = best?;
        Some(Refresh { due, address, span, profile: profile.clone(), is_block })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::super::{Ahead, Fetch, known};
    use super::*;

    #[test]
    fn a_refresh_looks_at_one_block_of_a_full_table_and_cuts_nothing() {
        let config = crate::testing::config("cache = \"1s\"\nread_ahead = \"poll\"");
        let (profile, start) = (&config.buses[0].defaults, Instant::now());
        let mut ahead = Ahead::default();
        for index in 0..4000 {
            let span = Span { function: 3, start: 3 * index, end: 3 * index + 2 };
            ahead.ranges.touch((1, span), || known(profile, start));
        }
        let (looks, cost, mut spans) = (Cell::new(0), Duration::from_micros(500), BTreeSet::new());
        for now in (0..1000).map(|index| start + cost * index) {
            let ready_at = |_, _, _: &Profile| {
                looks.set(looks.get() + 1);
                now
            };
            let Refresh { span, .. } =
                ahead.next_refresh(&Default::default(), false, ready_at, now).unwrap();
            ahead.fetched(
                (1, span),
                &mut None,
                profile,
                false,
                Fetch::Values { asked: now, cost },
                now,
            );
            spans.insert(span);
        }
        assert_eq!((spans.len(), looks.get()), (1000, 1000));
        assert_eq!(ahead.plan.unwrap().made, start);
    }
}
