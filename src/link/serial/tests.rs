use std::cell::Cell;
use std::num::NonZero;

use rustix::process::{getpriority_process, nice};
use rustix::termios::{InputModes, tcgetattr};
use rustix::thread::{current_timer_slack, set_current_timer_slack};

use super::switched::Transmitter;
use super::*;
use crate::sim::line::{Options, SimulatedLine};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn open(keys: &str) -> (SimulatedLine, Port) {
    let line = SimulatedLine::plug(Options::default(), |_| Vec::new()).unwrap();
    let mut config = crate::testing::config(keys).buses[0].link.serial().unwrap().clone();
    config.device = line.path().to_owned();
    let port = Port::open(&config).unwrap();
    (line, port)
}

#[test]
fn bad_characters_are_zeroed_only_while_the_mode_has_parity() {
    let (_line, mut port) = open("");
    for (mode, zeroed) in [("8N1", false), ("8E1", true), ("8N2", false), ("7O1", true)] {
        port.set_speed(Speed { baud: 9600, mode: mode.parse().unwrap() }).unwrap();
        assert_eq!(tcgetattr(&port).unwrap().input_modes.contains(InputModes::INPCK), zeroed);
    }
}

#[test]
fn the_kernels_direction_delays_count_towards_a_frames_end() {
    let (_line, mut port) = open("");
    // A pty has no RS-485 mode to be opened in.
    port.config.direction = Direction::Kernel;
    port.config.delay_before_send = ms(100);
    port.config.delay_after_send = ms(50);
    let start = Instant::now();
    let ends = port.send(&[0; 8], &|| ()).unwrap();
    assert!(ends >= start + port.speed().wire_time(8) + ms(150));
}

#[test]
fn a_frame_that_left_during_the_write_is_not_waited_for_again() {
    assert_eq!(still_to_go(ms(8), ms(9), || true), ms(0));
    // The thread was held up before the write, or the UART has not begun yet.
    assert_eq!(still_to_go(ms(8), ms(9), || false), ms(8));
    assert_eq!(still_to_go(ms(8), ms(1), || true), ms(8));
}

/// Records each call, with its time and the thread's scheduling policy.
#[derive(Default)]
struct Recorder {
    calls: Vec<(&'static str, Instant, i32)>,
    busy_looks: usize,
    fails_at: &'static str,
}

impl Recorder {
    fn call(&mut self, name: &'static str) -> Result<(), &'static str> {
        self.calls.push((name, Instant::now(), sys::policy().unwrap()));
        if name == self.fails_at { Err(name) } else { Ok(()) }
    }

    fn names(&self) -> Vec<&str> {
        self.calls.iter().map(|call| call.0).collect()
    }
}

impl Transmitter for Recorder {
    type Error = &'static str;
    const STUCK: Self::Error = "stuck";

    fn drive(&mut self, on: bool) -> Result<(), Self::Error> {
        self.call(if on { "on" } else { "off" })
    }

    fn write(&mut self, _: &[u8]) -> Result<(), Self::Error> {
        self.call("write")
    }

    fn is_empty(&mut self) -> Result<bool, Self::Error> {
        self.call("look").map(|()| self.calls.len() - 2 > self.busy_looks)
    }
}

#[test]
fn the_driver_stays_on_for_the_delays_and_the_frame_with_signs_of_life_meanwhile() {
    let (mut uart, signs) = (Recorder::default(), Cell::new(0));
    let timing = Timing { before: ms(5), wire: ms(900), after: ms(7), realtime: false };
    let released = switched::send(&mut uart, &[0], timing, &|| signs.set(signs.get() + 1)).unwrap();
    assert_eq!(uart.names(), ["on", "write", "look", "off"]);
    let times: Vec<Instant> = uart.calls.iter().map(|call| call.1).chain([released]).collect();
    for (pair, least) in times.windows(2).zip([5, 900, 7, 0]) {
        assert!(pair[1] >= pair[0] + ms(least));
    }
    assert!(signs.get() >= 2);
}

#[test]
fn a_late_transmitter_is_waited_for_and_a_stuck_one_costs_few_looks() {
    let mut late = Recorder { busy_looks: 1, ..Recorder::default() };
    assert!(switched::send(&mut late, &[0], Timing::default(), &|| ()).is_ok());
    assert_eq!(late.names(), ["on", "write", "look", "look", "off"]);

    let mut stuck = Recorder { busy_looks: usize::MAX, ..Recorder::default() };
    assert_eq!(switched::send(&mut stuck, &[0], Timing::default(), &|| ()), Err("stuck"));
    assert_eq!(stuck.names().last(), Some(&"off"));
    assert!(stuck.calls.len() < 70, "{}", stuck.calls.len());
}

#[test]
fn each_frame_has_the_priority_if_permitted_and_ends_with_all_as_it_was_even_after_an_error() {
    let state = || (sys::policy(), getpriority_process(None), current_timer_slack());
    let test = move || {
        nice(1).unwrap();
        set_current_timer_slack(NonZero::new(1)).unwrap();
        let before = state();
        let during = Realtime::enter().map_or(before.0, |_| Ok(libc::SCHED_FIFO)).unwrap();
        for fails_at in ["", "on", "write", "look", "off", ""] {
            let mut uart = Recorder { fails_at, ..Recorder::default() };
            let timing = Timing { realtime: true, ..Timing::default() };
            let error = switched::send(&mut uart, &[0], timing, &|| ()).err();
            assert_eq!(error.unwrap_or_default(), fails_at);
            assert_eq!(uart.names().last(), Some(&"off"));
            assert!(uart.calls.iter().all(|call| call.2 == during), "{:?}", uart.calls);
            assert_eq!(state(), before);
        }
    };
    std::thread::spawn(test).join().unwrap();
}
