//! Shares out turns among requests that cannot wait for one, since they are refused at once.
//!
//! When a turn is due, it is kept for the refused request that has gone longest without one, however
//! seldom that is asked. Any other request stands back once, and may go if it is asked again first.
//! But if another that stood back has gone longer without a turn, the turn is first kept for that one.
//! So no order or period of polls shuts a request out, and one that is gone holds nobody up for long.

use std::collections::BTreeMap;

use crate::bus::recent::Recent;

#[derive(Default)]
struct Mark {
    /// The last turn that it had. They count from 1.
    had: u64,
    state: State,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Content,
    Refused,
    /// It has stood back since this turn was had.
    StoodBack(u64),
    Owed,
}

#[derive(Default)]
struct Group {
    turns: u64,
    /// If the next turn is kept for a request, the last one that this had.
    kept_for: Option<u64>,
    /// That request has not come, so the turn is kept for a second.
    is_passed_on: bool,
}

/// Each group `G` has turns of its own, for the keys `K`.
pub struct Rotation<G, K> {
    groups: BTreeMap<G, Group>,
    marks: Recent<(G, Option<K>), Mark>,
}

impl<G, K> Default for Rotation<G, K> {
    fn default() -> Self {
        Self { groups: BTreeMap::new(), marks: Recent::default() }
    }
}

impl<G: Ord + Copy, K: Ord + Copy> Rotation<G, K> {
    /// Whether `key` may go now. If it does, [`Self::went`] follows.
    pub fn may_go(&mut self, name: G, key: K, due: bool) -> bool {
        let group = self.groups.entry(name).or_default();
        let mark = self.marks.touch((name, Some(key)), Mark::default);
        let (had, stood_back) = (mark.had, State::StoodBack(group.turns));
        let is_back = mark.state == stood_back;
        if mark.state == State::Owed || due && is_back && group.is_passed_on {
            return true;
        }
        if !is_back {
            mark.state = State::Refused;
        }
        if !due {
            return false;
        }
        if group.kept_for.is_none() || is_back {
            let marks = self.marks.range_mut((name, None)..).take_while(|((of, _), _)| *of == name);
            let waiting = marks.map(|(_, mark)| mark).filter(|mark| match mark.state {
                state if is_back => state == stood_back,
                state => matches!(state, State::Refused | State::StoodBack(_)),
            });
            let first = waiting.filter(|mark| mark.had < had).min_by_key(|mark| mark.had);
            let Some(first) = first else { return true };
            (first.state, group.kept_for) = (State::Owed, Some(first.had));
            // All stand back anew.
            (group.turns, group.is_passed_on) = (group.turns + u64::from(is_back), is_back);
        }
        let stands_back = group.kept_for.is_some_and(|theirs| theirs < had);
        if stands_back {
            self.marks.touch((name, Some(key)), Mark::default).state =
                State::StoodBack(group.turns);
        }
        !stands_back
    }

    pub fn is_owed(&self, name: G, key: K) -> bool {
        self.marks.get(&(name, Some(key))).is_some_and(|mark| mark.state == State::Owed)
    }

    pub fn went(&mut self, name: G, key: K) {
        let group = self.groups.entry(name).or_default();
        *group = Group { turns: group.turns + 1, ..Group::default() };
        *self.marks.touch((name, Some(key)), Mark::default) =
            Mark { had: group.turns, state: State::Content };
    }

    pub fn forget(&mut self, name: G) {
        if self.groups.remove(&name).is_some() {
            self.marks.retain(|(of, _)| *of != name);
        }
    }
}
