//! A folder with a configuration and its lines, and a gateway process on it.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::line::{Burst, Line, Options};
use super::{Client, eventually, http_get, rtu};

/// The binary, with no setting from the environment of whoever runs the tests.
pub fn rtugate() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtugate"));
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("RTUGATE_") || name == "NOTIFY_SOCKET" {
            command.env_remove(name);
        }
    }
    command
}

pub struct Site {
    folder: TempDir,
}

impl Site {
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Plugs in the line of bus `main`. `slaves` gets the address and PDU of each intact frame.
    pub fn plug(&self, slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static) -> Line {
        self.plug_as("main", Options::default(), slaves)
    }

    pub fn plug_as(
        &self,
        name: &str,
        options: Options,
        mut slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static,
    ) -> Line {
        let line = Line::plug(Options { record: true, ..options }, move |frame| match frame {
            [address, pdu @ .., _, _] if !pdu.is_empty() && rtu(*address, pdu) == frame => {
                slaves(*address, pdu)
            }
            _ => Vec::new(),
        });
        let line = line.unwrap();
        self.link(name, line.path());
        line
    }

    pub fn link(&self, name: &str, device: &std::path::Path) {
        let _ = fs::remove_file(self.path(name));
        std::os::unix::fs::symlink(device, self.path(name)).unwrap();
    }

    /// `text` has keys of `[bus.main]`, and then any tables. A `[listener.scada]` in it, or one
    /// that is added, comes with an address. `{site}` stands for the folder.
    pub fn configure(&self, text: &str) {
        let (heading, address) = ("[listener.scada]", "address = \"127.0.0.1:0\"");
        let added = if text.contains(heading) { "" } else { heading };
        let text =
            format!("[http]\n{address}\n[bus.main]\ndevice = \"{{site}}/main\"\n{text}\n{added}");
        let text = text.replace(heading, &format!("{heading}\n{address}"));
        let text = text.replace("{site}", self.folder.path().to_str().unwrap());
        fs::write(self.path("rtugate.toml"), text).unwrap();
    }

    /// `rtugate run` on the configuration.
    pub fn command(&self) -> Command {
        let mut command = rtugate();
        command.arg("run").arg("--config").arg(self.path("rtugate.toml"));
        command
    }

    pub fn start(&self, text: &str) -> Gateway {
        self.configure(text);
        Gateway::start(self.command())
    }

    pub fn reload(&self, gateway: &Gateway, text: &str) {
        self.configure(text);
        gateway.reload();
    }
}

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
