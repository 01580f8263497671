//! What [`super::Timer`] is to a thread, for a task of tokio's.

use std::future::pending;
use std::pin::Pin;
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::sync::Notify;
use tokio::time::{Sleep, sleep};

use super::{Watch, sys};

/// How often a descriptor is looked at if the kernel has no room to watch it.
const UNWATCHED: Duration = Duration::from_millis(5);

/// It rounds times up to a millisecond.
pub struct TaskTimer {
    sleep: Pin<Box<Sleep>>,
    set_for: Option<Instant>,
}

impl TaskTimer {
    pub fn new() -> Self {
        Self { sleep: Box::pin(sleep(Duration::ZERO)), set_for: None }
    }

    /// Waits for `woken`, `watch` or `until`. It may also return at an earlier wait's `until`, since
    /// setting the timer anew for each transaction would cost system calls.
    pub async fn wait(&mut self, woken: &Notify, watch: Option<Watch<'_>>, until: Option<Instant>) {
        if let Some(until) = until.filter(|until| self.set_for.is_none_or(|set| *until < set)) {
            self.sleep.as_mut().reset(until.into());
            self.set_for = Some(until);
        }
        tokio::select! {
            biased;
            () = woken.notified() => {}
            () = &mut self.sleep, if self.set_for.is_some() => self.set_for = None,
            () = ready(watch) => {}
        }
    }
}

/// The descriptor is registered for this wait only. So the link may close it between waits, and
/// bytes that it left unread end the next wait too. Keeping it registered was measured, and made a
/// round trip on a virtual machine longer, since the kernel then stops its tick more often.
async fn ready(watch: Option<Watch<'_>>) {
    let (fd, interest) = match watch {
        Some(Watch::Readable(fd)) => (fd, Interest::READABLE | Interest::ERROR),
        Some(Watch::Writable(fd)) => (fd, Interest::WRITABLE | Interest::ERROR),
        None => return pending().await,
    };
    let is_ready = match sys::register(fd, interest) {
        Some(fd) => fd.ready(interest).await.is_ok(),
        None => false,
    };
    if !is_ready {
        sleep(UNWATCHED).await;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use tokio::time::timeout;

    use super::*;

    const LONG: Duration = Duration::from_secs(20);

    #[tokio::test(start_paused = true)]
    async fn a_nearer_time_counts_and_an_old_one_ends_a_wait_only_once() {
        let (mut timer, woken, start) =
            (TaskTimer::new(), Notify::new(), tokio::time::Instant::now());
        let at = |seconds| Some((start + Duration::from_secs(seconds)).into_std());
        for until in [at(9), at(5)] {
            woken.notify_one();
            timer.wait(&woken, None, until).await;
        }
        for (until, ends) in [(at(7), 5), (at(7), 7), (at(12), 12)] {
            timer.wait(&woken, None, until).await;
            assert_eq!(start.elapsed().as_secs(), ends);
        }
        assert!(timeout(LONG, timer.wait(&woken, None, None)).await.is_err());
    }

    #[tokio::test]
    async fn bytes_end_each_wait_until_they_are_read() {
        let (mut timer, woken) = (TaskTimer::new(), Notify::new());
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        let watch = Some(Watch::Readable(ours.as_fd()));
        assert!(timeout(Duration::from_millis(20), timer.wait(&woken, watch, None)).await.is_err());
        theirs.write_all(b"x").unwrap();
        for _ in 0..2 {
            timeout(LONG, timer.wait(&woken, watch, None)).await.unwrap();
        }
    }
}
