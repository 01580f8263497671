//! Tells a UDP peer's repeat of an answered write from a new write. Pure: time is an argument.
//!
//! A datagram that equals the peer's latest write, within [`WINDOW`] of the answer, gets that answer
//! again. That rests on a new request having a new transaction id. So it does not hold for a peer
//! whose last two requests had the same id, until its id changes.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::session::Message;
use crate::protocol::{exception, request};

/// Repeats do not extend it, so a peer that only ever sends one datagram is not locked out.
const WINDOW: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Repeats {
    last_id: Option<u16>,
    reuses_id: bool,
    latest_write: Option<Message>,
    /// When that was answered, and its reply, which a broadcast may lack.
    answer: Option<(Instant, Option<Bytes>)>,
}

impl Repeats {
    /// If `request` is a repeat, the reply that it got.
    pub fn stored(&self, request: &Message, now: Instant) -> Option<Option<Bytes>> {
        let (at, reply) = self.answer.as_ref()?;
        let repeats = !self.reuses_id && self.latest_write.as_ref() == Some(request);
        (repeats && now < *at + WINDOW).then(|| reply.clone())
    }

    pub fn submitted(&mut self, request: &Message) {
        self.reuses_id = self.last_id.replace(request.transaction) == Some(request.transaction);
        if !request::is_read(&request.pdu) {
            (self.latest_write, self.answer) = (Some(request.clone()), None);
        }
    }

    pub fn answered(&mut self, request: &Message, reply: Option<Bytes>, now: Instant) {
        if self.latest_write.as_ref() == Some(request) {
            // Busy says that the write was not carried out, and invites another try.
            let busy = reply == Some(exception::reply(&request.pdu, exception::BUSY));
            self.answer = (!busy).then_some((now, reply));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    const ON: &str = "05 0000 FF00";
    const OFF: &str = "05 0000 0000";
    const READ: &str = "01 0000 0001";

    /// Which of the datagrams, each a time in milliseconds, an id and a PDU, are carried out.
    fn carried_out(datagrams: &[(u64, u16, &str)], reply: &str) -> Vec<usize> {
        let (start, mut repeats) = (Instant::now(), Repeats::default());
        let is_new = |index: &usize| {
            let (time, transaction, pdu) = datagrams[*index];
            let request = Message { transaction, unit: 1, pdu: hex(pdu).into() };
            let (now, reply) = (start + Duration::from_millis(time), Some(hex(reply).into()));
            if let Some(stored) = repeats.stored(&request, now) {
                assert_eq!(stored, reply);
                return false;
            }
            repeats.submitted(&request);
            repeats.answered(&request, reply, now);
            true
        };
        (0..datagrams.len()).filter(is_new).collect()
    }

    #[test]
    fn a_repeat_is_not_carried_out_even_after_a_read_but_a_new_id_is() {
        let datagrams = [(0, 1, ON), (5, 1, ON), (9, 2, READ), (1999, 1, ON), (1999, 3, ON)];
        assert_eq!(carried_out(&datagrams, ON), [0, 2, 4]);
    }

    #[test]
    fn a_peer_that_reuses_its_id_is_obeyed_until_the_id_changes() {
        let datagrams = [(0, 0, ON), (1, 0, OFF), (2, 0, ON), (3, 0, ON), (4, 1, ON), (5, 1, ON)];
        assert_eq!(carried_out(&datagrams, ON), [0, 1, 2, 3, 4]);
        assert_eq!(carried_out(&[(0, 0, READ), (1, 0, ON), (2, 0, ON)], ON), [0, 1, 2]);
    }

    #[test]
    fn a_peer_that_only_ever_sends_one_datagram_is_obeyed_after_the_window() {
        let datagrams = [0, 1000, 1999, 2000, 2100].map(|time| (time, 0, ON));
        assert_eq!(carried_out(&datagrams, ON), [0, 3, 4]);
    }

    #[test]
    fn a_busy_write_may_be_tried_again_but_not_one_that_may_have_been_carried_out() {
        assert_eq!(carried_out(&[(0, 1, ON), (1, 1, ON)], "85 06"), [0, 1]);
        assert_eq!(carried_out(&[(0, 1, ON), (1, 1, ON)], "85 0B"), [0]);
    }
}
