//! Recent replies, for slaves that have a `cache`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::Job;
use super::span::Span;
use crate::config::Profile;
use crate::protocol::{exception, reply};

/// A quarter of a megabyte at most.
pub const MOST_REPLIES: usize = 1024;

struct Stored {
    reply: Bytes,
    /// When the request was sent: the slave cannot have taken the values earlier.
    asked: Instant,
    /// Another unit id for the address may be stricter, or use another speed.
    profile: Arc<Profile>,
}

impl Stored {
    fn serves<T>(&self, read: &Job<T>, now: Instant) -> bool {
        read.profile.cache.is_some_and(|age| now < self.asked + age) && self.profile == read.profile
    }
}

#[derive(Default)]
pub struct Cache(BTreeMap<(u8, Bytes), Stored>);

impl Cache {
    /// The reply to an equal read.
    pub fn get<T>(&self, read: &Job<T>, now: Instant) -> Option<Bytes> {
        read.profile.cache?;
        let stored = self.0.get(&(read.address, read.request.clone()))?;
        stored.serves(read, now).then(|| stored.reply.clone())
    }

    /// The reply, cut from the newest one that covers all of `read`.
    pub fn get_part<T>(&self, read: &Job<T>, now: Instant) -> Option<Bytes> {
        let part = Span::of(&read.request)?;
        let (first, last) = part.neighbours();
        let near = self.0.range((read.address, first)..=(read.address, last));
        let covering = near.filter(|((_, whole), stored)| {
            Span::of(whole).is_some_and(|whole| whole.covers(part)) && stored.serves(read, now)
        });
        let ((_, whole), stored) = covering.max_by_key(|(_, stored)| stored.asked)?;
        reply::slice(whole, &stored.reply, &read.request)
    }

    pub fn put(
        &mut self,
        address: u8,
        request: &Bytes,
        profile: &Arc<Profile>,
        reply: &Bytes,
        asked: Instant,
    ) {
        let is_exception = reply.first().is_none_or(|function| function & exception::FLAG != 0);
        if profile.cache.is_none() || is_exception {
            return;
        }
        let stored = Stored { reply: reply.clone(), asked, profile: profile.clone() };
        self.0.insert((address, request.clone()), stored);
        if self.0.len() > MOST_REPLIES {
            let oldest = self.0.iter().min_by_key(|(_, stored)| stored.asked);
            if let Some(key) = oldest.map(|(key, _)| key.clone()) {
                self.0.remove(&key);
            }
        }
    }

    /// Forgets the replies of one address, or of all.
    pub fn empty(&mut self, address: Option<u8>) {
        self.0.retain(|(of, _), _| address.is_some_and(|address| address != *of));
    }
}
