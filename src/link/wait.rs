//! Sleeping until a link has news, another thread calls, or a precise time comes.

use std::io;
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// What a descriptor must become to end a [`Timer::wait`]. An error on it does so too.
#[derive(Clone, Copy)]
pub enum Watch<'a> {
    Readable(BorrowedFd<'a>),
    Writable(BorrowedFd<'a>),
}

/// Lets other threads end a [`Timer::wait`].
pub struct Waker(OwnedFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// For waiting on a second waker. It stays ready once it has been woken.
    pub fn watch(&self) -> Watch<'_> {
        Watch::Readable(self.0.as_fd())
    }

    pub fn wake(&self) {
        // This fails only if the count is full, and then the thread wakes anyway.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

/// How much later than asked a sleeping thread runs again, as a running median.
#[derive(Default)]
struct WakeDelay(Duration);

impl WakeDelay {
    /// Small beside the tens of microseconds that waking takes.
    const STEP: Duration = Duration::from_micros(2);
    /// More than this is an overloaded machine, and not the cost of waking.
    const MOST: Duration = Duration::from_micros(200);

    fn learn(&mut self, seen: Duration) {
        self.0 = if seen > self.0 {
            (self.0 + Self::STEP).min(Self::MOST)
        } else {
            self.0.saturating_sub(Self::STEP)
        };
    }
}

/// A thread's precise timer. Waking an idle CPU takes tens of microseconds, which would lengthen
/// every gap on the line. So it is set that much ahead, and sleeps again if it wakes too soon.
pub struct Timer {
    lateness: WakeDelay,
}

impl Timer {
    /// Also stops the kernel from delaying the calling thread's timers by its default of 50 µs.
    pub fn for_this_thread() -> Self {
        let _ = rustix::thread::set_current_timer_slack(NonZero::new(1));
        Self { lateness: WakeDelay::default() }
    }

    /// Returns before `until` only for `watch`, the waker or a signal.
    pub fn wait(&mut self, waker: &Waker, watch: Option<Watch<'_>>, until: Option<Instant>) {
        let ahead = until.and_then(|until| until.checked_sub(self.lateness.0));
        if let Some(ahead) = ahead.filter(|ahead| *ahead > Instant::now()) {
            if !sleep(waker, watch, Some(ahead)) {
                return;
            }
            let now = Instant::now();
            self.lateness.learn(now.saturating_duration_since(ahead));
            if Some(now) >= until {
                return;
            }
        }
        sleep(waker, watch, until);
    }
}

/// Says whether it slept until the time. `ppoll` takes nanoseconds, where epoll and tokio round
/// up to milliseconds.
fn sleep(waker: &Waker, watch: Option<Watch<'_>>, until: Option<Instant>) -> bool {
    let second = match watch.unwrap_or(waker.watch()) {
        Watch::Readable(fd) => PollFd::from_borrowed_fd(fd, PollFlags::IN),
        Watch::Writable(fd) => PollFd::from_borrowed_fd(fd, PollFlags::OUT),
    };
    let mut fds = [PollFd::new(&waker.0, PollFlags::IN), second];
    let left = until.map(|until| until.saturating_duration_since(Instant::now()));
    let timeout = left.and_then(|left| Timespec::try_from(left).ok());
    let ready = poll(&mut fds, timeout.as_ref());
    if ready.is_ok() && !fds[0].revents().is_empty() {
        let _ = rustix::io::read(&waker.0, &mut [0; 8]);
    }
    ready == Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learnt(micros: &[u64]) -> u128 {
        let mut lateness = WakeDelay::default();
        for &seen in micros.iter().cycle().take(600) {
            lateness.learn(Duration::from_micros(seen));
        }
        lateness.0.as_micros()
    }

    #[test]
    fn the_usual_lateness_is_learnt_whatever_the_stalls() {
        assert!((46..=54).contains(&learnt(&[30, 50, 50_000])));
        assert_eq!(learnt(&[0]), 0);
        assert_eq!(learnt(&[50_000]), WakeDelay::MOST.as_micros());
    }

    #[test]
    fn a_timer_that_is_set_too_far_ahead_does_not_return_early() {
        let (waker, mut timer) =
            (Waker::new().unwrap(), Timer { lateness: WakeDelay(Duration::from_millis(20)) });
        for millis in [5, 40] {
            let until = Instant::now() + Duration::from_millis(millis);
            timer.wait(&waker, None, Some(until));
            assert!(Instant::now() >= until);
        }
    }

    #[test]
    fn the_waker_ends_a_wait() {
        let (waker, until) = (Waker::new().unwrap(), Instant::now() + Duration::from_secs(60));
        waker.wake();
        Timer::for_this_thread().wait(&waker, None, Some(until));
        assert!(Instant::now() < until);
    }
}
