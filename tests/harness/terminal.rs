//! A command on a pseudo-terminal, and a user who types at it.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};
use tokio::signal::unix::{SignalKind, signal};

use super::eventually;

/// Dropping it kills the process.
pub struct Terminal {
    process: Child,
    keyboard: File,
    screen: Vec<u8>,
    /// So much of the screen was already awaited.
    seen: usize,
}

/// A script's background job ignores SIGINT, and its children inherit that. They do not inherit a
/// handler, so one that does nothing takes its place.
fn let_children_be_interrupted() {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    if u128::from_str_radix(ignored.trim(), 16).unwrap() >> (Signal::INT.as_raw() - 1) & 1 == 1 {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        let _context = runtime.enter();
        drop(signal(SignalKind::interrupt()).unwrap());
    }
}

impl Terminal {
    pub fn start(mut command: Command) -> Self {
        let_children_be_interrupted();
        let ours =
            pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::grantpt(&ours).unwrap();
        pty::unlockpt(&ours).unwrap();
        rustix::io::ioctl_fionbio(&ours, true).unwrap();
        let (name, flags) =
            (pty::ptsname(&ours, []).unwrap(), OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC);
        let theirs = || rustix::fs::open(&name, flags, Mode::empty()).unwrap();
        command.env("TERM", "xterm").stdin(theirs()).stdout(theirs()).stderr(theirs());
        Self {
            process: command.spawn().unwrap(),
            keyboard: ours.into(),
            screen: Vec::new(),
            seen: 0,
        }
    }

    /// Waits for `words`, after those that were awaited before.
    #[track_caller]
    pub fn shows(&mut self, words: &str) -> &mut Self {
        eventually(&format!("the terminal shows `{words}`"), || {
            let has_ended = self.look().is_some();
            let rest = &self.screen[self.seen..];
            let at = rest.windows(words.len()).position(|it| it == words.as_bytes());
            assert!(
                at.is_some() || !has_ended,
                "no `{words}` in {}",
                String::from_utf8_lossy(rest)
            );
            self.seen += at.map_or(0, |at| at + words.len());
            at.is_some()
        });
        self
    }

    /// All that has been read from it.
    pub fn screen(&self) -> String {
        String::from_utf8_lossy(&self.screen).into_owned()
    }

    pub fn types(&mut self, line: &str) -> &mut Self {
        writeln!(self.keyboard, "{line}").unwrap();
        self
    }

    /// Sends the signal that Ctrl-C does.
    pub fn interrupt(&mut self) -> &mut Self {
        kill_process(Pid::from_child(&self.process), Signal::INT).unwrap();
        self
    }

    /// `None` stands for death by a signal.
    #[track_caller]
    pub fn exits(&mut self, code: Option<i32>) {
        eventually("the command has ended", || self.look().is_some());
        assert_eq!(self.look().unwrap().code(), code, "{}", self.screen());
    }

    fn look(&mut self) -> Option<ExitStatus> {
        let status = self.process.try_wait().unwrap();
        // It fails when nothing more is there, and keeps what it has read.
        let _ = self.keyboard.read_to_end(&mut self.screen);
        status
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
