//! A folder with a configuration, and the links to its ports.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{Sender, channel};

use tempfile::TempDir;

use super::{Burst, Finish, Gateway, PATIENCE, Run, SimulatedLine, healthy, rtugate};

/// Keys of a bus on which no request runs out of time.
pub const PATIENT: &str = "timeout = \"1m\"\nqueue_timeout = \"1m\"";

/// Dropping it removes the link, so that no gateway opens the next pty of that number.
pub struct Link {
    path: PathBuf,
    device: PathBuf,
}

impl Drop for Link {
    fn drop(&mut self) {
        if fs::read_link(&self.path).is_ok_and(|device| device == self.device) {
            let _ = fs::remove_file(&self.path);
        }
    }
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

    /// Plugs in the line of bus `main`.
    pub fn plug(
        &self,
        slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static,
    ) -> SimulatedLine {
        self.plug_as("main", slaves)
    }

    pub fn plug_as(
        &self,
        name: &str,
        slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static,
    ) -> SimulatedLine {
        SimulatedLine::new(slaves).plug_into(self, name)
    }

    /// A healthy line on which `held` answers once for each message, and freely once the sender
    /// is dropped.
    pub fn plug_held(&self, name: &str, held: u8) -> (SimulatedLine, Sender<()>) {
        let (release, released) = channel();
        let line = self.plug_as(name, move |address, pdu| {
            if address == held {
                let _ = released.recv_timeout(PATIENCE);
            }
            healthy(address, pdu)
        });
        (line, release)
    }

    #[must_use]
    pub fn link(&self, name: &str, device: &Path) -> Link {
        let path = self.path(name);
        let _ = fs::remove_file(&path);
        std::os::unix::fs::symlink(device, &path).unwrap();
        Link { path, device: device.to_owned() }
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

    /// Bus `main` has this `device` and these `keys`, and more tables may follow them.
    pub fn configure_for(&self, device: &str, keys: &str) {
        let sockets = "http.address = \"127.0.0.1:0\"\n\
                       listener.scada = { address = \"127.0.0.1:0\", bus = \"main\" }";
        let text = format!("{sockets}\n[bus.main]\ndevice = \"{device}\"\n{keys}");
        fs::write(self.path("rtugate.toml"), text).unwrap();
    }

    /// Replaces text in the configuration.
    pub fn edit(&self, old: &str, new: &str) {
        let file = self.path("rtugate.toml");
        fs::write(&file, fs::read_to_string(&file).unwrap().replace(old, new)).unwrap();
    }

    /// Runs a command on the configuration, to its end.
    pub fn run(&self, arguments: &str) -> Run {
        rtugate()
            .args(arguments.split_whitespace())
            .arg("--config")
            .arg(self.path("rtugate.toml"))
            .finish()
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

    pub fn start_for(&self, device: &str, keys: &str) -> Gateway {
        self.configure_for(device, keys);
        Gateway::start(self.command())
    }

    pub fn reload(&self, gateway: &Gateway, text: &str) {
        self.configure(text);
        gateway.reload();
    }
}
