//! A running gateway, and what it shows of itself.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Client, eventually, http_get, read};

pub const UP: &str = "rtugate_bus_up";
pub const LOSSES: &str = "rtugate_bus_losses_total";
pub const REJECTIONS: &str = "rtugate_rejections_total";
pub const DISCONNECTS: &str = "rtugate_disconnects_total";

/// Dropping it kills the process.
pub struct Gateway {
    pub process: Child,
    log: tempfile::NamedTempFile,
    /// In the order of the configuration.
    pub listeners: Vec<SocketAddr>,
    pub http: SocketAddr,
}

impl Gateway {
    /// Takes the addresses from the log's first line.
    pub fn start(mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let process = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut gateway = Self { process, log, listeners: Vec::new(), http: ([0; 4], 0).into() };
        eventually("the gateway has started", || {
            assert_eq!(gateway.process.try_wait().unwrap(), None, "{}", gateway.log());
            gateway.log().contains("metrics on http://")
        });
        let log = gateway.log();
        gateway.found_in(&log)
    }

    /// For a process whose log the test reads itself.
    pub fn adopt(process: Child, log: &str) -> Self {
        let unused = tempfile::NamedTempFile::new().unwrap();
        Self { process, log: unused, listeners: Vec::new(), http: ([0; 4], 0).into() }.found_in(log)
    }

    fn found_in(mut self, log: &str) -> Self {
        let line = log.lines().find(|line| line.contains("bridging")).unwrap();
        self.listeners = line.split([' ', '/']).filter_map(|word| word.parse().ok()).collect();
        self.http = self.listeners.pop().unwrap();
        self
    }

    /// Of all its threads.
    pub fn cpu_time(&self) -> std::time::Duration {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap();
        let lines =
            tasks.map(|task| fs::read_to_string(task.unwrap().path().join("schedstat")).unwrap());
        lines
            .map(|line| line.split(' ').next().unwrap().parse().unwrap())
            .map(std::time::Duration::from_nanos)
            .sum()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.listeners[0])
    }

    /// A new client whose read of `unit` is the first frame on the line, and has not been answered.
    pub fn occupy(&self, unit: u8) -> Client {
        let mut client = self.client();
        client.send(unit, &read(0, 1));
        self.await_metric("rtugate_bus_bytes_total", &["sent"], 8.0);
        client
    }

    /// Waits until the serial master's port has been opened `count` times.
    #[track_caller]
    pub fn await_opens(&self, count: usize) {
        let opens = || self.log().matches("the port is open listener=\"plc\"").count();
        eventually("the port is open", || opens() == count);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    /// The sum of the samples of `name` that have all of `labels`, such as `unit="1"`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (_, text) = http_get(self.http, "/metrics");
        let samples = text.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let wanted = |found: &str| {
            (found.is_empty() || found.starts_with('{')) && labels.iter().all(|l| found.contains(l))
        };
        samples
            .filter(|(found, _)| wanted(found))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn await_metric(&self, name: &str, labels: &[&str], value: f64) {
        eventually(&format!("{name}{labels:?} is {value}"), || self.metric(name, labels) == value);
    }

    pub fn status(&self) -> Value {
        let (code, body) = http_get(self.http, "/api/status");
        assert_eq!(code, 200);
        serde_json::from_str(&body).unwrap()
    }

    /// A hint of this `kind` whose advice has these `words`.
    pub fn hint(&self, kind: &str, words: &str) -> Option<Value> {
        let fits =
            |it: &&Value| it["kind"] == kind && it["advice"].as_str().unwrap().contains(words);
        self.status()["hints"].as_array().unwrap().iter().find(fits).cloned()
    }

    #[track_caller]
    pub fn await_hint(&self, kind: &str, words: &str) -> Value {
        let mut found = None;
        eventually(&format!("a hint {kind} says {words:?}"), || {
            found = self.hint(kind, words);
            found.is_some()
        });
        found.unwrap()
    }

    #[track_caller]
    pub fn await_advice(&self, kind: &str, words: &str) -> String {
        self.await_hint(kind, words)["advice"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn await_no_hint(&self) {
        eventually("the hints have gone", || self.status()["hints"] == Value::Array(Vec::new()));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    /// Sends SIGHUP, and waits until the log says what came of it.
    pub fn reload(&self) {
        let reloads = || self.log().matches("reloaded").count();
        let before = reloads();
        self.signal(Signal::HUP);
        eventually("the reload is done", || reloads() > before);
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        eventually("the gateway has exited", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("the gateway's log:\n{}", self.log());
        }
    }
}
