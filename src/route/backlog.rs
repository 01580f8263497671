//! When each part of one client's requests goes to its bus, and what answer the client gets.
//!
//! An ordinary request is one part, and goes at once unless it would overtake another:
//!
//! - A read has one part on each bus at a time. A write has one part out at a time.
//! - No part passes an earlier one for the same bus.
//! - Nothing passes a write that waits here, nor one of several parts until it has its answer.
//! - After a part has failed, no further part of its request goes.

use std::collections::VecDeque;

use bytes::Bytes;

use super::map::{self, Part};
use crate::exchange::{Answer, Outcome, Source};
use crate::protocol::{exception, request};

enum PartState {
    Waiting,
    /// At its bus, under this number.
    Out(u64),
    Succeeded(Answer),
    /// It failed, or will never go.
    Over,
}

struct Outstanding<T> {
    context: T,
    /// The client's request, if it is to a mapped unit.
    mapped: Option<Bytes>,
    writes: bool,
    parts: Vec<(Part, PartState)>,
    /// The first part's that failed.
    failure: Option<Answer>,
    has_started: bool,
}

/// A request with its answer.
pub struct Finished<T> {
    pub context: T,
    pub answer: Answer,
    /// The request went to a bus as it is, so that bus reports it.
    pub was_forwarded: bool,
}

/// Its caller bounds the number of requests. `T` comes back with each part, and with the answer.
pub struct Backlog<T> {
    entries: VecDeque<Outstanding<T>>,
    numbered: u64,
}

impl<T> Backlog<T> {
    pub fn new() -> Self {
        Self { entries: VecDeque::with_capacity(1), numbered: 0 }
    }

    /// `mapped` is the request that `parts` were cut from, if they were.
    pub fn push(&mut self, context: T, parts: Vec<Part>, mapped: Option<Bytes>) {
        let writes = parts.iter().any(|part| !request::is_read(&part.pdu));
        let parts = parts.into_iter().map(|part| (part, PartState::Waiting)).collect();
        self.entries.push_back(Outstanding {
            context,
            mapped,
            writes,
            parts,
            failure: None,
            has_started: false,
        });
    }

    /// A part that must go to its bus now, and the number for [`Self::answered`].
    pub fn next_part(&mut self) -> Option<(u64, &T, &Part)> {
        let (entry, part) = self.find_ready()?;
        let entry = &mut self.entries[entry];
        self.numbered += 1;
        (entry.parts[part].1, entry.has_started) = (PartState::Out(self.numbered), true);
        Some((self.numbered, &entry.context, &entry.parts[part].0))
    }

    fn find_ready(&self) -> Option<(usize, usize)> {
        // Buses go by name, since a reload can change their order.
        let mut awaited: Vec<&str> = Vec::new();
        for (index, entry) in self.entries.iter().enumerate().filter(|(_, it)| !it.is_finished()) {
            let (mut own, several) = (Vec::new(), entry.parts.len() > 1);
            for (at, (part, state)) in entry.parts.iter().enumerate() {
                let bus = &*part.route.bus_name;
                match state {
                    PartState::Waiting if awaited.contains(&bus) => {}
                    PartState::Waiting if own.contains(&bus) => awaited.push(bus),
                    PartState::Waiting => return Some((index, at)),
                    PartState::Out(_) if several => own.push(bus),
                    PartState::Out(_) | PartState::Succeeded(_) | PartState::Over => continue,
                }
                if entry.writes {
                    return None;
                }
            }
        }
        None
    }

    pub fn answered(&mut self, number: u64, answer: Answer) {
        for entry in &mut self.entries {
            let mut states = entry.parts.iter_mut().map(|(_, state)| state);
            match states.find(|state| matches!(state, PartState::Out(out) if *out == number)) {
                Some(state) if answer.outcome == Outcome::Ok => {
                    return *state = PartState::Succeeded(answer);
                }
                Some(state) => {
                    *state = PartState::Over;
                    return entry.fail(answer);
                }
                None => {}
            }
        }
    }

    /// No further part goes. Those that are out are still awaited.
    pub fn cancel(&mut self) {
        for entry in &mut self.entries {
            if entry.any(|state| matches!(state, PartState::Waiting)) {
                entry.fail(Answer::local(Outcome::Cancelled, None));
            }
        }
    }

    pub fn take_finished(&mut self) -> Option<Finished<T>> {
        let index = self.entries.iter().position(Outstanding::is_finished)?;
        self.entries.remove(index).map(Outstanding::finish)
    }

    /// Ends all requests, with no wait for the parts that are out.
    pub fn abandon(&mut self) -> impl Iterator<Item = Finished<T>> {
        self.entries.drain(..).map(|mut entry| {
            if !entry.is_finished() {
                entry.fail(Answer::local(Outcome::Cancelled, None));
            }
            entry.finish()
        })
    }
}

impl<T> Outstanding<T> {
    fn any(&self, is: impl Fn(&PartState) -> bool) -> bool {
        self.parts.iter().any(|(_, state)| is(state))
    }

    fn is_finished(&self) -> bool {
        !self.any(|state| matches!(state, PartState::Waiting | PartState::Out(_)))
    }

    fn fail(&mut self, answer: Answer) {
        self.failure.get_or_insert(answer);
        let waiting =
            self.parts.iter_mut().filter(|(_, state)| matches!(state, PartState::Waiting));
        waiting.for_each(|(_, state)| *state = PartState::Over);
    }

    fn finish(mut self) -> Finished<T> {
        let answer = match (&self.mapped, self.parts.first()) {
            (Some(whole), _) => Answer { source: Source::Map, ..self.join(whole) },
            (None, Some((_, PartState::Succeeded(answer)))) => answer.clone(),
            (None, _) => self.failure.take().unwrap_or(Answer::local(Outcome::Cancelled, None)),
        };
        Finished {
            answer,
            was_forwarded: self.mapped.is_none() && self.has_started,
            context: self.context,
        }
    }

    fn join(&self, whole: &[u8]) -> Answer {
        let failed = |outcome, code: Option<u8>| {
            Answer::local(outcome, code.map(|code| exception::reply(whole, code)))
        };
        let Some(Answer { outcome, reply, .. }) = &self.failure else {
            let replies = self.parts.iter().map(|(part, state)| match state {
                PartState::Succeeded(Answer { reply: Some(reply), .. }) => (part, &reply[..]),
                _ => (part, &[][..]),
            });
            return match map::join(whole, replies) {
                None => failed(Outcome::Damaged, Some(exception::TARGET_FAILED)),
                reply => Answer::local(Outcome::Ok, reply),
            };
        };
        let code = reply.as_ref().map(|it| exception::code(it).unwrap_or(exception::TARGET_FAILED));
        if self.writes
            && self.any(|state| matches!(state, PartState::Succeeded(_) | PartState::Out(_)))
        {
            // Busy would tell the client that nothing was carried out.
            let honest =
                |code| if code == exception::BUSY { exception::DEVICE_FAILURE } else { code };
            return failed(Outcome::Partial, code.map(honest));
        }
        failed(*outcome, code)
    }
}
