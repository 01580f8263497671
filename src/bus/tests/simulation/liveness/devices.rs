//! Slaves with the habits of real devices. Times count from the start of a run.

use std::ops::Range;
use std::time::Duration;

use crate::bus::tests::ms;
use crate::bus::tests::slaves::{answer, good};
use crate::protocol::{hex, rtu, word};

/// Every device ignores the offsets from here on, with no exception.
pub const IGNORED: u16 = 900;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Habit {
    Plain,
    Dead,
    Rubbish,
    IgnoresWrites,
    /// It falls asleep after 3 s, and the first frame only wakes it.
    Sleeps,
    /// It needs 100 ms after any traffic.
    NeedsGap,
    /// It needs a second between its own requests.
    NeedsRest,
    /// It misses the frame that follows an unanswered one to a neighbour.
    MissesAfterSilence,
    Slow(Duration),
    OtherAddress,
    SwappedCrc,
    ConfirmsTwice,
    ConfirmsWithRequest,
    /// On `tcp://`: its transaction id is always 0, or its MBAP length is the request's.
    WrongId,
    WrongLength,
}

impl Habit {
    /// The key that it needs.
    pub fn cure(self, address: u8) -> Option<String> {
        let key = match self {
            Self::Sleeps | Self::MissesAfterSilence => "retry_silence = true",
            Self::NeedsGap => "gap = \"110ms\"",
            Self::NeedsRest => "rest = \"1s\"",
            Self::Slow(_) => "timeout = \"8s\"",
            Self::OtherAddress => return Some(format!("reply_address = {}", 0x50 + address)),
            Self::SwappedCrc => "reply_crc = \"swapped\"",
            Self::ConfirmsWithRequest | Self::WrongLength => "strict = false",
            Self::WrongId => "transaction_ids = \"ignore\"",
            _ => return None,
        };
        Some(key.to_owned())
    }

    /// Whether its replies show the key. With the others, only the pattern of its misses does.
    pub fn is_audible(self) -> bool {
        !matches!(self, Self::Sleeps | Self::NeedsGap | Self::NeedsRest | Self::MissesAfterSilence)
    }

    /// What it does to a Modbus TCP `frame` that answers `pdu`.
    pub fn spoil(self, frame: &mut [u8], pdu: &[u8]) {
        match self {
            Self::WrongId => frame[..2].fill(0),
            Self::WrongLength => frame[5] = pdu.len() as u8 + 1,
            _ => {}
        }
    }
}

/// What a device can tell of the time before a request.
#[derive(Clone, Copy)]
pub struct Before {
    pub at: Duration,
    pub silence: Duration,
    /// The address of the last request, if it got no reply.
    pub unanswered: Option<u8>,
}

#[derive(Clone, Debug)]
pub struct Device {
    pub address: u8,
    pub habit: Habit,
    pub is_cured: bool,
    /// When it has no power.
    pub off: Range<Duration>,
    /// When it last took notice of a request.
    pub last: Option<Duration>,
}

impl Device {
    /// Whether it answers `pdu` when it is asked in the way that it likes.
    pub fn knows(&self, pdu: &[u8]) -> bool {
        let ignored =
            word(pdu, 1) >= Some(IGNORED) || self.habit == Habit::IgnoresWrites && pdu[0] > 4;
        !ignored && !matches!(self.habit, Habit::Dead | Habit::Rubbish)
    }

    pub fn reply(&self, pdu: &[u8]) -> Vec<u8> {
        match self.habit {
            Habit::ConfirmsWithRequest if pdu[0] == 16 => pdu.to_vec(),
            _ => answer(self.address.into(), pdu),
        }
    }

    /// The frames that it sends, each after a silence.
    pub fn hear(&mut self, pdu: &[u8], before: Before) -> Vec<(Duration, Vec<u8>)> {
        let since = self.last.map_or(Duration::MAX, |last| before.at - last);
        let misses = match self.habit {
            Habit::NeedsGap => before.silence < ms(100),
            Habit::NeedsRest => since < ms(1000),
            Habit::MissesAfterSilence => {
                before.unanswered.is_some_and(|address| address != self.address)
            }
            Habit::Slow(delay) => since < delay,
            _ => false,
        };
        if misses || self.off.contains(&before.at) {
            return Vec::new();
        }
        self.last = Some(before.at);
        let mut frame = rtu::encode(self.address, &self.reply(pdu));
        match self.habit {
            Habit::Rubbish => return vec![(ms(0), hex("F0 3C 9E 66 18 86 E0"))],
            _ if !self.knows(pdu) => return Vec::new(),
            Habit::Sleeps if since > ms(3000) => return Vec::new(),
            Habit::Slow(delay) => return vec![(delay, frame)],
            Habit::ConfirmsTwice if pdu[0] > 4 => {
                return vec![(ms(0), frame), (ms(10), good(self.address, pdu))];
            }
            Habit::OtherAddress => frame = rtu::encode(0x50 + self.address, &self.reply(pdu)),
            Habit::SwappedCrc => {
                let end = frame.len();
                frame.swap(end - 2, end - 1);
            }
            _ => {}
        }
        vec![(ms(5), frame)]
    }
}
