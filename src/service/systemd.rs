//! Tells systemd how the service is. Without systemd, this does nothing.

use std::time::Duration;

use sd_notify::NotifyState;

/// How often to report, if anyone listens: often enough that one missed report does no harm.
pub fn report_interval() -> Option<Duration> {
    /// The report is also the line that `systemctl status` shows, which should not be stale.
    const LONGEST: Duration = Duration::from_secs(10);
    std::env::var_os("NOTIFY_SOCKET")?;
    let third = sd_notify::watchdog_enabled().map_or(LONGEST, |limit| limit / 3);
    Some(third.clamp(Duration::from_millis(10), LONGEST))
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    let now = NotifyState::monotonic_usec_now();
    notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Sets the status line, and feeds the watchdog if the service is `alive`.
pub fn report(status: &str, alive: bool) {
    let states = [NotifyState::Status(status), NotifyState::Watchdog];
    notify(if alive { &states } else { &states[..1] });
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "cannot notify systemd");
    }
}
