//! Decides which unit ids or addresses of a bus are listed by number.
//!
//! A scan asks 247 addresses that mostly do not exist, and must not bury those that do. A slave
//! that is dead from the start must still be named.

use crate::exchange::PERSISTENT;

/// So many numbers that have never answered are listed at once,
const FIRST_STRANGERS: u8 = 8;
/// and up to so many if they are asked again and again.
const MOST_STRANGERS: u8 = 32;

#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Asked(u8),
    Stranger,
    Known,
}

#[derive(Clone)]
pub struct ListedIds {
    standings: [Listing; 256],
    strangers: u8,
}

impl Default for ListedIds {
    fn default() -> Self {
        Self { standings: [Listing::Asked(0); 256], strangers: 0 }
    }
}

impl ListedIds {
    /// `number` is configured, or has answered.
    pub fn confirm(&mut self, number: u8) {
        let before = std::mem::replace(&mut self.standings[usize::from(number)], Listing::Known);
        self.strangers -= u8::from(before == Listing::Stranger);
    }

    /// Notes that `number` was asked in vain.
    pub fn miss(&mut self, number: u8) {
        let standing = &mut self.standings[usize::from(number)];
        if let Listing::Asked(times) = *standing {
            let times = times.saturating_add(1);
            let room = if times >= PERSISTENT as u8 { MOST_STRANGERS } else { FIRST_STRANGERS };
            let listed = self.strangers < room;
            self.strangers += u8::from(listed);
            *standing = if listed { Listing::Stranger } else { Listing::Asked(times) };
        }
    }

    pub fn lists(&self, number: u8) -> bool {
        !matches!(self.standings[usize::from(number)], Listing::Asked(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(ids: &ListedIds) -> usize {
        (0..=255).filter(|&number| ids.lists(number)).count()
    }

    #[test]
    fn a_scan_lists_few_and_leaves_room_for_a_dead_slave() {
        let mut ids = ListedIds::default();
        (1..=247).for_each(|number| ids.miss(number));
        assert_eq!(listed(&ids), 8);
        (0..2).for_each(|_| ids.miss(200));
        assert!(ids.lists(200));
    }

    #[test]
    fn strangers_are_bounded_but_a_slave_that_answers_is_always_listed() {
        let mut ids = ListedIds::default();
        (0..1000).flat_map(|_| 0..=255).for_each(|number| ids.miss(number));
        assert_eq!(listed(&ids), 32);
        ids.confirm(250);
        assert!(ids.lists(250));
    }
}
