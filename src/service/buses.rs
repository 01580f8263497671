//! Starts, reconfigures and stops the bus threads, and notices when one dies.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::bus::Handle;
use crate::config::{self, Link};
use crate::pairing::pair_up;
use crate::sync::lock;
use crate::telemetry::Telemetry;

#[derive(Default)]
pub struct Buses {
    current: Vec<Thread>,
    /// Each ends with its thread, and has the bus's name if that was by a panic.
    threads: JoinSet<Option<String>>,
}

struct Thread {
    handle: Handle,
    name: Arc<Mutex<String>>,
    link: Link,
}

/// How a running bus is known again in a new configuration. What its thread knows, such as the
/// replies that are owed, is about its device and not about its name.
const SAME_BUS: [fn(&Thread, &config::Bus) -> bool; 3] = [
    |old, new| old.link.is_same_device(&new.link),
    |old, new| file(&old.link).is_some_and(|old| Some(old) == file(&new.link)),
    |old, new| *lock(&old.name) == new.name,
];

/// A port has several names, such as `/dev/ttyUSB0` and one under `/dev/serial/by-id`.
fn file(link: &Link) -> Option<std::path::PathBuf> {
    link.serial()?.device.canonicalize().ok()
}

/// Whether a stopping bus may still hold what a new one needs, perhaps under another name.
fn may_share(old: &Link, new: &Link) -> bool {
    match (old, new) {
        (Link::Serial(a), Link::Serial(b)) => {
            file(old).zip(file(new)).is_none_or(|(old, new)| old == new)
                || a.gpio.is_some() && b.gpio.is_some()
        }
        (Link::Network(a), Link::Network(b)) => {
            let ip = |it: &config::Network| Some(it.endpoint.address()?.ip().to_canonical());
            a.endpoint.port == b.endpoint.port && ip(a).zip(ip(b)).is_none_or(|(a, b)| a == b)
        }
        _ => false,
    }
}

/// Lives as long as a bus thread, and says so if that ends in good order.
struct Running(Option<oneshot::Sender<()>>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(sender) = self.0.take().filter(|_| !std::thread::panicking()) {
            let _ = sender.send(());
        }
    }
}

impl Buses {
    /// Makes the running buses match `wanted`, and returns them in its order.
    pub fn apply(
        &mut self,
        wanted: &[config::Bus],
        telemetry: &Arc<Telemetry>,
    ) -> io::Result<Vec<Handle>> {
        let kept = pair_up(&mut self.current, wanted, &SAME_BUS);
        let gone = std::mem::take(&mut self.current);
        gone.iter().for_each(|thread| thread.handle.stop());
        // All are back in `current` before a start can fail, so that `stop` still reaches them.
        let mut handles = Vec::new();
        for (bus, kept) in wanted.iter().zip(kept) {
            handles.push(kept.as_ref().map(|thread| thread.handle.clone()));
            if let Some(thread) = kept {
                thread.handle.reconfigure(bus.clone());
                lock(&thread.name).clone_from(&bus.name);
                self.current.push(Thread { link: bus.link.clone(), ..thread });
            }
        }
        let or_start = |(bus, kept): (_, Option<Handle>)| {
            kept.map_or_else(|| self.start(bus, telemetry, &gone), Ok)
        };
        wanted.iter().zip(handles).map(or_start).collect()
    }

    fn start(
        &mut self,
        bus: &config::Bus,
        telemetry: &Arc<Telemetry>,
        gone: &[Thread],
    ) -> io::Result<Handle> {
        let name = Arc::new(Mutex::new(bus.name.clone()));
        let running = self.watch(name.clone());
        let in_the_way = gone.iter().filter(|old| may_share(&old.link, &bus.link));
        let in_the_way = in_the_way.map(|old| old.handle.clone()).collect();
        let handle = Handle::start(bus.clone(), telemetry.clone(), running, in_the_way)?;
        self.current.push(Thread { handle: handle.clone(), name, link: bus.link.clone() });
        Ok(handle)
    }

    fn watch(&mut self, name: Arc<Mutex<String>>) -> Running {
        let (sender, ended) = oneshot::channel();
        self.threads.spawn(async move { ended.await.is_err().then(|| lock(&name).clone()) });
        Running(Some(sender))
    }

    /// Completes with its name when a bus dies. Cancel safe.
    pub async fn death(&mut self) -> String {
        while let Some(ended) = self.threads.join_next().await {
            if let Ok(Some(name)) = ended {
                return name;
            }
        }
        std::future::pending().await
    }

    /// Whether every thread has gone round its loop since the last call.
    pub fn all_turn(&self) -> bool {
        self.current.iter().filter(|thread| !thread.handle.has_turned()).count() == 0
    }

    /// Completes when each has finished its transaction and closed its port.
    pub async fn stop(&mut self) {
        self.current.iter().for_each(|thread| thread.handle.stop());
        while self.threads.join_next().await.is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buses_may_share_a_device_unless_their_names_show_that_they_differ() {
        let link = |device: &str| {
            let text = format!("[bus.main]\ndevice = {device:?}");
            config::parse_bytes(text.as_bytes()).unwrap().buses.remove(0).link
        };
        for (old, new, expected) in [
            ("/dev/null", "/dev/../dev/null", true),
            ("/dev/serial/by-id/gone", "/dev/null", true),
            ("/dev/zero", "/dev/null", false),
            ("tcp://192.0.2.1", "/dev/null", false),
            ("tcp://192.0.2.1", "rtu-over-tcp://inverter:502", true),
            ("tcp://192.0.2.1", "tcp://192.0.2.2", false),
            ("tcp://inverter:1502", "tcp://inverter", false),
        ] {
            assert_eq!(may_share(&link(old), &link(new)), expected, "{old}, {new}");
        }
    }

    #[tokio::test]
    async fn a_thread_that_panics_is_a_death_and_one_that_ends_is_not() {
        let mut buses = Buses::default();
        let [retired, broken] =
            ["retired", "broken"].map(|name| buses.watch(Arc::new(Mutex::new(name.to_owned()))));
        std::thread::spawn(move || drop(retired)).join().unwrap();
        let panics = move || {
            let _running = broken;
            panic!("on purpose");
        };
        assert!(std::thread::spawn(panics).join().is_err());
        assert_eq!(buses.death().await, "broken");
    }
}
