//! The odd habits that a slave has shown, each of which one key would accept.

use std::mem::discriminant;
use std::time::Duration;

use crate::exchange::Quirk;

/// One odd reply among good ones may be an accident, or the confirmation of a new address.
const HABIT: u32 = 3;
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Seen {
    quirk: Quirk,
    count: u32,
    last: Duration,
    /// No good reply has come since.
    is_latest: bool,
}

/// At most one of each kind.
#[derive(Clone, Default)]
pub struct Quirks(Vec<Seen>);

impl Quirks {
    pub fn add(&mut self, quirk: Quirk, now: Duration) {
        let before = self.0.iter().find(|it| it.quirk == quirk && it.last + MEMORY > now);
        let count = before.map_or(1, |it| it.count.saturating_add(1));
        self.0.retain(|it| discriminant(&it.quirk) != discriminant(&quirk));
        self.0.push(Seen { quirk, count, last: now, is_latest: true });
    }

    pub fn answered(&mut self) {
        self.0.iter_mut().for_each(|it| it.is_latest = false);
    }

    pub fn report(&self, now: Duration) -> Vec<Quirk> {
        // Many devices are odd only in confirming a write, which may be rare among the reads.
        let is_habit = |it: &Seen| it.count >= HABIT || it.quirk == Quirk::Strict;
        let shown =
            self.0.iter().filter(|it| it.is_latest || is_habit(it) && it.last + MEMORY > now);
        let mut quirks: Vec<Quirk> = shown.map(|it| it.quirk).collect();
        quirks.sort();
        quirks
    }
}
