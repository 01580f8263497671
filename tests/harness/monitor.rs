//! `rtugate monitor`, attached to a gateway.

use std::fs::{self, File};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{Gateway, UP, eventually, rtugate};

pub struct Monitor {
    pub process: Child,
    out: NamedTempFile,
    errors: NamedTempFile,
}

impl Monitor {
    pub fn attach(gateway: &Gateway, args: &[&str]) -> Self {
        Self::attach_with(gateway, args, |out| out.into())
    }

    pub fn attach_with(gateway: &Gateway, args: &[&str], stdout: fn(File) -> Stdio) -> Self {
        gateway.await_metric(UP, &[r#"bus="main""#], 1.0);
        let (out, errors) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let mut command = rtugate();
        command.arg("monitor").arg(gateway.http.to_string()).args(args);
        command.stdout(stdout(out.reopen().unwrap())).stderr(errors.reopen().unwrap());
        let monitor = Self { process: command.spawn().unwrap(), out, errors };
        eventually("the monitor is attached", || monitor.errors().contains("Watching"));
        monitor
    }

    pub fn output(&self) -> String {
        fs::read_to_string(&self.out).unwrap()
    }

    pub fn errors(&self) -> String {
        fs::read_to_string(&self.errors).unwrap()
    }

    pub fn end(&mut self) -> Option<i32> {
        eventually("the monitor has ended", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap().code()
    }

    pub fn interrupt(&self) {
        kill_process(Pid::from_child(&self.process), Signal::INT).unwrap();
    }

    /// Its lines once it has ended, without the heading and what differs from run to run.
    pub fn lines(&mut self) -> Vec<String> {
        assert_eq!(self.end(), Some(0), "{}", self.errors());
        let varies = |word: &&str| word.contains('.') || *word == "ms";
        let brief = |line: &str| {
            line.split_whitespace().filter(|w| !varies(w)).collect::<Vec<_>>().join(" ")
        };
        self.output().lines().skip(1).map(brief).collect()
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
