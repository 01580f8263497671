//! The rules one at a time. [`seeded`] mixes them.

mod seeded;

use std::time::{Duration, Instant};

use super::Overhearer;
use super::polls::MOST_POLLS;
use crate::exchange::{BusEvent, SlaveState};
use crate::protocol::{hex, request, rtu};

const AGE: Duration = Duration::from_secs(60);

fn overhearer(keys: &str) -> Overhearer {
    let keys = format!("listen_only = true\ncache = \"1m\"\n{keys}");
    Overhearer::new(crate::testing::config(&keys).buses.remove(0))
}

struct Ear {
    overhearer: Overhearer,
    now: Instant,
}

impl Ear {
    /// Hears these frames, each an address and a PDU in hex.
    fn after(frames: &[&str]) -> Self {
        let mut ear = Self { overhearer: overhearer(""), now: Instant::now() };
        ear.hear(frames);
        ear
    }

    fn hear(&mut self, frames: &[&str]) {
        frames.iter().for_each(|text| self.hear_bytes(&frame(text)));
    }

    fn hear_bytes(&mut self, bytes: &[u8]) {
        bytes.chunks(3).for_each(|lump| self.overhearer.receive(lump, self.now));
        self.wait(Duration::from_millis(200));
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.overhearer.settle(self.now);
    }

    /// The data that a client gets from address 1.
    fn data(&self, read: &str) -> Option<Vec<u8>> {
        Some(self.overhearer.reply(1, &hex(read), AGE, self.now)?[2..].to_vec())
    }
}

fn frame(text: &str) -> Vec<u8> {
    let bytes = hex(text);
    rtu::encode(bytes[0], &bytes[1..])
}

#[test]
fn a_read_is_served_from_one_reply_where_one_covers_it_and_else_from_the_newest_of_several() {
    let mut ear = Ear::after(&["01 03 0000 0002", "01 03 04 0A0A 0B0B"]);
    ear.hear(&["01 03 0001 0002", "01 03 04 1B1B 1C1C"]);
    assert_eq!(ear.data("03 0000 0002"), Some(hex("0A0A 0B0B")));
    assert_eq!(ear.data("03 0000 0003"), Some(hex("0A0A 1B1B 1C1C")));
    assert_eq!((ear.data("03 0000 0004"), ear.data("04 0000 0001")), (None, None));
    ear.wait(AGE - Duration::from_millis(500));
    assert_eq!((ear.data("03 0000 0001"), ear.data("03 0001 0001")), (None, Some(hex("1B1B"))));
}

#[test]
fn a_write_a_broadcast_or_a_lone_confirmation_makes_its_offsets_unknown_until_they_are_read() {
    let read = ["01 03 0000 0003", "01 03 06 0001 0002 0003"];
    for write in
        ["01 06 0001 0009", "00 10 0001 0001 02 0009", "01 10 0001 0001", "01 16 0001 0000 0001"]
    {
        let mut ear = Ear::after(&read);
        ear.hear(&[write]);
        assert_eq!((ear.data("03 0001 0001"), ear.data("03 0002 0001")), (None, Some(hex("0003"))));
        ear.hear(&read);
        assert_eq!(ear.data("03 0001 0001"), Some(hex("0002")));
    }
}

#[test]
fn a_reply_that_may_be_to_a_missed_read_does_not_count_for_ten_timeouts() {
    let (missed, next) = ("01 03 0000 0001", ["01 03 0008 0001", "01 03 02 AAAA"]);
    let mut ear = Ear::after(&[missed, "02 03 0000 0001", next[0], next[1]]);
    assert_eq!(ear.data("03 0008 0001"), None);
    ear.hear(&[missed]);
    ear.wait(Duration::from_millis(7500));
    ear.hear(&next);
    assert_eq!(ear.data("03 0008 0001"), Some(hex("AAAA")));
    let poll = ear.overhearer.hearing().polls[1];
    assert_eq!((poll.requests, poll.doubted, poll.replies), (2, 1, 1));
}

#[test]
fn a_damaged_or_late_reply_or_a_repeat_leaves_no_doubt() {
    let (first, next) = ("01 03 0000 0001", ["01 03 0008 0001", "01 03 02 AAAA"]);
    let mut damaged = Ear::after(&[first]);
    damaged.hear_bytes(&hex("01 03 02 1234 0000"));
    let late = Ear::after(&[first, "02 03 0000 0001", "01 03 02 1234"]);
    for mut ear in [damaged, late, Ear::after(&[next[0]])] {
        ear.hear(&next);
        assert_eq!((ear.data("03 0008 0001"), ear.data("03 0000 0001")), (Some(hex("AAAA")), None));
    }
}

#[test]
fn three_bytes_of_bits_are_a_reply_unless_they_are_a_read_that_the_master_sends() {
    let (bits, other) = ("01 01 0300 0018", "01 01 0310 0001");
    let mut ear = Ear::after(&[other, "01 01 01 01", bits, bits, other]);
    assert_eq!(ear.data("01 0300 0018"), None);
    ear.hear(&["01 01 01 01", bits, "01 01 03 20 00 08"]);
    assert_eq!(ear.data("01 0300 0018"), Some(hex("20 00 08")));
}

#[test]
fn a_read_with_stray_zeros_behind_it_is_not_the_awaited_reply() {
    for (missed, next, zeros) in
        [("03 0400 0002", "01 03 0400 0002", 1), ("03 0000 0003", "01 03 0600 0002", 3)]
    {
        let mut ear = Ear::after(&[&format!("01 {missed}")]);
        ear.hear_bytes(&[frame(next), vec![0; zeros]].concat());
        assert_eq!(ear.data(missed), None);
    }
}

#[test]
fn a_broadcast_is_heard_although_a_late_reply_takes_its_address() {
    let mut ear = Ear::after(&["01 03 0000 0001", "01 03 02 1234"]);
    ear.hear(&["02 03 02 0000", "00 06 0000 0001"]);
    assert_eq!(ear.data("03 0000 0001"), None);
}

#[test]
fn a_vendors_request_and_reply_are_parted_although_a_crc_fits_nearly_both() {
    let mut ear = Ear::after(&[]);
    ear.hear_bytes(&[frame("03 41 50 F1"), frame("03 41 CB 81")].concat());
    let counts = ear.overhearer.counts();
    assert_eq!((counts.frames, counts.exchanges, counts.noise_bytes), (2, 1, 0));
}

#[test]
fn no_pause_cuts_a_frame_and_no_damage_holds_up_the_frames_behind_it() {
    let mut ear = Ear::after(&[]);
    ear.hear_bytes(&hex("07 03 F0"));
    for byte in [frame("01 03 0000 0001"), frame("01 03 02 1234")].concat() {
        ear.hear_bytes(&[byte]);
    }
    assert_eq!(ear.data("03 0000 0001"), Some(hex("1234")));
    assert_eq!(ear.overhearer.counts().noise_bytes, 3);
}

#[test]
fn a_slave_goes_offline_and_comes_back_and_its_poll_has_the_figures() {
    let read = "01 04 0005 0001";
    let mut ear = Ear::after(&[read, "01 04 02 0001", read, read, read, read, "01 84 02"]);
    let states = ear.overhearer.events.drain(..).filter_map(|event| match event {
        BusEvent::Record { snapshot, .. } => Some(snapshot.state),
        _ => None,
    });
    use SlaveState::{Offline, Silent, Up};
    assert_eq!(states.collect::<Vec<_>>(), [Up, Silent, Offline, Up]);
    let poll = ear.overhearer.hearing().polls[0];
    assert_eq!((poll.requests, poll.replies, poll.misses, poll.exceptions), (5, 1, 3, 1));
    assert!((200..=400).contains(&poll.period.unwrap().as_millis()));
    assert!((190..200).contains(&poll.response_time.unwrap().as_millis()));
}

#[test]
fn retries_do_not_shorten_a_period() {
    let (read, reply) = ("01 03 0000 0001", "01 03 02 1234");
    let period = |round: &[&str], rounds| {
        let mut ear = Ear::after(&[]);
        for _ in 0..rounds {
            ear.hear(round);
            ear.wait(Duration::from_secs(6));
        }
        ear.overhearer.hearing().polls[0].period.map(|period| period.as_secs())
    };
    assert_eq!(period(&[read, read, read, reply], 3), Some(6));
    assert_eq!(period(&[read, read, read], 3), Some(6));
    assert_eq!(period(&[read, read, reply], 1), None);
}

#[test]
fn memory_stays_flat_for_a_day_of_random_reads_and_a_regular_poll_is_kept() {
    let (mut rng, mut ear) = (fastrand::Rng::with_seed(1), Ear::after(&[]));
    for hour in 0..24 {
        for second in 0..3600 {
            let (address, offset) =
                if second % 600 == 0 { (1, 0) } else { (rng.u8(2..), rng.u16(..60_000)) };
            let mut bytes = rtu::encode(address, &request::simple(3, offset, 1));
            if address == 1 || rng.bool() {
                bytes.extend(rtu::encode(address, &[3, 2, 0, hour]));
            }
            ear.overhearer.receive(&bytes, ear.now);
            ear.wait(Duration::from_secs(1));
            ear.overhearer.events.clear();
        }
        let Overhearer { polls, slaves, cutter, .. } = &ear.overhearer;
        assert_eq!(polls.sizes(), [MOST_POLLS; 2]);
        assert!(slaves.values().all(|slave| slave.owed_reads() <= 8) && cutter.uncut() == 0);
        let regular = polls.list()[0];
        assert_eq!((regular.address, regular.replies), (1, 6 * (u64::from(hour) + 1)));
    }
}
