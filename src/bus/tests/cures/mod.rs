//! The real engine feeds the status. Each test meets a fault, sets what the hint says, and demands
//! that the fault and the hint go.

mod habits;
mod line;
mod network;
mod wiring;

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::ms;
use super::script::{Bursts, Done, LONG_RUN_LUMP, Script};
use super::slaves::{answer, good, read};
use super::world::{Sent, World};
use crate::config::{self, Config, Priority};
use crate::exchange::{BusEvent, Client, Event, Exchange, Outcome, Peer};
use crate::protocol::{Framing, ascii, rtu};
use crate::status::{Hint, Report, Status};

/// A request as the slaves hear it. Times count from the start.
struct Heard {
    address: u8,
    pdu: Vec<u8>,
    /// Its transaction id, if it came as Modbus TCP.
    id: Option<u16>,
    baud: u32,
    at: Duration,
    /// The silence before it.
    gap: Duration,
}

fn reply(heard: &Heard) -> Bursts {
    vec![(5, good(heard.address, &heard.pdu))]
}

fn reply_if(hears: bool, heard: &Heard) -> Bursts {
    if hears { reply(heard) } else { Vec::new() }
}

/// What a client asks, one after the other: each unit, with the request.
type List = Vec<(u8, Vec<u8>)>;

fn reads(list: &[(u8, u16)]) -> List {
    list.iter().map(|&(unit, offset)| (unit, read(offset, 1))).collect()
}

/// A bus whose address 1 has a `[slave]` table.
struct Site {
    script: Script,
    status: Status,
    /// How many bytes of a line arrive together.
    lump: usize,
    /// What the port's driver has counted, until the status gets it.
    reports: Rc<RefCell<Vec<BusEvent>>>,
    client: Arc<Client>,
    start: Instant,
    bus_keys: Vec<String>,
    slave_keys: Vec<String>,
    /// The hints that the log was given.
    logged: Vec<Hint>,
    /// For address 1, and for the line as a whole.
    faults: usize,
    failures: usize,
    line_time: Duration,
}

impl Site {
    fn new(bus_keys: &[&str], slaves: impl FnMut(&Heard) -> Bursts + 'static) -> Self {
        let (world, address) = (World::on("/dev/null", ""), Peer::Serial("client".into()));
        let mut site = Self {
            start: world.now,
            script: Script::of(world, Box::new(|_, _| Vec::new())),
            status: Status::default(),
            lump: 1,
            reports: Rc::default(),
            client: Arc::new(Client { id: 0, listener: "main".into(), address, role: None }),
            bus_keys: vec!["device = \"/dev/null\"".into()],
            slave_keys: Vec::new(),
            logged: Vec::new(),
            faults: 0,
            failures: 0,
            line_time: Duration::ZERO,
        };
        bus_keys.iter().for_each(|setting| set(&mut site.bus_keys, setting));
        site.script.world = World::with(site.configure().clone());
        (site.start, site.script.reframes) = (site.script.world.now, false);
        site.set_slaves(slaves);
        site
    }

    /// See [`Script::in_lumps`].
    fn in_lumps(self) -> Self {
        Self { lump: LONG_RUN_LUMP, ..self }
    }

    fn now(&self) -> Duration {
        self.script.world.now - self.start
    }

    fn configure(&mut self) -> &Config {
        let (bus, slave) = (self.bus_keys.join("\n"), self.slave_keys.join("\n"));
        let text = format!("[bus.main]\n{bus}\n[slave.meter]\nunit = 1\n{slave}");
        self.script.world.config = config::parse(&text, Path::new("test.toml"), &[]).unwrap();
        self.status.record(Event::Configured(&self.script.world.config), self.now());
        &self.script.world.config
    }

    /// Reloads with `settings`, each in the table that takes it.
    fn set(&mut self, settings: &[&str]) {
        for setting in settings {
            let of_bus =
                ["device", "echo", "transaction_ids", "byte_timeout", "baud", "queue_timeout"];
            let of_bus = of_bus.iter().any(|key| setting.starts_with(key));
            set(if of_bus { &mut self.bus_keys } else { &mut self.slave_keys }, setting);
        }
        let bus = self.configure().buses[0].clone();
        self.script.world.engine.reconfigure(bus, self.script.world.now);
    }

    fn set_slaves(&mut self, mut slaves: impl FnMut(&Heard) -> Bursts + 'static) {
        let (hearing, start) = (self.script.hearing.clone(), self.start);
        self.script.slaves = Box::new(move |_, _| {
            let Sent { address, pdu, id, speed, at, gap, .. } = hearing.take().unwrap();
            slaves(&Heard {
                address,
                pdu,
                id: Some(id).filter(|id| *id != 0),
                baud: speed.baud,
                at: at - start,
                gap,
            })
        });
    }

    /// Does all that is due now, tells the status, and returns how many requests were answered.
    fn settle(&mut self) -> usize {
        let now = self.now();
        self.script.lump = if self.script.world.is_network() { 300 } else { self.lump };
        self.script.settle();
        self.script.sent.clear();
        for event in
            [std::mem::take(&mut self.script.world.engine.events), self.reports.take()].concat()
        {
            self.faults += usize::from(matches!(
                event,
                BusEvent::Fault { address: None | Some(1), .. }
                    | BusEvent::Quirk { .. }
                    | BusEvent::Late { .. }
            ));
            self.logged.extend(self.status.record(Event::Bus("main", &event), now));
        }
        let answers = std::mem::take(&mut self.script.done);
        for Done { job, answer: given, took } in answers.values() {
            let exchange = Exchange {
                client: self.client.clone(),
                unit: job.address,
                part_of: None,
                route: Some(("main".into(), job.address)),
                request: job.request.clone(),
                answer: given.clone(),
                refusal: None,
                duration: *took,
            };
            self.status.record(Event::Exchange(&exchange), now);
            self.failures += usize::from(job.address == 1 && given.outcome != Outcome::Ok);
            self.line_time += given.line_time;
            if given.outcome == Outcome::Ok && job.request[0] == 3 {
                assert_eq!(
                    given.reply.as_deref(),
                    Some(&answer(job.address.into(), &job.request)[..])
                );
            }
        }
        answers.len()
    }

    fn pass_until(&mut self, end: Instant) {
        self.settle();
        while self.script.world.now < end {
            self.script.world.advance(end);
            self.settle();
        }
    }

    /// A client asks all of `list`, every `period` milliseconds, for so many `seconds`.
    fn poll(&mut self, list: &List, period: u64, seconds: u64) {
        let end = self.script.world.now + ms(seconds * 1000);
        (self.faults, self.failures, self.line_time) = Default::default();
        while self.script.world.now < end {
            // Refusals take no time, and the clock must move.
            let next = self.script.world.now + ms(period.max(20));
            for (unit, request) in list {
                self.script.world.submit(0, Priority::Normal, *unit, request);
                while self.settle() == 0 {
                    assert!(
                        self.script.world.now < end + ms(120_000),
                        "a request was never answered"
                    );
                    self.script.world.advance(self.script.world.now + ms(1000));
                }
            }
            self.pass_until(next);
        }
    }

    fn report(&self) -> Report {
        self.status.report(self.now(), UNIX_EPOCH)
    }

    /// Of all hints.
    fn advice(&self) -> String {
        self.report().hints.into_iter().map(|hint| hint.advice + "\n").collect()
    }

    /// Demands that there are exactly these kinds, each in the manual. Gives the first one's words.
    #[track_caller]
    fn expect(&self, kinds: &[&str]) -> String {
        let hints = self.report().hints;
        assert_eq!(hints.iter().map(|hint| hint.kind).collect::<Vec<_>>(), kinds, "{hints:#?}");
        let manual = std::fs::read_to_string("docs/troubleshooting.md").unwrap();
        assert!(
            kinds.iter().all(|kind| manual.contains(&format!("`{kind}`"))),
            "{kinds:?} is not in the manual"
        );
        hints.first().map(|hint| format!("{}. {}", hint.finding, hint.advice)).unwrap_or_default()
    }

    /// Demands that the hint at the top is of this `kind`, whatever follows from it. Gives its words.
    #[track_caller]
    fn expect_first(&self, kind: &str) -> String {
        let others = self.report().hints.into_iter().skip(1).map(|hint| hint.kind);
        self.expect(&Vec::from_iter(std::iter::once(kind).chain(others)))
    }

    /// Sets the `settings`, which the hint with these `words` must name. Then polls until the recent
    /// figures are all new, and once more, in which no request to address 1 may fail.
    #[track_caller]
    fn cure(&mut self, words: &str, settings: &[&str], list: &List, period: u64) {
        for setting in settings {
            assert!(words.contains(&format!("`{setting}`")), "{setting} is not in: {words}");
        }
        self.set(settings);
        self.expect_service(list, period);
    }

    #[track_caller]
    fn expect_service(&mut self, list: &List, period: u64) {
        self.poll(list, period, 70);
        self.poll(list, period, 70);
        assert_eq!(self.failures, 0, "{:#?}", self.report().hints);
    }

    #[track_caller]
    fn expect_no_fault(&self) {
        self.expect(&[]);
        assert_eq!(self.faults, 0);
    }
}

fn set(keys: &mut Vec<String>, setting: &str) {
    keys.retain(|old| old.split(' ').next() != setting.split(' ').next());
    keys.push(setting.to_owned());
}
