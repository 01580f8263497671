//! Seeded random sites, clients and faults against the real engine. [`judge`] has the invariants.
//!
//! `SIM_TRANSACTIONS` scales the run, and `SIM_SEED` is the first site's seed.

mod clients;
mod cost;
mod judge;
mod liveness;
mod remote;
mod timing;
mod wire;

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::ms;
use super::world::{CONVERTER, Sent, TCP, World};
use crate::sim::line::receiver::Receiver;
use clients::Clients;
use judge::{Judge, Tally};
use remote::Remote;
use wire::{Truth, Wire};

/// The slaves, and all that can go wrong on the way to them.
trait FarEnd {
    fn next_action(&self) -> Option<Instant>;
    /// What happens whether or not anything is asked.
    fn misbehave(&mut self, world: &mut World);
    /// Plays out what follows `sent`. Returns the slave's reply, if it made one.
    fn carry(&mut self, world: &mut World, sent: &Sent) -> Option<Truth>;
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A stormy site has a healthy line and greedy clients. The others have every fault.
fn site(rng: &mut Rng, stormy: bool, device: &str) -> String {
    let cache = pick(rng, &["off", "off", "200ms", "5s"]);
    let mut keys = vec![
        format!(
            "baud = {}",
            pick(rng, if stormy { &[38400, 115200] } else { &[2400, 9600, 9600, 19200, 115200] })
        ),
        format!("queue_timeout = \"{}\"", if stormy { "10m" } else { pick(rng, &["300ms", "3s"]) }),
        format!("timeout = \"{}ms\"", pick(rng, &[100, 250, 750])),
        format!("late_window = \"{}\"", pick(rng, &["auto", "auto", "60ms", "1s"])),
        format!("broadcast = \"{}\"", pick(rng, &["silent", "acknowledge"])),
        format!("cache = \"{cache}\"\nmax_block = {}", pick(rng, &[4, 125])),
        format!(
            "read_ahead = \"{}\"",
            if cache == "off" { "off" } else { pick(rng, &["off", "blocks", "poll"]) }
        ),
        format!("retries = {}\noffline_after = {}", rng.u8(..3), rng.u8(..4)),
        "probe_interval = \"1s\"".to_owned(),
        "turnaround = \"30ms\"".to_owned(),
    ];
    keys.extend(
        ["echo", "retry_silence", "share_reads", "merge_reads"]
            .map(|key| format!("{key} = {}", rng.bool())),
    );
    if device == TCP && rng.u8(..3) == 0 {
        keys.push("strict = false".to_owned());
        keys.retain(|key| !key.starts_with("merge_reads") && !key.starts_with("read_ahead"));
    }
    keys.extend([
        "[slave.twin]\nunit = 11\naddress = 1\nretry_exceptions = [4]".to_owned(),
        format!(
            "[slave.resting]\nunit = 2\nrest = \"{}ms\"",
            if stormy { 0 } else { pick(rng, &[0, 0, 150]) }
        ),
        "[slave.fussy]\nunit = 3\ngap = \"5ms\"".to_owned(),
    ]);
    if device == SERIAL {
        keys.push(format!("baud = {}", pick(rng, &[19200, 38400])));
    }
    let is_serial = |key: &String| {
        ["baud", "broadcast", "turnaround", "echo"].iter().any(|name| key.starts_with(name))
    };
    keys.retain(|key| device != TCP || !is_serial(key));
    keys.join("\n")
}

const SERIAL: &str = "/dev/null";

fn draw_device(rng: &mut Rng) -> &'static str {
    pick(rng, &[SERIAL, SERIAL, SERIAL, SERIAL, TCP, CONVERTER])
}

/// Most sites have a real receiver, and some have slaves that space their bytes.
fn draw_hardware(rng: &mut Rng, world: &mut World) {
    if world.is_network() {
        return;
    }
    world.receiver = Receiver::REAL.get(rng.usize(..7)).map_or(Receiver::IDEAL, |real| real.1);
    world.spacing = pick(rng, &[0.0, 0.0, 0.5, 1.5]);
}

fn run(seed: u64, tally: &mut Tally) {
    let mut rng = Rng::with_seed(seed);
    let stormy = seed % 8 == 4;
    let device = if stormy { SERIAL } else { draw_device(&mut rng) };
    let mut world = World::on(device, &site(&mut rng, stormy, device));
    draw_hardware(&mut rng, &mut world);
    let mut wire: Box<dyn FarEnd> = match device {
        SERIAL => Box::new(Wire::new(rng.fork(), &world, !stormy)),
        _ => Box::new(Remote::new(rng.fork(), &mut world)),
    };
    let mut clients = Clients::new(rng.fork(), &world, stormy);
    let mut judge = Judge::new(seed, stormy, tally);
    // Starvation takes time to show.
    let goal = judge.tally.transactions + if stormy { 3000 } else { 1000 };
    loop {
        let busy = judge.tally.transactions < goal;
        if busy {
            wire.misbehave(&mut world);
            clients.act(&mut world, &mut judge);
        }
        while let Some(sent) = world.turn() {
            // Answers come before the frame that follows them.
            clients.collect(&mut world, &mut judge);
            let truth = wire.carry(&mut world, &sent);
            judge.sent(&world, &sent, truth);
        }
        clients.collect(&mut world, &mut judge);
        world.engine.events.drain(..).for_each(|event| judge.tally.count(&event));
        let others =
            [clients.next_action(), wire.next_action()].into_iter().flatten().filter(|_| busy);
        let next = world.next_event().into_iter().chain(others).min();
        let Some(next) = next.filter(|_| busy || !judge.all_are_answered()) else { break };
        // A thread wakes a little late, and now and then very late.
        let lateness =
            if rng.u16(..2000) == 0 { ms(50) } else { Duration::from_micros(rng.u64(..100)) };
        world.now = next.max(world.now) + lateness;
    }
    judge.finish();
}

#[test]
fn no_fault_or_crowd_breaks_an_invariant() {
    let (goal, first) = (variable("SIM_TRANSACTIONS", 40_000), variable("SIM_SEED", 1));
    let mut tally = Tally::default();
    for seed in first.. {
        run(seed, &mut tally);
        if tally.transactions >= goal {
            break;
        }
    }
    println!("{tally:#?}");
    // A collision can leave a frame with a right CRC, once in 65,536 times. And a vendor reply that
    // loses just a final 00 is a valid frame.
    assert!(
        tally.crc_escapes <= goal / 1_000_000,
        "{} replies that no slave sent",
        tally.crc_escapes
    );
    assert!(tally.stalled_too_long <= 1 + goal / 50_000, "the stated limit is met too often");
    if goal >= 40_000 {
        let expected = "ok exception busy down timeout damaged offline cancelled shared merged cache \
                        crc truncated mismatch late noise echo jammed retry refresh reopened";
        for kind in expected.split_whitespace() {
            assert!(
                tally.seen.keys().any(|(_, seen)| *seen == kind),
                "the simulation never met {kind}"
            );
        }
    }
}
