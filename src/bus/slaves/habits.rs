//! What a slave does that the standard does not foresee.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::time::Instant;

use crate::bus::ahead::Trouble;
use crate::bus::single_writes;
use crate::exchange::{PERSISTENT, Quirk, REMEMBERED, RefusedForm};
use crate::protocol::request;

/// After so many replies in a row without padding, earlier padding is forgotten.
const CLEAN_RUN: u8 = 8;

#[derive(Default)]
pub struct Habits {
    pub quirks: Quirks,
    pub padding: Padding,
    /// Which of its requests have come back as they were sent, besides the reply.
    pub copies: Option<Copies>,
    /// Until when reads of each function are not merged.
    pub unmergeable: BTreeMap<u8, Instant>,
    /// What went wrong with the last block of `read_ahead`.
    pub blocks: Option<Trouble>,
    /// The last write of one item whose form it refused, and when.
    refused_form: Option<(RefusedForm, Instant)>,
}

impl Habits {
    /// `asked` has had a reply, which may be an `exception`.
    pub fn learn_form(&mut self, asked: &[u8], exception: Option<u8>, now: Instant) {
        let function = request::function(asked);
        match exception.map(|code| single_writes::cure(asked, code)) {
            Some(Some(cure)) => self.refused_form = Some((RefusedForm { function, cure }, now)),
            Some(None) => {}
            None => _ = self.refused_form.take_if(|(form, _)| form.function == function),
        }
    }

    pub fn refused_form(&self, now: Instant) -> Option<RefusedForm> {
        self.refused_form.filter(|(_, at)| now < *at + REMEMBERED).map(|(form, _)| form)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copies {
    OfWrites,
    OfReads,
}

/// How many zeros follow its replies. A frame with zeros after it still has a right CRC, so where
/// a reply's length is not known, only this tells padding from a CRC that ends in zero.
#[derive(Default)]
pub struct Padding {
    /// `None` until it has replied.
    pub zeros: Option<usize>,
    /// The replies since it last sent any.
    clean: u8,
}

impl Padding {
    pub fn learn(&mut self, zeros: usize) {
        if zeros == 0 && self.zeros.is_some() && self.clean < CLEAN_RUN {
            self.clean += 1;
        } else {
            *self = Self { zeros: Some(zeros), clean: 0 };
        }
    }
}

struct OddReplies {
    quirk: Quirk,
    count: u32,
    last: Instant,
    /// No good reply has come since.
    is_latest: bool,
}

/// Its odd replies, each of which one key would accept. At most one of each kind.
#[derive(Default)]
pub struct Quirks(Vec<OddReplies>);

impl Quirks {
    pub fn add(&mut self, quirk: Quirk, now: Instant) {
        let before = self.0.iter().find(|it| it.quirk == quirk && now < it.last + REMEMBERED);
        let count = before.map_or(1, |it| it.count.saturating_add(1));
        self.0.retain(|it| discriminant(&it.quirk) != discriminant(&quirk));
        self.0.push(OddReplies { quirk, count, last: now, is_latest: true });
    }

    pub fn answered(&mut self) {
        self.0.iter_mut().for_each(|it| it.is_latest = false);
    }

    /// One odd reply among good ones may be an accident, or the confirmation of a new address. But
    /// many devices are odd only in confirming a write, which may be rare among the reads.
    pub fn list(&self, now: Instant) -> Vec<Quirk> {
        let is_habit = |it: &OddReplies| it.count >= PERSISTENT || it.quirk == Quirk::Strict;
        let is_shown =
            |it: &&OddReplies| it.is_latest || is_habit(it) && now < it.last + REMEMBERED;
        let mut quirks: Vec<Quirk> = self.0.iter().filter(is_shown).map(|it| it.quirk).collect();
        quirks.sort();
        quirks
    }
}
