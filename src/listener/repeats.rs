//! Tells a UDP peer's repeat of an answered write from a new write. Pure: time is an argument.
//!
//! A datagram that equals the peer's latest write, or one that was outstanding with it, gets the same
//! answer again within [`WINDOW`]. That rests on a new request having a new transaction id, so it
//! holds only for a write whose id neither the request before it nor a recent write had.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::session::{MOST_OUTSTANDING, Message};
use crate::protocol::{exception, request};

/// Repeats do not extend it, so a peer that only ever sends one datagram is not locked out.
const WINDOW: Duration = Duration::from_secs(2);
const MOST_WRITES: usize = MOST_OUTSTANDING;

#[derive(Default)]
pub struct Repeats {
    last_id: Option<u16>,
    /// The oldest first, and one for each id. They outlast the window, to show which ids are reused.
    writes: VecDeque<Write>,
}

struct Write {
    request: Message,
    is_repeatable: bool,
    /// When it was answered, and its reply, which a broadcast may lack.
    answer: Option<(Instant, Option<Bytes>)>,
}

impl Repeats {
    /// If `request` is a repeat, the reply that it got.
    pub fn stored(&self, request: &Message, now: Instant) -> Option<Option<Bytes>> {
        let write = self.writes.iter().find(|write| write.request == *request)?;
        let (at, reply) = write.answer.as_ref()?;
        (write.is_repeatable && now < *at + WINDOW).then(|| reply.clone())
    }

    pub fn submitted(&mut self, request: &Message) {
        let id = request.transaction;
        let keeps_id = self.last_id.replace(id) == Some(id);
        // Another try at a write that got "busy" says nothing about the peer's ids.
        let is_retried = |write: &Write| write.request == *request && write.answer.is_none();
        if self.writes.iter().any(is_retried) {
            return;
        }
        let is_read = request::is_read(&request.pdu);
        for write in &mut self.writes {
            // A peer that has gone on to another write is not waiting for the earlier answers.
            if write.request.transaction == id || !is_read && write.answer.is_some() {
                write.is_repeatable = false;
            }
        }
        if is_read {
            return;
        }
        let earlier = self.writes.iter().position(|write| write.request.transaction == id);
        let is_repeatable = !keeps_id && earlier.is_none();
        if let Some(index) = earlier.or((self.writes.len() == MOST_WRITES).then_some(0)) {
            self.writes.remove(index);
        }
        self.writes.push_back(Write { request: request.clone(), is_repeatable, answer: None });
    }

    pub fn answered(&mut self, request: &Message, reply: Option<Bytes>, now: Instant) {
        if let Some(write) = self.writes.iter_mut().find(|write| write.request == *request) {
            // Busy says that the write was not carried out, and invites another try.
            let busy = reply == Some(exception::reply(&request.pdu, exception::BUSY));
            write.answer = (!busy).then_some((now, reply));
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
    fn a_repeated_read_does_not_expose_a_write() {
        let datagrams = [(0, 1, ON), (1, 2, READ), (2, 2, READ), (3, 1, ON)];
        assert_eq!(carried_out(&datagrams, ON), [0, 1, 2]);
    }

    #[test]
    fn writes_that_were_outstanding_together_are_all_remembered() {
        let (now, mut repeats) = (Instant::now(), Repeats::default());
        let write = |transaction| Message { transaction, unit: 1, pdu: hex(ON).into() };
        (0..16).for_each(|id| repeats.submitted(&write(id)));
        (0..16).for_each(|id| repeats.answered(&write(id), None, now));
        assert!((0..16).all(|id| repeats.stored(&write(id), now).is_some()));
    }

    #[test]
    fn a_peer_that_has_one_id_for_on_and_one_for_off_is_obeyed() {
        assert_eq!(
            carried_out(&[(0, 1, ON), (1, 2, OFF), (2, 1, ON), (3, 2, OFF)], ON),
            [0, 1, 2, 3]
        );
    }

    #[test]
    fn a_write_is_forgotten_once_its_id_has_served_another_request() {
        for other in [OFF, READ] {
            let datagrams = [(0, 1, ON), (1, 2, READ), (2, 1, other), (3, 2, READ), (4, 1, ON)];
            assert_eq!(carried_out(&datagrams, ON), [0, 1, 2, 3, 4]);
        }
    }

    #[test]
    fn a_peer_that_cycles_through_few_ids_is_obeyed_after_one_window() {
        for other in [OFF, READ] {
            let turn = |n: u64| (100 * n, (n % 4) as u16, [ON, other][n as usize % 2]);
            let datagrams: Vec<_> = (0..=100).map(turn).collect();
            assert!(carried_out(&datagrams, ON).ends_with(&Vec::from_iter(24..=100)));
        }
    }

    #[test]
    fn the_try_after_a_busy_one_is_not_carried_out_twice() {
        let (now, mut repeats) = (Instant::now(), Repeats::default());
        let request = Message { transaction: 1, unit: 1, pdu: hex(ON).into() };
        for reply in ["85 06", ON] {
            assert_eq!(repeats.stored(&request, now), None);
            repeats.submitted(&request);
            repeats.answered(&request, Some(hex(reply).into()), now);
        }
        assert_eq!(repeats.stored(&request, now), Some(Some(hex(ON).into())));
    }

    #[test]
    fn a_busy_write_may_be_tried_again_but_not_one_that_may_have_been_carried_out() {
        assert_eq!(carried_out(&[(0, 1, ON), (1, 1, ON)], "85 06"), [0, 1]);
        assert_eq!(carried_out(&[(0, 1, ON), (1, 1, ON)], "85 0B"), [0]);
    }
}
