//! Keeps a lasting fault from wearing out the SD card that holds the log.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

/// So many lines on one subject pass at once,
const BURST: u32 = 4;
/// and then one in this time.
const PERIOD: Duration = Duration::from_secs(600);
/// Sixteen for each address of a full line.
const MOST_SUBJECTS: usize = 4096;

struct Allowance {
    /// When all of its burst is available again.
    rested: Instant,
    suppressed: u64,
}

pub struct Throttle<K>(HashMap<K, Allowance>);

impl<K> Default for Throttle<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> Throttle<K> {
    /// If a line about `key` may be logged, how many were suppressed since the last.
    pub fn pass(&mut self, key: K, now: Instant) -> Option<u64> {
        if self.0.len() >= MOST_SUBJECTS && !self.0.contains_key(&key) {
            self.0.retain(|_, subject| subject.rested > now);
            (self.0.len() < MOST_SUBJECTS).then_some(())?;
        }
        let subject = self.0.entry(key).or_insert(Allowance { rested: now, suppressed: 0 });
        if subject.rested > now + PERIOD * (BURST - 1) {
            subject.suppressed += 1;
            return None;
        }
        subject.rested = subject.rested.max(now) + PERIOD;
        Some(std::mem::take(&mut subject.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_each_second_logs_a_burst_and_then_a_count_every_ten_minutes() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let seconds = (0..=1200).map(|second| start + Duration::from_secs(second));
        let passed: Vec<u64> = seconds.filter_map(|now| throttle.pass("crc", now)).collect();
        assert_eq!(passed, [0, 0, 0, 0, 596, 599]);
        assert_eq!(throttle.pass("another", start), Some(0));
    }
}
