//! A progress bar on standard error. indicatif would load the C maths library, which adds 0.3 MB
//! to the memory of every running gateway.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::protocol::timing::Speed;

/// In columns. A line that wraps cannot be drawn over, so it must fit a narrow terminal.
const BAR: usize = 12;
const LINE: usize = 59;

/// It shows only on a terminal, and clears itself when it is dropped.
pub struct Bar {
    steps: usize,
    started: Instant,
}

impl Bar {
    pub fn new(steps: usize) -> Self {
        Self { steps, started: Instant::now() }
    }

    pub fn show(&self, done: usize, speed: Option<Speed>) {
        draw(&text(done, self.steps, self.started.elapsed(), speed));
    }

    /// Makes room for a message. The next step shows the bar again.
    pub fn clear(&self) {
        draw("");
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.clear();
    }
}

fn text(done: usize, steps: usize, took: Duration, speed: Option<Speed>) -> String {
    let filled = "#".repeat((BAR * done / steps.max(1)).min(BAR));
    let left = (took.as_millis() * steps.saturating_sub(done) as u128).checked_div(done as u128);
    let left = left.map(|millis| format!(", {} s left", millis.div_ceil(1000))).unwrap_or_default();
    let speed = speed.map(|speed| speed.to_string()).unwrap_or_default();
    format!("[{filled:BAR$}] {done}/{steps}{left}  {speed}")
}

fn draw(text: &str) {
    if io::stderr().is_terminal() {
        let _ = io::stderr().write_all(format!("\r{text:LINE$.LINE$}\r").as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_tells_the_share_that_is_done_and_the_time_that_is_left() {
        let after_10_s = |done, steps| text(done, steps, Duration::from_secs(10), None);
        assert_eq!(after_10_s(0, 0).trim_end(), "[            ] 0/0");
        assert_eq!(after_10_s(25, 100).trim_end(), "[###         ] 25/100, 30 s left");
        assert_eq!(after_10_s(11, 10).trim_end(), "[############] 11/10, 0 s left");
    }
}
