//! Recent figures in time buckets. Events turn the ring, so an idle gateway needs no timer.
//!
//! Every time here and in the rest of `status` counts from the gateway's start.

use std::ops::RangeInclusive;
use std::time::Duration;

/// What counts as recent: the last 50 to 60 seconds.
pub type Minute<T> = Ring<T, 6, 10>;

/// The last `N` buckets of `SECONDS` each. The newest is still filling.
#[derive(Clone, Copy)]
pub struct Ring<T, const N: usize, const SECONDS: u64> {
    buckets: [T; N],
    /// The number of the last bucket that was written.
    newest: u64,
}

impl<T: Copy + Default, const N: usize, const SECONDS: u64> Default for Ring<T, N, SECONDS> {
    fn default() -> Self {
        Self { buckets: [T::default(); N], newest: 0 }
    }
}

impl<T: Copy + Default, const N: usize, const SECONDS: u64> Ring<T, N, SECONDS> {
    pub const STEP: Duration = Duration::from_secs(SECONDS);

    /// The bucket for `now`.
    pub fn at(&mut self, now: Duration) -> &mut T {
        // Another thread may have read the clock later and written first.
        let number = Self::number(now).max(self.newest);
        for stale in (self.newest + 1..=number).take(N) {
            self.buckets[Self::index(stale)] = T::default();
        }
        self.newest = number;
        &mut self.buckets[Self::index(number)]
    }

    /// Gives each bucket its part of the `length` of time that ends `now`.
    pub fn spread(&mut self, now: Duration, length: Duration, add: impl Fn(&mut T, Duration)) {
        self.at(now);
        let (start, oldest) =
            (now.saturating_sub(length), (self.newest + 1).saturating_sub(N as u64));
        for number in Self::number(start).max(oldest)..=Self::number(now) {
            let part = now.min(Self::start(number + 1)) - start.max(Self::start(number));
            add(&mut self.buckets[Self::index(number)], part);
        }
    }

    /// Adds `other`'s buckets to those of the same time.
    pub fn merge(&mut self, other: &Self, now: Duration, add: impl Fn(&mut T, T)) {
        self.at(now);
        for number in Self::numbers(Self::start(self.newest), N) {
            add(&mut self.buckets[Self::index(number)], other.get(number));
        }
    }

    /// The last `count` buckets, oldest first. There are fewer just after the start.
    pub fn last(&self, now: Duration, count: usize) -> impl Iterator<Item = T> {
        Self::numbers(now, count).map(|number| self.get(number))
    }

    pub fn all(&self, now: Duration) -> impl Iterator<Item = T> {
        self.last(now, N)
    }

    /// The time that the last `count` buckets cover.
    pub fn span(now: Duration, count: usize) -> Duration {
        now - Self::start(*Self::numbers(now, count).start())
    }

    fn get(&self, number: u64) -> T {
        let kept = number <= self.newest && self.newest - number < N as u64;
        if kept { self.buckets[Self::index(number)] } else { T::default() }
    }

    fn numbers(now: Duration, count: usize) -> RangeInclusive<u64> {
        (Self::number(now) + 1).saturating_sub(count as u64)..=Self::number(now)
    }

    fn number(time: Duration) -> u64 {
        time.as_secs() / SECONDS
    }

    fn start(number: u64) -> Duration {
        Duration::from_secs(number * SECONDS)
    }

    fn index(number: u64) -> usize {
        (number % N as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Small = Ring<u64, 3, 10>;
    const fn s(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn figures_age_without_any_event() {
        let mut ring = Small::default();
        *ring.at(s(5)) += 1;
        *ring.at(s(25)) += 2;
        let at = |ring: &Small, now| ring.all(s(now)).collect::<Vec<_>>();
        assert_eq!(at(&ring, 29), [1, 0, 2]);
        assert_eq!(at(&ring, 30), [0, 2, 0]);
        assert_eq!(at(&ring, 50), [0, 0, 0]);
        *ring.at(s(1_000_000_000)) += 4;
        assert_eq!(at(&ring, 1_000_000_000), [0, 0, 4]);
        assert_eq!((Small::span(s(5), 3), Small::span(s(45), 3)), (s(5), s(25)));
    }

    #[test]
    fn a_long_transaction_is_spread_over_its_buckets() {
        let mut ring = Small::default();
        ring.spread(s(43), s(15), |sum, part| *sum += part.as_secs());
        assert_eq!(ring.all(s(43)).collect::<Vec<_>>(), [2, 10, 3]);
        ring.spread(s(700), s(600), |sum, part| *sum += part.as_secs());
        assert_eq!(ring.all(s(700)).collect::<Vec<_>>(), [10, 10, 0]);
    }
}
