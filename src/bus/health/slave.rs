//! One slave's misses since its last sign of life, and when it is probed next.

use std::time::{Duration, Instant};

use crate::bus::ClientId;
use crate::config::Profile;

/// A prime, so that it does not always fall on the last read of a client's list.
const WAKE_EVERY: u32 = 7;

/// Whether a slave has answered a request before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Answered,
    Unanswered,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Answered, Self::Unanswered];
}

/// The reads of one [`Kind`].
#[derive(Default)]
struct Reads {
    misses: u32,
    /// When the next probe is due, and who sent the last.
    probe: Option<(Instant, ClientId)>,
    probes: u32,
}

#[derive(Default)]
pub struct Slave {
    pub signs_of_life: u64,
    /// What was last reported of it.
    pub is_up: Option<bool>,
    misses: u32,
    has_missed_a_write: bool,
    reads: [Reads; 2],
}

impl Slave {
    pub fn refuses(&self, kind: Kind, offline_after: u32) -> bool {
        self.reads[kind as usize].misses >= offline_after
    }

    pub fn rations_writes(&self, offline_after: u32) -> bool {
        self.misses >= offline_after && self.has_missed_a_write
    }

    pub fn is_probe_due(&self, kind: Kind, now: Instant) -> bool {
        self.reads[kind as usize].probe.is_none_or(|(due, _)| due <= now)
    }

    /// Some slaves sleep, and a lone frame only wakes them. So now and then any read may follow a probe.
    pub fn may_be_woken(&self, kind: Kind, profile: &Profile, now: Instant) -> bool {
        let Reads { probe, probes, .. } = self.reads[kind as usize];
        probes % WAKE_EVERY == WAKE_EVERY - 1
            && probe.is_some_and(|(due, _)| now < due)
            && !profile.retry_silence
    }

    pub fn probed(&mut self, kind: Kind, client: ClientId, profile: &Profile, now: Instant) {
        let reads = &mut self.reads[kind as usize];
        reads.probes = reads.probes.wrapping_add(1);
        reads.probe = Some((now + profile.probe_interval, client));
    }

    pub fn put_off_probes(&mut self, of: ClientId, by: Duration) {
        let probes = self.reads.iter_mut().flat_map(|reads| &mut reads.probe);
        probes.filter(|(_, client)| *client == of).for_each(|(due, _)| *due += by);
    }

    /// Returns whether that is news.
    pub fn alive(&mut self) -> bool {
        let alive =
            Self { signs_of_life: self.signs_of_life + 1, is_up: Some(true), ..Self::default() };
        std::mem::replace(self, alive).is_up != Some(true)
    }

    /// It has missed a `read` of this kind, or else a write. Returns whether it has just gone offline.
    pub fn missed(
        &mut self,
        read: Option<Kind>,
        client: ClientId,
        profile: &Profile,
        now: Instant,
    ) -> bool {
        self.misses = self.misses.saturating_add(1);
        self.has_missed_a_write |= read.is_none();
        // A miss counts against all reads that are no likelier to be answered.
        for reads in &mut self.reads[read.map_or(Kind::ALL.len(), |kind| kind as usize)..] {
            reads.misses = reads.misses.saturating_add(1);
            if reads.misses == profile.offline_after {
                reads.probe = Some((now + profile.probe_interval, client));
            }
        }
        (1..=self.misses).contains(&profile.offline_after)
            && self.is_up.replace(false) != Some(false)
    }
}
