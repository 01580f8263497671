//! On a line that loses frames, a healthy slave must serve nearly as many reads as behind a plain
//! forwarder: one that asks again after a timeout, and guards against nothing.

use std::time::Duration;

use fastrand::Rng;

use super::timing::{STEADY, UNEVEN, between};
use super::{SERIAL, draw_device, pick, variable};
use crate::bus::tests::ms;
use crate::bus::tests::script::Script;
use crate::bus::tests::slaves::{answer, good, read};
use crate::bus::tests::world::TCP;
use crate::exchange::Outcome;

const READS: u16 = 2000;

#[derive(Clone, Copy, Debug)]
struct Site {
    device: &'static str,
    timeout: Duration,
    usual: (f32, f32),
    /// Of 100 frames.
    loss: u8,
    slaves: u16,
    /// Who asks again: `retry_silence`, or else the client.
    retry_silence: bool,
}

impl Site {
    /// How long the slave takes for each frame, if it hears it.
    fn delays(self, mut rng: Rng) -> impl FnMut() -> Option<Duration> {
        move || {
            let delay = between(&mut rng, self.usual, self.timeout);
            (rng.u8(..100) >= self.loss).then_some(ms(delay.as_millis() as u64))
        }
    }

    /// Right replies a second through the gateway, and through a forwarder.
    fn rates(self, rng: Rng) -> (f64, f64) {
        let (timeout, retry_silence) = (self.timeout.as_millis(), self.retry_silence);
        let keys = format!("timeout = \"{timeout}ms\"\nretry_silence = {retry_silence}");
        let mut delays = self.delays(rng.clone());
        let mut script = Script::on(self.device, &keys, move |address, pdu| {
            Vec::from_iter(delays().map(|delay| (delay.as_millis() as u64, good(address, pdu))))
        });
        script.lump = 300;
        let (start, mut right) = (script.world.now, 0);
        for number in 0..READS {
            let (unit, request) = (1 + (number / 10 % self.slaves) as u8, read(number % 10 * 2, 2));
            let asked = script.world.now;
            let mut tries = std::iter::repeat_with(|| script.ask(unit, &request).answer)
                .take(if retry_silence { 1 } else { 2 });
            if let Some(served) = tries.find(|answer| answer.outcome == Outcome::Ok) {
                assert_eq!(served.reply.unwrap(), answer(unit.into(), &request));
                right += 1;
            }
            // Or a slave that is offline for some seconds would use up all the reads.
            let is_refused = script.world.now == asked;
            script.pass(ms(if is_refused { 100 } else { 1 }));
        }
        let ours = f64::from(right) / (script.world.now - start).as_secs_f64();

        let t35 = script.world.config.buses[0].defaults.speed.t35();
        let gap = if self.device == TCP { ms(1) } else { t35 };
        let (request, reply) = (script.world.wire_time(8), t35 + script.world.wire_time(9) + gap);
        let (mut delays, mut time, mut right) = (self.delays(rng), Duration::ZERO, 0);
        for _ in 0..READS {
            right += u32::from((0..2).any(|_| {
                let delay = delays();
                time += request + delay.map_or(self.timeout, |delay| delay + reply);
                delay.is_some()
            }));
        }
        (ours, f64::from(right) / time.as_secs_f64())
    }
}

#[test]
fn a_healthy_slave_on_a_lossy_line_gets_nearly_what_a_plain_forwarder_gives() {
    let (goal, first) = (variable("SIM_TRANSACTIONS", 40_000), variable("SIM_SEED", 1));
    let mut shares = Vec::new();
    for seed in (first..).take((goal / u64::from(READS)).max(1) as usize) {
        let mut rng = Rng::with_seed(seed);
        let site = Site {
            device: if seed % 2 == 0 { SERIAL } else { draw_device(&mut rng) },
            timeout: ms(pick(&mut rng, &[250, 750])),
            usual: pick(&mut rng, &[STEADY, UNEVEN]),
            loss: pick(&mut rng, &[1, 2, 5]),
            slaves: rng.u16(1..=3),
            retry_silence: rng.bool(),
        };
        let (ours, plain) = site.rates(rng);
        shares.push((ours / plain, seed, site));
    }
    shares.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ((worst, seed, site), (median, ..)) = (shares[0], shares[shares.len() / 2]);
    println!("{} sites: {median:.3} of a forwarder's rate, and {worst:.3} at worst", shares.len());
    assert!(worst >= 0.7, "SIM_SEED={seed}: {worst:.3} of a forwarder's rate on {site:?}");
    assert!(median >= 0.88 || shares.len() < 20, "{median:.3} of a forwarder's rate");
}
