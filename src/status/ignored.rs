//! The requests that a slave ignores although it answers others.
//!
//! A miss counts against a request only once the slave has answered another since, so a night
//! without power counts once. One answer to the request clears it.

use std::time::Duration;

use super::attempts::Ask;

/// So many misses in a row show that a request is ignored,
const IF_NEVER_ANSWERED: u32 = 3;
/// or so many if the slave used to answer it.
const IF_ONCE_ANSWERED: u32 = 10;
const MOST_SUSPECTS: usize = 16;
const MOST_ANSWERED: usize = 256;
/// A request that nobody has sent for so long is no longer shown.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Suspect {
    ask: Ask,
    misses: u32,
    /// Its last miss is not counted yet.
    pending: bool,
    last: Duration,
}

#[derive(Clone, Default)]
pub struct Ignored {
    suspects: Vec<Suspect>,
    /// Sorted.
    answered: Vec<Ask>,
}

impl Ignored {
    pub fn missed(&mut self, ask: Ask, now: Duration) {
        if let Some(suspect) = self.suspects.iter_mut().find(|it| it.ask == ask) {
            (suspect.pending, suspect.last) = (true, now);
            return;
        }
        if self.suspects.len() == MOST_SUSPECTS {
            self.suspects.sort_by_key(|it| (it.last + MEMORY > now, it.misses));
            self.suspects.remove(0);
        }
        self.suspects.push(Suspect { ask, misses: 0, pending: true, last: now });
    }

    pub fn answered(&mut self, ask: Ask) {
        self.suspects.retain(|it| it.ask != ask);
        for suspect in &mut self.suspects {
            let counted = std::mem::take(&mut suspect.pending);
            suspect.misses = suspect.misses.saturating_add(counted.into());
        }
        if let (Err(at), ..MOST_ANSWERED) = (self.answered.binary_search(&ask), self.answered.len())
        {
            self.answered.insert(at, ask);
        }
    }

    /// The slave was only slow, so its last misses were none.
    pub fn excuse(&mut self) {
        self.suspects.iter_mut().for_each(|suspect| suspect.pending = false);
    }

    fn is_proven(&self, Suspect { ask, misses, .. }: &Suspect) -> bool {
        let is_known = self.answered.len() == MOST_ANSWERED || self.answered.contains(ask);
        *misses >= if is_known { IF_ONCE_ANSWERED } else { IF_NEVER_ANSWERED }
    }

    pub fn has(&self, ask: Option<Ask>) -> bool {
        self.suspects.iter().any(|it| Some(it.ask) == ask && self.is_proven(it))
    }

    /// Those that clients still send, in order.
    pub fn list(&self, now: Duration) -> Vec<Ask> {
        let proven = self.suspects.iter().filter(|it| it.last + MEMORY > now && self.is_proven(it));
        let mut asks: Vec<Ask> = proven.map(|it| it.ask).collect();
        asks.sort();
        asks
    }
}
