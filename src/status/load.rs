//! How busy a line is, over the last five minutes.

use std::time::Duration;

use super::report::{self, History, Ratio, Seconds};
use super::ring::{Minute, Ring};

/// Five minutes, and the step that is still filling.
type LoadSteps = Ring<LoadStep, 151, 2>;
/// The load is that of the last 10 to 12 seconds.
const LOAD_STEPS: usize = 6;

#[derive(Clone, Copy, Default)]
struct LoadStep {
    busy_micros: u32,
    /// The part of that which no client asked for.
    background_micros: u32,
    transactions: u32,
    faults: u32,
}

#[derive(Clone, Default)]
pub struct Load {
    steps: LoadSteps,
    /// All reads, and those that were answered from memory.
    reads: Minute<(u32, u32)>,
}

fn add(micros: &mut u32, time: Duration) {
    *micros = micros.saturating_add(time.as_micros() as u32);
}

impl Load {
    pub fn occupied(&mut self, now: Duration, time: Duration) {
        self.steps.at(now).transactions += 1;
        self.steps.spread(now, time, |step, part| add(&mut step.busy_micros, part));
    }

    pub fn background(&mut self, now: Duration, time: Duration) {
        self.steps.spread(now, time, |step, part| add(&mut step.background_micros, part));
    }

    pub fn faults(&mut self, now: Duration, count: u32) {
        let step = self.steps.at(now);
        step.faults = step.faults.saturating_add(count);
    }

    pub fn read(&mut self, now: Duration, from_memory: bool) {
        let (all, remembered) = self.reads.at(now);
        (*all, *remembered) = (*all + 1, *remembered + u32::from(from_memory));
    }

    pub fn report(&self, now: Duration) -> report::LoadReport {
        let share = |micros: f64, span| Ratio(Ratio::per_second(micros / 1e6, span).0.min(1.0));
        let span = LoadSteps::span(now, LOAD_STEPS);
        let sum = |of: fn(LoadStep) -> u32| -> f64 {
            self.steps.last(now, LOAD_STEPS).map(|step| f64::from(of(step))).sum()
        };
        let mut steps: Vec<LoadStep> = self.steps.all(now).collect();
        steps.pop();
        let history = |of: fn(LoadStep) -> u32| {
            steps.iter().map(|step| share(of(*step).into(), LoadSteps::STEP)).collect()
        };
        let busy = |step: LoadStep| step.busy_micros;
        let background = |step: LoadStep| step.background_micros.min(step.busy_micros);
        let (reads, remembered) =
            self.reads.all(now).fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
        report::LoadReport {
            load: share(sum(busy), span),
            background_load: share(sum(background), span),
            transactions_per_second: Ratio::per_second(sum(|step| step.transactions), span),
            memory_share: (reads > 0).then(|| Ratio(f64::from(remembered) / f64::from(reads))),
            history: History {
                step_seconds: Seconds(LoadSteps::STEP),
                load: history(busy),
                background_load: history(background),
                faults: steps.iter().map(|step| step.faults).collect(),
            },
        }
    }
}
