//! Whose request goes next: the whole policy.
//!
//! Each connection has an account of the line time that it has used, and the lowest goes first
//! (start-time fair queueing). Two things may pass: a write, and a listener with high priority.
//! Each passes only while it has a [`Lead`] left, so nobody starves. And since one timeout can
//! put an account far ahead, a little of the line goes to requests that are about to expire.
//! A request that waits for its slave's `gap`, `rest` or late window is passed only once.
//!
//! Every operation takes logarithmic time in the number of connections.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::ClientId;

/// How far ahead of its share a connection may be, for its write still to pass reads.
const WRITE_ALLOWANCE: Duration = Duration::from_millis(200);
/// The most line time that may be spent in one run of passing.
const LONGEST_LEAD: Duration = Duration::from_millis(500);
/// High priority gets this many times what the rest gets, when both want it all.
const HIGH_WEIGHT: u32 = 4;
/// Urgent requests get one part of the line in so many, out of turn.
const URGENT_PARTS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    High,
    Normal,
    /// Reads whose client has half closed, and has probably gone.
    Last,
}

/// A decision, to be handed back when its request starts and when it is paid for.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub client: ClientId,
    class: Class,
    /// Whether it passes a read that was due, the normal class, or all since it is urgent.
    passes_reads: bool,
    passes_class: bool,
    is_urgent: bool,
}

/// What the scheduler knows of a connection's next request.
#[derive(Clone, Copy)]
pub struct Bid {
    pub class: Class,
    pub writes: bool,
    pub urgent_at: Instant,
    /// Its place in the order of arrival.
    pub number: u64,
}

/// The account's reading, then the order of arrival.
type Rank = (Duration, u64, ClientId);

#[derive(Clone, Copy)]
enum Place {
    Waiting(Rank),
    Parked(Instant),
}

struct Account {
    used: Duration,
    class: Class,
    writes: bool,
    urgent_at: Instant,
    place: Option<Place>,
    /// It has not used the line yet.
    new: bool,
    /// The number of its request that is not to be passed again.
    promoted: Option<u64>,
}

/// Line time that passing has taken, and the passed have not had back.
#[derive(Default)]
struct Lead(Duration);

impl Lead {
    fn allows(&self) -> bool {
        self.0 < LONGEST_LEAD
    }

    fn repay(&mut self, time: Duration) {
        self.0 = self.0.saturating_sub(time);
    }
}

#[derive(Default)]
struct Lanes {
    /// The reading of an account that has had exactly its share.
    clock: Duration,
    reads: BTreeSet<Rank>,
    writes: BTreeSet<Rank>,
    write_lead: Lead,
}

impl Lanes {
    fn lane(&mut self, writes: bool) -> &mut BTreeSet<Rank> {
        if writes { &mut self.writes } else { &mut self.reads }
    }

    /// The next client, and whether it passes a read.
    fn next(&self) -> Option<(ClientId, bool)> {
        match (self.writes.first(), self.reads.first()) {
            (Some(write), Some(read)) if write > read => {
                let passes = write.0 <= read.0 + WRITE_ALLOWANCE && self.write_lead.allows();
                Some((if passes { write.2 } else { read.2 }, passes))
            }
            (write, read) => write.or(read).map(|rank| (rank.2, false)),
        }
    }
}

#[derive(Default)]
pub struct Scheduler {
    accounts: BTreeMap<ClientId, Account>,
    /// By [`Class`].
    classes: [Lanes; 3],
    high_lead: Lead,
    /// The waiting clients by when they become urgent, and what urgency owes the others.
    urgent: BTreeSet<(Instant, ClientId)>,
    urgent_debt: Duration,
    parked: BTreeSet<(Instant, ClientId)>,
    /// The waiting clients that go before all others, the oldest request first.
    first: BTreeSet<(u64, ClientId)>,
}

impl Scheduler {
    /// `client` has a request ready.
    pub fn enter(&mut self, client: ClientId, bid: Bid) {
        let Bid { class, writes, urgent_at, number } = bid;
        self.leave(client);
        let opened = Account {
            used: Duration::ZERO,
            class,
            writes,
            urgent_at,
            place: None,
            new: true,
            promoted: None,
        };
        let account = self.accounts.entry(client).or_insert(opened);
        let lanes = &mut self.classes[class as usize];
        if account.class != class {
            // Each class has its own clock.
            (account.class, account.used, account.new) = (class, Duration::ZERO, true);
        }
        // Time that it did not use is not saved up.
        account.used = account.used.max(lanes.clock);
        (account.writes, account.urgent_at) = (writes, urgent_at);
        self.urgent.insert((urgent_at, client));
        let rank = (account.used, number, client);
        self.first.extend((account.promoted == Some(number)).then_some((number, client)));
        lanes.lane(writes).insert(rank);
        account.place = Some(Place::Waiting(rank));
    }

    pub fn leave(&mut self, client: ClientId) {
        let Some(account) = self.accounts.get_mut(&client) else { return };
        self.urgent.remove(&(account.urgent_at, client));
        match account.place.take() {
            Some(Place::Waiting(rank)) => {
                self.first.remove(&(rank.1, client));
                self.classes[account.class as usize].lane(account.writes).remove(&rank)
            }
            Some(Place::Parked(until)) => self.parked.remove(&(until, client)),
            None => false,
        };
    }

    /// Once it is entered, `client`'s request with this number goes before all others.
    pub fn promote(&mut self, client: ClientId, number: Option<u64>) {
        self.accounts.entry(client).and_modify(|account| account.promoted = number);
    }

    pub fn forget(&mut self, client: ClientId) {
        self.leave(client);
        self.accounts.remove(&client);
    }

    /// `client`'s request cannot be sent before `until`, and is not to hold up others.
    pub fn park(&mut self, client: ClientId, until: Instant) {
        self.leave(client);
        if let Some(account) = self.accounts.get_mut(&client) {
            account.place = Some(Place::Parked(until));
            self.parked.insert((until, client));
        }
    }

    /// The parked client that is due first, and when. Entering it again ends its parking.
    pub fn first_parked(&self) -> Option<(Instant, ClientId)> {
        self.parked.first().copied()
    }

    pub fn next(&self, now: Instant) -> Option<Turn> {
        if let Some(&(_, client)) = self.first.first() {
            let class = self.accounts.get(&client)?.class;
            return Some(Turn {
                client,
                class,
                passes_reads: false,
                passes_class: false,
                is_urgent: false,
            });
        }
        let due = self.in_order()?;
        let may_pass = self.urgent_debt.is_zero()
            && !due.passes_class
            && !self.accounts.get(&due.client)?.writes;
        match self.urgent.first() {
            Some(&(at, client)) if may_pass && at <= now && client != due.client => {
                Some(Turn { client, is_urgent: true, ..due })
            }
            _ => Some(due),
        }
    }

    fn in_order(&self) -> Option<Turn> {
        let [high, normal, last] = [Class::High, Class::Normal, Class::Last].map(|class| {
            let (client, passes_reads) = self.classes[class as usize].next()?;
            Some(Turn { client, class, passes_reads, passes_class: false, is_urgent: false })
        });
        match (high, normal) {
            (Some(high), Some(_)) if self.high_lead.allows() => {
                Some(Turn { passes_class: true, ..high })
            }
            _ => normal.or(high).or(last),
        }
    }

    /// The turn's request goes on the line.
    pub fn start(&mut self, turn: Turn) {
        let lanes = &mut self.classes[turn.class as usize];
        let lowest = lanes.reads.first().into_iter().chain(lanes.writes.first()).min();
        lanes.clock = lanes.clock.max(lowest.map_or(lanes.clock, |rank| rank.0));
    }

    /// The turn held the line for `cost`, which `clients` bear in equal parts.
    pub fn charge(&mut self, turn: Turn, clients: &[ClientId], cost: Duration) {
        let part = cost / clients.len().max(1) as u32;
        let mut by_newcomer = true;
        for client in clients {
            if let Some(account) = self.accounts.get_mut(client) {
                account.used += part;
                account.promoted = None;
                by_newcomer &= std::mem::take(&mut account.new) || *client != turn.client;
            }
        }
        let lanes = &mut self.classes[turn.class as usize];
        if by_newcomer {
            // Newcomers start at the clock. An endless row of them must not hold it still.
            lanes.clock += cost / (lanes.reads.len() + lanes.writes.len() + 1) as u32;
        }
        self.urgent_debt = match turn.is_urgent {
            true => cost * (URGENT_PARTS - 1),
            false => self.urgent_debt.saturating_sub(cost),
        };
        if turn.passes_reads {
            lanes.write_lead.0 += cost;
        } else {
            lanes.write_lead.repay(cost);
        }
        if turn.passes_class {
            self.high_lead.0 += cost;
        } else {
            self.high_lead.repay(cost * HIGH_WEIGHT);
        }
    }

    /// `client` has kept the line from everyone for `time` after its turn. Entering it again applies that.
    pub fn fine(&mut self, client: ClientId, time: Duration) {
        self.accounts.entry(client).and_modify(|account| account.used += time);
    }

    /// Nobody wanted the line for `time`, which pays off that much of every debt.
    pub fn idled(&mut self, time: Duration) {
        self.high_lead.repay(time);
        self.urgent_debt = self.urgent_debt.saturating_sub(time);
        for lanes in &mut self.classes {
            lanes.clock += time;
            lanes.write_lead.repay(time);
        }
    }
}
