//! Some faults stop and others stay for good. Then every client of a slave that works must be served.
//! After that, whatever key a hint names is set, and the odd slaves must be served too.
//!
//! `SIM_TRACE=1` prints each request and answer.

mod devices;
mod forwarder;
mod hub;
mod operator;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{draw_device, draw_hardware, pick, variable};
use crate::bus::tests::ms;
use crate::bus::tests::slaves::{read, write};
use crate::bus::tests::world::{TCP, World};
use crate::config::Priority;
use crate::exchange::{Event, Outcome};
use crate::protocol::hex;
use crate::status::Status;
use devices::{Before, Device, Habit, IGNORED};
use hub::{Hub, LATELY, Poll};
use operator::Keys;

const PROBE_INTERVAL: Duration = ms(5000);
/// While others wait, whatever costs a timeout and a late window gets a twentieth of the line.
const RATION: Duration = ms(20 * 1700);

#[derive(Clone, Debug)]
pub struct Site {
    /// By address, from 1.
    devices: Vec<Device>,
    hubs: Vec<Hub>,
    /// From then on, all have power.
    healed: Duration,
    keys: Keys,
}

fn draw(rng: &mut Rng, device: &str) -> Site {
    use Habit::*;
    let periods: &[u64] = pick(rng, &[&[0, 1, 5][..], &[1, 5, 15], &[15, 15, 60, 180]]);
    let healed = ms(1000) * (20 + 4 * periods[periods.len() - 1] as u32);
    // Most sites have default settings, but for the key that an odd device needs.
    let common = pick(
        rng,
        &[
            "",
            "",
            "",
            "baud = 19200",
            "merge_reads = true",
            "retry_silence = true",
            "cache = \"2s\"\nread_ahead = \"blocks\"",
            "cache = \"2s\"\nread_ahead = \"poll\"",
        ],
    );
    // The devices' delays are drawn for a serial bus's default timeout.
    let mut keys = Keys::default();
    let fitting = common.lines().filter(|key| device != TCP || !key.starts_with("baud"));
    fitting.chain(["timeout = \"750ms\""]).for_each(|setting| keys.set(None, setting));
    let slow = Slow(ms(rng.u64(800..7400)));
    let odd = pick(
        rng,
        &[
            Plain,
            Rubbish,
            IgnoresWrites,
            Sleeps,
            NeedsGap,
            NeedsRest,
            MissesAfterSilence,
            slow,
            OtherAddress,
            SwappedCrc,
            ConfirmsTwice,
            ConfirmsWithRequest,
        ],
    );
    // A Modbus TCP device has no line whose timing or checksums could be odd.
    let odd = match odd {
        SwappedCrc if device == TCP => WrongId,
        Rubbish if device == TCP => WrongLength,
        odd => odd,
    };
    if odd == slow {
        keys.set(None, "queue_timeout = \"1m\"");
    }
    let mut devices = Vec::new();
    for address in 1..=rng.u8(1..=4) {
        let habit =
            pick(rng, &[Plain, Plain, Plain, odd, odd, if address > 1 { Dead } else { Plain }]);
        let cure = habit.cure(address).filter(|_| rng.bool());
        if let Some(cure) = &cure {
            let settings = [cure, "merge_reads = false", "read_ahead = \"off\""];
            settings.into_iter().for_each(|setting| keys.set(Some(address), setting));
        }
        let off = pick(rng, &[healed, healed / 3, healed / 3, ms(0)])..healed;
        devices.push(Device { address, habit, is_cured: cure.is_some(), off, last: None });
    }
    let hubs = (0..pick(rng, &[1, 1, 2, 3])).map(|_| {
        let polls = (0..rng.usize(1..=7)).map(|_| {
            let offset = rng.u16(..6) + if rng.u8(..5) == 0 { IGNORED } else { 0 };
            let request = match rng.u8(..12) {
                0 => write(offset, 1),
                1 => [&[16][..], &offset.to_be_bytes(), &hex("0001 02 0007")].concat(),
                _ => read(offset, pick(rng, &[1, 1, 2])),
            };
            Poll { unit: rng.u8(1..=devices.len() as u8), request, results: Vec::new() }
        });
        let (polls, at) = (polls.collect(), ms(rng.u64(..2000)));
        Hub {
            polls,
            period: ms(1000 * pick(rng, periods)),
            next: 0,
            asks_at: Some(at),
            round_began: at,
            longest_round: ms(0),
        }
    });
    Site { hubs: hubs.collect(), devices, healed, keys }
}

impl Site {
    fn polls(&self) -> impl Iterator<Item = (&Hub, &Poll)> {
        self.hubs.iter().flat_map(|hub| hub.polls.iter().map(move |poll| (hub, poll)))
    }

    fn device(&self, poll: &Poll) -> &Device {
        &self.devices[usize::from(poll.unit) - 1]
    }

    /// The distinct polls that `unit`, or any slave, never answers.
    fn futile(&self, unit: Option<u8>) -> u32 {
        let polls = self
            .hubs
            .iter()
            .flat_map(|hub| &hub.polls)
            .filter(|poll| unit.is_none_or(|unit| unit == poll.unit));
        let futile = polls.filter(|poll| !self.works(poll)).map(|poll| (poll.unit, &poll.request));
        futile.collect::<BTreeSet<_>>().len() as u32
    }

    fn works(&self, poll: &Poll) -> bool {
        let device = self.device(poll);
        // No gateway may send a write again, so the first of them cannot wake a slave.
        let needs_retry = matches!(device.habit, Habit::Sleeps | Habit::MissesAfterSilence);
        // And another client's ignored requests may come before the retry too.
        let is_unlucky = device.habit == Habit::MissesAfterSilence && self.hubs.len() > 1;
        // A write's deadline runs while it waits for the rests of other clients' requests.
        let may_expire = device.habit == Habit::NeedsRest && self.hubs.len() > 2;
        !((needs_retry || may_expire) && poll.request[0] > 4 || is_unlucky)
            && device.knows(&poll.request)
            && (device.is_cured || device.habit.cure(poll.unit).is_none())
    }

    /// How soon after its return a slave must have served `hub`.
    fn bound(&self, hub: &Hub, poll: &Poll) -> Duration {
        let answers = hub
            .polls
            .iter()
            .filter(|other| other.unit == poll.unit && other.request[0] <= 4)
            .flat_map(|other| &other.results);
        let has_answered = answers.into_iter().any(|(at, served)| *served && *at < self.healed);
        let rounds = 2 + if has_answered { 0 } else { self.futile(Some(poll.unit)) };
        // Where no second client can be kept waiting, the ration is a quarter.
        let ration = if self.hubs.len() > 1 { RATION } else { RATION / 5 };
        let turns = self.futile(None) + self.devices.len() as u32 - 1;
        let longest = if matches!(self.device(poll).habit, Habit::Slow(_)) { 11 } else { 1 };
        PROBE_INTERVAL
            + hub.longest_round * rounds
            + ration * (turns + u32::from(self.hubs.len() > 1)) * (rounds - 1) * longest
    }

    fn is_over(&self, now: Duration) -> bool {
        let settled = |hub: &Hub, poll| {
            self.healed
                + self.bound(hub, poll)
                + hub.longest_round * (6 + self.futile(None))
                + LATELY
        };
        now > self.healed
            && self.hubs.iter().all(|hub| hub.polls.iter().all(|poll| now > settled(hub, poll)))
    }
}

impl std::fmt::Display for Site {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        writeln!(out, "  keys {:?}", self.keys.text())?;
        for Device { address, habit, off, .. } in &self.devices {
            writeln!(out, "  slave {address} is {habit:?}, and off for {off:.0?}")?;
        }
        self.hubs.iter().try_for_each(|hub| {
            let polls = hub.polls.iter().map(|poll| format!("{} {:02X?}", poll.unit, poll.request));
            writeln!(out, "  every {:?}: {}", hub.period, polls.collect::<Vec<_>>().join(", "))
        })
    }
}

/// Runs the site through the engine. Returns when it ended.
fn serve(
    site: &mut Site,
    world: &mut World,
    (status, start): (&Status, Instant),
    mut mishaps: Vec<Duration>,
    transactions: &mut u64,
) -> Result<Duration, String> {
    status.record(Event::Configured(&world.config), world.now - start);
    let (mut unanswered, mut looked) = (None, ms(0));
    let is_traced = variable("SIM_TRACE", 0) != 0;
    loop {
        let now = world.now - start;
        if mishaps.pop_if(|at| *at <= now).is_some() {
            // The link stalls, and stays so until it is opened again. Or a connection drops.
            if world.is_network() && mishaps.len() % 2 == 1 {
                world.hang_up()
            } else {
                world.deaf = true
            }
        }
        for (client, hub) in (0..).zip(&mut site.hubs) {
            if hub.asks_at.take_if(|at| *at <= now).is_some() {
                world.submit(client, Priority::Normal, hub.poll().unit, &hub.poll().request);
            }
        }
        while let Some(sent) = world.turn() {
            *transactions += 1;
            let (address, pdu) = (sent.address, &sent.pdu);
            let frames = site.devices[usize::from(address) - 1]
                .hear(pdu, Before { at: now, silence: sent.gap, unanswered });
            unanswered = frames.is_empty().then_some(address);
            if is_traced {
                println!("{now:.3?} sent {address} {pdu:02X?}, which gives {frames:02X?}");
            }
            frames.iter().fold(sent.end + sent.speed.t35(), |at, (silence, frame)| {
                let mut frame = world.reframe(sent.id, frame.clone());
                site.devices[usize::from(address) - 1].habit.spoil(&mut frame, pdu);
                world.emit(at + *silence, &frame, 32)
            });
        }
        for (job, answer) in world.engine.answers.drain(..) {
            let served = answer.outcome == Outcome::Ok;
            let right = site.devices[usize::from(job.address) - 1].reply(&job.request);
            if is_traced {
                println!(
                    "{now:.3?} hub {} has {:?} for {} {:02X?}",
                    job.client,
                    answer.outcome,
                    job.address,
                    &job.request[..]
                );
            }
            if served && answer.reply.as_deref() != Some(&right) {
                return Err(format!("a wrong answer from {} at {now:?}", job.address));
            }
            site.hubs[job.client as usize].done(served, now);
        }
        for event in world.engine.events.drain(..) {
            status.record(Event::Bus("main", &event), now);
        }
        if now > looked + PROBE_INTERVAL {
            looked = now;
            if site.is_over(now) {
                return Ok(now);
            }
        }
        let asks = site.hubs.iter().filter_map(|hub| Some(start + hub.asks_at?));
        world.now = asks.chain(world.next_event()).min().unwrap().max(world.now);
    }
}

/// Each poll that should work, and did not.
fn judge_service(site: &Site) -> Result<(), String> {
    // A late reply or a second confirmation collides with whatever is on the line, behind any gateway.
    let is_disturbed = site.devices.iter().any(|device| {
        matches!(device.habit, Habit::Slow(_))
            || device.habit == Habit::ConfirmsTwice && site.hubs.len() > 1
    });
    for (hub, poll) in site.polls().filter(|(_, poll)| site.works(poll)) {
        let of_slave = hub.polls.iter().filter(|other| other.unit == poll.unit);
        let first = of_slave.filter_map(|other| other.served_after(site.healed)).min();
        let (bound, share) = (site.bound(hub, poll), poll.lately());
        if first.is_none_or(|first| first > bound) {
            return Err(format!("{poll}: served after {first:?}, not within {bound:?}"));
        } else if share < if is_disturbed { 0.01 } else { 0.8 } {
            return Err(format!("{poll}: served in {:.0}% of the last rounds", 100.0 * share));
        }
    }
    Ok(())
}

/// After the hints have been followed, each read of an odd slave must be served if its replies show
/// the key. If only its misses do, some read must, where a `plain` forwarder serves it steadily.
fn judge_cures(site: &Site, plain: &[Site]) -> Result<(), String> {
    // A forwarder that loses a neighbour's requests gets the gap for nothing.
    let is_gap_free = site.devices.iter().any(|it| it.habit == Habit::NeedsGap && it.is_cured);
    for (index, (_, poll)) in site.polls().enumerate() {
        let (device, is_served) =
            (site.device(poll), |it: &Poll| it.served_after(site.healed).is_some());
        let is_steady = |plain: &Site| plain.polls().nth(index).unwrap().1.lately() == 1.0;
        let is_failure = match device.habit {
            _ if site.works(poll) || !device.knows(&poll.request) || poll.request[0] > 4 => false,
            // Its reply may never be heard, if a read that it ignores keeps it busy or its
            // connection is replaced first.
            Habit::Slow(_) => site.keys.has(poll.unit, "timeout") && !is_served(poll),
            habit if habit.is_audible() => !is_served(poll),
            _ => {
                !is_gap_free
                    && plain.iter().all(is_steady)
                    && !site.polls().any(|(_, other)| other.unit == poll.unit && is_served(other))
            }
        };
        if is_failure {
            return Err(format!("{poll}: never served, although every hint was followed"));
        }
    }
    Ok(())
}

fn visit(
    site: &mut Site,
    device: &str,
    rng: &mut Rng,
    transactions: &mut u64,
) -> Result<(), String> {
    let (fresh, mut world) = (site.clone(), World::on(device, &site.keys.text()));
    draw_hardware(rng, &mut world);
    if world.is_network() {
        world.idle_timeout = pick(rng, &[None, None, Some(ms(10_000))]);
    }
    let page = (&Status::default(), world.now);
    let mishaps =
        if rng.u8(..3) == 0 { vec![site.healed / 4, site.healed / 5] } else { Vec::new() };
    let mut end = serve(site, &mut world, page, mishaps, transactions)?;
    judge_service(site)?;
    // With one timeout alone, a forwarder may owe its success to a lucky rhythm.
    let plain = [500, 750, 1500].map(|timeout| {
        let mut site = fresh.clone();
        forwarder::run(&mut site, world.config.buses[0].defaults.speed, ms(timeout), end);
        site
    });
    // One cure may bring the next hint to light.
    for _ in 0..3 {
        if site.keys.follow_hints(page.0, end) {
            world.config = World::on(device, &site.keys.text()).config;
            world.engine.reconfigure(world.config.buses[0].clone(), world.now);
            site.healed = end;
            end = serve(site, &mut world, page, Vec::new(), transactions)?;
        }
    }
    judge_cures(site, &plain)
}

/// Returns what is wrong on this seed's site.
fn run(seed: u64, transactions: &mut u64) -> Option<String> {
    let mut rng = Rng::with_seed(seed);
    let device = draw_device(&mut rng);
    let mut site = draw(&mut rng, device);
    let why = visit(&mut site, device, &mut rng, transactions).err()?;
    Some(format!("SIM_SEED={seed} on {device}: {why}\n{site}"))
}

/// On this site, ignored writes that needed no turn once kept a probe from ever getting one.
#[test]
fn requests_that_need_no_turn_take_none_from_others() {
    assert_eq!(run(71, &mut 0), None);
}

/// On this site, a probe that came last in each burst once found the savings spent every time.
#[test]
fn savings_keep_nobody_from_a_turn() {
    assert_eq!(run(820, &mut 0), None);
}

#[test]
fn a_network_device_that_sleeps_gets_its_hint() {
    assert_eq!(run(1940, &mut 0), None);
}

#[test]
fn every_client_of_a_slave_that_works_is_served() {
    let (goal, first) = (variable("SIM_TRANSACTIONS", 60_000), variable("SIM_SEED", 1));
    let (mut transactions, mut sites, mut failures) = (0, 0, Vec::new());
    while transactions < goal {
        failures.extend(run(first + sites, &mut transactions));
        sites += 1;
    }
    println!("{transactions} transactions on {sites} sites");
    assert!(
        failures.is_empty(),
        "{} of {sites} sites fail:\n{}",
        failures.len(),
        failures[..failures.len().min(12)].join("\n")
    );
}
