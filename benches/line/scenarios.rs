//! What is measured.

use std::time::Duration;

use crate::clients::{self, Client, Run};
use crate::gateway::{Gateway, Settings, Subject};
use crate::line::SimulatedLine;
use crate::line::receiver::Receiver;
use crate::slaves::{self, Usage};
use crate::{Result, bare, latency, lossy, overhear};

#[derive(Clone, Copy, PartialEq)]
pub struct Figure {
    pub label: &'static str,
    pub decimals: usize,
}

pub const SHARE: Figure = Figure { label: "% of the limit", decimals: 1 };
pub const IDLE: Figure = Figure { label: "median idle time beyond t3.5, µs", decimals: 0 };
pub const SHORT_GAPS: Figure = Figure { label: "gaps under t3.5", decimals: 0 };
pub const CPU: Figure = Figure { label: "CPU per transaction, µs", decimals: 0 };
pub const MEMORY: Figure = Figure { label: "peak memory, MB", decimals: 1 };
pub const WAKE_UPS: Figure = Figure { label: "wake-ups a second", decimals: 1 };

/// Empty where a scenario needs what only rtugate's configuration can ask for.
pub type Figures = Vec<(Figure, f64)>;

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&Subject, Duration) -> Result<Figures>,
}

pub static SCENARIOS: [Scenario; 23] = [
    Scenario {
        name: "slow-line",
        title: "9600 baud, 1 client",
        run: |subject, length| saturate(subject, length, 9600, 1),
    },
    Scenario {
        name: "behind-pl011-16",
        title: "9600 baud behind a PL011",
        run: |subject, length| behind(subject, length, Receiver::PL011),
    },
    Scenario {
        name: "behind-pl011-8",
        title: "9600 baud behind a PL011 with 8-byte lumps",
        run: |subject, length| behind(subject, length, Receiver::PL011_8),
    },
    Scenario {
        name: "behind-sc16is752",
        title: "9600 baud behind an SC16IS752",
        run: |subject, length| behind(subject, length, Receiver::SC16IS752),
    },
    Scenario {
        name: "behind-ch340",
        title: "9600 baud behind a CH340",
        run: |subject, length| behind(subject, length, Receiver::CH340),
    },
    Scenario {
        name: "behind-ftdi-16ms",
        title: "9600 baud behind an FTDI at 16 ms",
        run: |subject, length| behind(subject, length, Receiver::FTDI),
    },
    Scenario {
        name: "behind-ftdi-1ms",
        title: "9600 baud behind an FTDI at 1 ms",
        run: |subject, length| behind(subject, length, Receiver::FTDI_LOW_LATENCY),
    },
    Scenario {
        name: "fast-line",
        title: "115200 baud, 1 client",
        run: |subject, length| saturate(subject, length, FAST, 1),
    },
    Scenario {
        name: "100-clients",
        title: "115200 baud, 100 clients",
        run: |subject, length| saturate(subject, length, FAST, 100),
    },
    Scenario {
        name: "1000-clients",
        title: "115200 baud, 1,000 clients",
        run: |subject, length| saturate(subject, length, FAST, 1000),
    },
    Scenario {
        name: "2000-clients",
        title: "115200 baud, 2,000 clients",
        run: |subject, length| saturate(subject, length, FAST, 2000),
    },
    Scenario { name: "same-read", title: "8 clients on the same registers", run: same_read },
    Scenario { name: "dead-slaves", title: "3 of 4 slaves dead: the live one", run: dead_slaves },
    Scenario { name: "lossy-steady", title: "5% of frames lost, steady slave", run: lossy::steady },
    Scenario { name: "lossy-uneven", title: "5% of frames lost, uneven slave", run: lossy::uneven },
    Scenario { name: "merge", title: "8 clients on 8 neighbouring registers", run: merge },
    Scenario { name: "scrape", title: "247 slaves, `/metrics` fetched nonstop", run: scrape },
    Scenario { name: "idle", title: "No traffic", run: idle },
    Scenario { name: "buses", title: "16 saturated buses", run: buses },
    Scenario { name: "sweep", title: "40 values, read one at a time", run: latency::sweep },
    Scenario { name: "memory", title: "4 slaves, read every 700 ms", run: latency::memory },
    Scenario {
        name: "listen-only",
        title: "Overhearing a full line at 115200 baud",
        run: overhear::full_line,
    },
    Scenario { name: NETWORK, title: "A Modbus TCP device", run: latency::network },
];

/// The one scenario that has no serial line.
pub const NETWORK: &str = "network";

const FAST: u32 = 115_200;
const MEDIUM: u32 = 19200;
const ALL_ALIVE: u8 = 247;
const WARM_UP: Duration = Duration::from_secs(1);
/// Time to find three slaves dead, or to ask 247 once.
const LONG_WARM_UP: Duration = Duration::from_secs(3);

pub fn figure(label: &'static str, decimals: usize, value: f64) -> (Figure, f64) {
    (Figure { label, decimals }, value)
}

fn line_figures(usage: &Usage) -> Figures {
    let short_gaps = usage.short_gaps as f64;
    vec![(SHARE, usage.percent_of_limit), (IDLE, usage.median_idle_us), (SHORT_GAPS, short_gaps)]
}

/// Replies to reads of 8 registers, against the most that the line could carry one by one.
fn served_share(run: &Run) -> Figures {
    let least = slaves::least_time(MEDIUM, 8).as_secs_f64();
    vec![(SHARE, 100.0 * run.replies_per_second() * least)]
}

fn saturate(subject: &Subject, length: Duration, baud: u32, count: u16) -> Result<Figures> {
    let lines = [slaves::plug(baud, ALL_ALIVE)?];
    let gateway = Gateway::start(subject, &lines, Settings::at(baud))?;
    let run = clients::run(&gateway, &Client::roaming(count, 100), WARM_UP, length)?;
    let usage = Usage::of(&lines[0], baud, &run.window)?;
    let cpu = 1e6 * run.cost.cpu.as_secs_f64() / usage.transactions as f64;
    Ok([line_figures(&usage), vec![(CPU, cpu), (MEMORY, gateway.peak_megabytes()?)]].concat())
}

/// The limit stays that of the wire, so the receiver's delay counts against the gateway.
fn behind(subject: &Subject, length: Duration, receiver: Receiver) -> Result<Figures> {
    let lines = [slaves::plug_behind(Some(receiver), 9600, ALL_ALIVE)?];
    let gateway = Gateway::start(subject, &lines, Settings::at(9600))?;
    let run = clients::run(&gateway, &Client::roaming(1, 100), WARM_UP, length)?;
    Ok(line_figures(&Usage::of(&lines[0], 9600, &run.window)?))
}

fn same_read(subject: &Subject, length: Duration) -> Result<Figures> {
    let lines = [slaves::plug(MEDIUM, ALL_ALIVE)?];
    let gateway = Gateway::start(subject, &lines, Settings::at(MEDIUM))?;
    let clients = [Client::Fixed { unit: 1, first: 0, count: 8 }; 8];
    Ok(served_share(&clients::run(&gateway, &clients, WARM_UP, length)?))
}

fn dead_slaves(subject: &Subject, length: Duration) -> Result<Figures> {
    let lines = [slaves::plug(MEDIUM, 1)?];
    let settings = Settings { timeout_ms: 100, ..Settings::at(MEDIUM) };
    let gateway = Gateway::start(subject, &lines, settings)?;
    let mut clients = Client::roaming(1, 1);
    clients.extend([2, 3, 4].map(|unit| Client::Hopeless { unit }));
    Ok(served_share(&clients::run(&gateway, &clients, LONG_WARM_UP, length)?))
}

fn merge(subject: &Subject, length: Duration) -> Result<Figures> {
    let rate = |merge_reads| -> Result<f64> {
        let lines = [slaves::plug(MEDIUM, ALL_ALIVE)?];
        let settings = Settings { merge_reads, ..Settings::at(MEDIUM) };
        let gateway = Gateway::start(subject, &lines, settings)?;
        let clients: Vec<_> =
            (0..8).map(|first| Client::Fixed { unit: 1, first, count: 1 }).collect();
        Ok(clients::run(&gateway, &clients, WARM_UP, length)?.replies_per_second())
    };
    let mut figures = vec![figure("polls a second", 0, rate(false)?)];
    if subject.is_rtugate() {
        figures.push(figure("polls a second with `merge_reads`", 0, rate(true)?));
    }
    Ok(figures)
}

fn scrape(subject: &Subject, length: Duration) -> Result<Figures> {
    if !subject.is_rtugate() {
        return Ok(Figures::new());
    }
    let lines = [slaves::plug(FAST, ALL_ALIVE)?];
    let gateway = Gateway::start(subject, &lines, Settings::at(FAST))?;
    let mut clients = Client::roaming(ALL_ALIVE.into(), ALL_ALIVE.into());
    clients.push(Client::Scraper);
    let run = clients::run(&gateway, &clients, LONG_WARM_UP, length)?;
    let mut figures = line_figures(&Usage::of(&lines[0], FAST, &run.window)?);
    figures.push(figure("scrapes a second", 0, run.scrapes_per_second()));
    figures.push(figure("size of a scrape, kB", 0, run.scrape_size as f64 / 1024.0));
    Ok(figures)
}

fn idle(subject: &Subject, length: Duration) -> Result<Figures> {
    let lines = [slaves::plug(9600, ALL_ALIVE)?];
    let gateway = Gateway::start(subject, &lines, Settings::at(9600))?;
    let run = clients::run(&gateway, &[Client::Idle], WARM_UP, length)?;
    Ok(vec![(WAKE_UPS, run.per_second(run.cost.wake_ups))])
}

/// If the bare loop loses as much as the gateway does, the simulator is the bound.
fn buses(subject: &Subject, length: Duration) -> Result<Figures> {
    if !subject.is_rtugate() {
        return Ok(Figures::new());
    }
    let slowest = |count: u16, subject: Option<&Subject>| -> Result<f64> {
        let lines: Vec<SimulatedLine> =
            (0..count).map(|_| slaves::plug(FAST, ALL_ALIVE)).collect::<Result<_>>()?;
        let window = match subject {
            Some(subject) => {
                let gateway = Gateway::start(subject, &lines, Settings::at(FAST))?;
                clients::run(&gateway, &Client::roaming(count, count), WARM_UP, length)?.window
            }
            None => bare::saturate(&lines, FAST, length)?,
        };
        lines.iter().try_fold(f64::INFINITY, |least, line| {
            Ok(Usage::of(line, FAST, &window)?.percent_of_limit.min(least))
        })
    };
    Ok(vec![
        figure("one bus alone, % of the limit", 1, slowest(1, Some(subject))?),
        figure("the slowest of 16, % of the limit", 1, slowest(16, Some(subject))?),
        figure("bare loop: one bus alone", 1, slowest(1, None)?),
        figure("bare loop: the slowest of 16", 1, slowest(16, None)?),
    ])
}
