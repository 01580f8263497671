//! Real-time priority for the calling thread, held only as long as a value lives.

use std::ffi::c_int;
use std::marker::PhantomData;
use std::num::NonZero;

use rustix::io::Result;
use rustix::thread::{current_timer_slack, set_current_timer_slack};

use super::sys;

/// The lowest that there is: ahead of every ordinary thread, and behind the kernel's interrupt
/// threads, which the port needs. `LimitRTPRIO` in `systemd/rtugate.service` permits it.
const PRIORITY: c_int = 1;

pub struct Realtime {
    /// The thread's policy and timer slack before. `None` if it was real-time already.
    before: Option<(c_int, u64)>,
    on_this_thread: PhantomData<*const ()>,
}

impl Realtime {
    pub fn enter() -> Result<Self> {
        let policy = sys::policy()?;
        let mut before = None;
        if !matches!(policy & !libc::SCHED_RESET_ON_FORK, libc::SCHED_FIFO | libc::SCHED_RR) {
            before = Some((policy, current_timer_slack()?));
            sys::set_policy(libc::SCHED_FIFO | policy & libc::SCHED_RESET_ON_FORK, PRIORITY)?;
        }
        Ok(Self { before, on_this_thread: PhantomData })
    }
}

impl Drop for Realtime {
    fn drop(&mut self) {
        if let Some((policy, slack)) = self.before {
            // Going back needs no permission. It keeps the nice value, but newer kernels
            // put the timer slack back to its default.
            let _ = sys::set_policy(policy, 0);
            let _ = set_current_timer_slack(NonZero::new(slack));
        }
    }
}
