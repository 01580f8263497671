//! The reads that the master sends, each with its figures and the values of its last reply.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::exchange::OverheardPoll;
use crate::protocol::request::{self, Items, Table};
use crate::protocol::{BROADCAST, pack_bits, word};

/// A further one replaces the one that has not been sent for longest. Each takes under 1 kB.
pub const MOST_POLLS: usize = 1024;

/// A well-formed read of function 1 to 4.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PollKey {
    address: u8,
    function: u8,
    offset: u16,
    count: u16,
}

impl PollKey {
    pub fn of(address: u8, pdu: &[u8]) -> Option<Self> {
        let function = request::function(pdu);
        let key = Self { address, function, offset: word(pdu, 1)?, count: word(pdu, 3)? };
        let is_read = matches!(function, 1..=4) && request::is_well_formed(pdu);
        (is_read && key.offsets().end <= 0x10000).then_some(key)
    }

    fn offsets(self) -> Range<u32> {
        u32::from(self.offset)..u32::from(self.offset) + u32::from(self.count)
    }

    fn table(self) -> Table {
        match self.function {
            1 => Table::Coil,
            2 => Table::Discrete,
            3 => Table::Holding,
            _ => Table::Input,
        }
    }
}

struct PollRecord {
    figures: OverheardPoll,
    asked: Instant,
    /// Of its last request, among all requests.
    number: u64,
    values: Option<PollValues>,
    /// Its last request got no reply, so the next may be a retry, which begins no period.
    was_missed: bool,
    longest_gap: Option<Duration>,
}

impl PollRecord {
    fn figures(&self) -> OverheardPoll {
        let was_never_answered = self.figures.response_time.is_none();
        let period = if was_never_answered { self.longest_gap } else { self.figures.period };
        OverheardPoll { period, ..self.figures }
    }
}

struct PollValues {
    /// They are no older than this.
    asked: Instant,
    number: u64,
    data: Bytes,
    /// A bit for each item that has been written since. Empty until one is.
    outdated: Vec<u8>,
}

impl PollValues {
    fn item(&self, key: PollKey, offset: u32) -> Option<u16> {
        let index = key.offsets().contains(&offset).then(|| offset - u32::from(key.offset))?;
        let index = index as usize;
        let bit = |bits: &[u8]| bits.get(index / 8).map(|byte| u16::from(byte >> (index % 8) & 1));
        if bit(&self.outdated) == Some(1) {
            return None;
        }
        if key.table().has_bits() { bit(&self.data) } else { word(&self.data, 2 * index) }
    }
}

#[derive(Default)]
pub struct Polls {
    records: BTreeMap<PollKey, PollRecord>,
    by_number: BTreeMap<u64, PollKey>,
    numbered: u64,
}

impl Polls {
    pub fn list(&self) -> Vec<OverheardPoll> {
        self.records.values().map(PollRecord::figures).collect()
    }

    #[cfg(test)]
    pub fn sizes(&self) -> [usize; 2] {
        [self.records.len(), self.by_number.len()]
    }

    /// Whether the master has sent this read, and its slave has answered it.
    pub fn is_established(&self, key: PollKey) -> bool {
        self.records.get(&key).is_some_and(|record| record.figures.response_time.is_some())
    }

    pub fn asked(&mut self, key: PollKey, at: Instant) {
        self.numbered += 1;
        let number = self.numbered;
        self.by_number.insert(number, key);
        if let Some(record) = self.records.get_mut(&key) {
            self.by_number.remove(&record.number);
            let gap = at.saturating_duration_since(record.asked);
            if !record.was_missed {
                blend(&mut record.figures.period, gap);
            }
            record.was_missed = false;
            record.longest_gap = record.longest_gap.max(Some(gap));
            record.figures.requests += 1;
            (record.asked, record.number) = (at, number);
            return;
        }
        if self.records.len() == MOST_POLLS
            && let Some((_, oldest)) = self.by_number.pop_first()
        {
            self.records.remove(&oldest);
        }
        let figures = OverheardPoll {
            address: key.address,
            table: key.table(),
            offset: key.offset,
            count: key.count,
            period: None,
            response_time: None,
            requests: 1,
            replies: 0,
            exceptions: 0,
            doubted: 0,
            misses: 0,
        };
        let record = PollRecord {
            figures,
            asked: at,
            number,
            values: None,
            was_missed: false,
            longest_gap: None,
        };
        self.records.insert(key, record);
    }

    pub fn missed(&mut self, key: PollKey) {
        let Some(record) = self.records.get_mut(&key) else { return };
        record.figures.misses += 1;
        record.was_missed = true;
    }

    /// `reply` fits the read's last request.
    pub fn answered(&mut self, key: PollKey, reply: &Bytes, after: Duration, is_doubted: bool) {
        let Some(record) = self.records.get_mut(&key) else { return };
        blend(&mut record.figures.response_time, after);
        if request::function(reply) != key.function {
            record.figures.exceptions += 1;
        } else if is_doubted {
            record.figures.doubted += 1;
        } else {
            record.figures.replies += 1;
            let (asked, number, data) = (record.asked, record.number, reply.slice(2..));
            record.values = Some(PollValues { asked, number, data, outdated: Vec::new() });
        }
    }

    /// Makes unknown what `pdu` writes, if it is a write or the confirmation of one.
    pub fn written(&mut self, address: u8, pdu: &[u8]) {
        let addresses = if address == BROADCAST { 0..=u8::MAX } else { address..=address };
        for extent in request::spans(pdu).filter(|extent| extent.writes) {
            let table = if extent.items == Items::Bits { Table::Coil } else { Table::Holding };
            let written = u32::from(extent.first)..extent.offsets().end() + 1;
            for address in addresses.clone() {
                for (key, record) in self.records.range_mut(near(address, table as u8, &written)) {
                    let (Some(values), own) = (&mut record.values, key.offsets()) else { continue };
                    for offset in written.start.max(own.start)..written.end.min(own.end) {
                        let index = (offset - own.start) as usize;
                        values.outdated.resize(own.len().div_ceil(8), 0);
                        values.outdated[index / 8] |= 1 << (index % 8);
                    }
                }
            }
        }
    }

    pub fn forget_values(&mut self) {
        self.records.values_mut().for_each(|record| record.values = None);
    }

    /// The reply to `read`, if each of its items is at most `age` old.
    pub fn reply(&self, read: PollKey, age: Duration, now: Instant) -> Option<Bytes> {
        let wanted = read.offsets();
        let mut fresh: Vec<(PollKey, &PollValues)> = (self.records)
            .range(near(read.address, read.function, &wanted))
            .filter(|(key, _)| key.offsets().end > wanted.start)
            .filter_map(|(key, record)| Some((*key, record.values.as_ref()?)))
            .filter(|(_, values)| now.saturating_duration_since(values.asked) <= age)
            .collect();
        fresh.sort_by_key(|(_, values)| std::cmp::Reverse(values.number));
        let gather = |from: &[(PollKey, &PollValues)]| -> Option<Vec<u16>> {
            let newest = |offset| from.iter().find_map(|(key, values)| values.item(*key, offset));
            wanted.clone().map(newest).collect()
        };
        // One reply comes first, so that the halves of a wide value belong together.
        let items = fresh.chunks(1).find_map(gather).or_else(|| gather(&fresh))?;
        let data = if read.table().has_bits() {
            pack_bits(items.iter().map(|&item| item == 1))
        } else {
            items.iter().flat_map(|item| item.to_be_bytes()).collect()
        };
        Some([&[read.function, data.len() as u8][..], &data].concat().into())
    }
}

/// All reads that touch `offsets` lie in this range.
fn near(address: u8, function: u8, offsets: &Range<u32>) -> Range<PollKey> {
    let key = |offset: u32, count| PollKey {
        address,
        function,
        offset: offset.min(0xFFFF) as u16,
        count,
    };
    let reach = u32::from(request::max_read(function));
    key(offsets.start.saturating_sub(reach), 0)..key(offsets.end - 1, u16::MAX)
}

/// A running mean, in which the newest has a quarter of the weight.
fn blend(mean: &mut Option<Duration>, newest: Duration) {
    *mean = Some(mean.map_or(newest, |mean| (mean * 3 + newest) / 4));
}
