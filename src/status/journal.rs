//! The recent faults. Repeats are counted, so that one fault cannot crowd out the others.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::report::{Denial, Episode, Seconds};
use crate::exchange::advice::{departure_advice, quirk_advice, refusal_advice, rejection_advice};
use crate::exchange::{BusEvent, Event, Exchange, Fault, MINUTE, Outcome, Peer};

/// More than a screen holds.
const MOST_ENTRIES: usize = 50;

/// One fault, as an event tells it.
#[derive(Default)]
pub struct Note<'a> {
    kind: &'static str,
    bus: Option<&'a str>,
    address: Option<u8>,
    listener: Option<&'a str>,
    code: Option<u8>,
    client: Option<Peer>,
    unit: Option<u8>,
    detail: Option<Cow<'static, str>>,
    cause: Option<Denial>,
    count: u32,
}

impl<'a> Note<'a> {
    /// The fault that `event` is, if it is one. `shown` says whether its slave has a row.
    pub fn of(event: Event<'a>, shown: bool) -> Option<Self> {
        let note = |kind| Self { kind, count: 1, ..Self::default() };
        let of_client = |kind, cause, listener, client, advice: &'static str| Self {
            listener: Some(listener),
            client,
            cause: Some(cause),
            detail: Some(advice.into()),
            ..note(kind)
        };
        Some(match event {
            Event::ReloadFailed(_) => note("reload_failed"),
            Event::Disconnected(client, why) => {
                let advice = departure_advice(why)?;
                of_client(
                    why.label(),
                    Denial::Departed,
                    &client.listener,
                    Some(client.address.clone()),
                    advice,
                )
            }
            Event::Rejected { listener, peer, reason, .. } => of_client(
                reason.label(),
                Denial::Rejected(reason),
                listener,
                peer.map(Peer::from),
                rejection_advice(reason),
            ),
            Event::Exchange(&Exchange { ref client, unit, refusal: Some(refusal), .. }) => {
                let (kind, advice) = (refusal.label(), refusal_advice(refusal));
                let note = of_client(
                    kind,
                    Denial::Refused(refusal),
                    &client.listener,
                    Some(client.address.clone()),
                    advice,
                );
                Self { unit: Some(unit), ..note }
            }
            Event::Exchange(Exchange { route: Some((bus, address)), answer, .. })
                if answer.outcome == Outcome::Busy =>
            {
                // One that was held back for its slave says nothing about room on the line.
                let address = answer.held_for.map(|_| *address);
                Self { bus: Some(bus), address, cause: Some(Denial::Busy), ..note("busy") }
            }
            Event::Bus(bus, event) => {
                let at = |kind, address| Self { bus: Some(bus), address, ..note(kind) };
                match *event {
                    BusEvent::Down(ref why, outage) => {
                        Self { detail: Some(why.clone().into()), ..at(outage.label(), None) }
                    }
                    BusEvent::Fault { address, kind, count } => {
                        // The timeouts of a scan make one entry.
                        let address = address.filter(|_| shown && kind != Fault::Noise);
                        Self { count, ..at(kind.label(), address) }
                    }
                    BusEvent::Quirk { address, quirk } => Self {
                        detail: Some(quirk_advice(quirk).into()),
                        ..at(quirk.fault().label(), shown.then_some(address))
                    },
                    BusEvent::Reopened => at("reopened", None),
                    BusEvent::Late { address, .. } => at(Fault::Late.label(), Some(address)),
                    BusEvent::Responded { address, exception: code @ Some(_), .. } => {
                        Self { code, ..at("exception", Some(address)) }
                    }
                    BusEvent::Slave { address, up: false, .. } if shown => {
                        at("offline", Some(address))
                    }
                    _ => return None,
                }
            }
            _ => return None,
        })
    }
}

#[derive(Clone)]
struct Logged {
    episode: Episode,
    first: Duration,
    last: Duration,
}

/// In the order in which the episodes began.
#[derive(Clone, Default)]
pub struct Journal(Vec<Logged>);

impl Journal {
    pub fn add(&mut self, note: Note<'_>, now: Duration) {
        let goes_on = |Logged { episode, last, .. }: &Logged| {
            (episode.address, episode.code, episode.kind) == (note.address, note.code, note.kind)
                && (episode.bus.as_deref(), episode.listener.as_deref())
                    == (note.bus, note.listener)
                && *last + MINUTE > now
        };
        let at = self.0.iter().rposition(goes_on).unwrap_or_else(|| self.begin(&note, now));
        let Logged { episode, last, .. } = &mut self.0[at];
        (episode.client, episode.unit, episode.detail) = (note.client, note.unit, note.detail);
        episode.cause = note.cause;
        episode.count += u64::from(note.count);
        *last = now;
    }

    fn begin(&mut self, note: &Note<'_>, now: Duration) -> usize {
        if self.0.len() == MOST_ENTRIES {
            let stalest = (0..MOST_ENTRIES).min_by_key(|&at| self.0[at].last);
            self.0.remove(stalest.unwrap_or_default());
        }
        let episode = Episode {
            kind: note.kind,
            bus: note.bus.map(Arc::from),
            address: note.address,
            listener: note.listener.map(Arc::from),
            client: None,
            unit: None,
            code: note.code,
            detail: None,
            cause: None,
            count: 0,
            first_seconds_ago: Seconds(Duration::ZERO),
            last_seconds_ago: Seconds(Duration::ZERO),
        };
        self.0.push(Logged { episode, first: now, last: now });
        self.0.len() - 1
    }

    /// Those that go on come first, and otherwise the newest.
    pub fn report(self, now: Duration) -> Vec<Episode> {
        let aged = |Logged { episode, first, last }| Episode {
            first_seconds_ago: Seconds::since(first, now),
            last_seconds_ago: Seconds::since(last, now),
            ..episode
        };
        let mut episodes: Vec<Episode> = self.0.into_iter().rev().map(aged).collect();
        episodes.sort_by_key(|episode| episode.last_seconds_ago.0.max(MINUTE));
        episodes
    }
}
