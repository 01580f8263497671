//! Starts, reconfigures and stops the buses, and notices when one dies.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::task::{JoinSet, spawn_local};

use super::Error;
use crate::bus::{self, Death, Handle};
use crate::config::{self, Link};
use crate::pairing::pair_up;
use crate::sync::lock;
use crate::telemetry::Telemetry;

#[derive(Default)]
pub struct Buses {
    current: Vec<Running>,
    /// Each ends with its bus, and has an error unless that was stopped.
    workers: JoinSet<Option<Error>>,
}

struct Running {
    handle: Handle,
    name: Arc<Mutex<String>>,
    link: Link,
    listen_only: bool,
}

/// How a running bus is known again in a new configuration. What its engine knows, such as the
/// replies that are owed, is about its device and not about its name.
const SAME_BUS: [fn(&Running, &config::Bus) -> bool; 3] = [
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

impl Buses {
    /// Makes the running buses match `wanted`, and returns them in its order.
    pub fn apply(
        &mut self,
        wanted: &[config::Bus],
        telemetry: &Arc<Telemetry>,
    ) -> io::Result<Vec<Handle>> {
        let mut kept = pair_up(&mut self.current, wanted, &SAME_BUS);
        let mut gone = std::mem::take(&mut self.current);
        // A bus that only listens has nothing in common with one that sends, so neither becomes the other.
        for (bus, kept) in wanted.iter().zip(&mut kept) {
            gone.extend(kept.take_if(|running| running.listen_only != bus.listen_only));
        }
        gone.iter().for_each(|running| running.handle.stop());
        // All are back in `current` before a start can fail, so that `stop` still reaches them.
        let mut handles = Vec::new();
        for (bus, kept) in wanted.iter().zip(kept) {
            handles.push(kept.as_ref().map(|running| running.handle.clone()));
            if let Some(running) = kept {
                running.handle.reconfigure(bus.clone());
                lock(&running.name).clone_from(&bus.name);
                self.current.push(Running { link: bus.link.clone(), ..running });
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
        gone: &[Running],
    ) -> io::Result<Handle> {
        let name = Arc::new(Mutex::new(bus.name.clone()));
        let in_the_way = gone.iter().filter(|old| may_share(&old.link, &bus.link));
        let in_the_way = in_the_way.map(|old| old.handle.clone()).collect();
        let handle = Handle::new()?;
        let work = bus::run(handle.clone(), bus.clone(), telemetry.clone(), in_the_way);
        self.watch(name.clone(), work);
        let (link, listen_only) = (bus.link.clone(), bus.listen_only);
        self.current.push(Running { handle: handle.clone(), name, link, listen_only });
        Ok(handle)
    }

    fn watch(
        &mut self,
        name: Arc<Mutex<String>>,
        work: impl Future<Output = Result<(), Death>> + 'static,
    ) {
        let work = spawn_local(work);
        self.workers.spawn_local(async move {
            Some(match work.await.unwrap_or(Err(Death::Panicked)).err()? {
                Death::Panicked => Error::Runtime(format!("bus `{}` has died", lock(&name))),
                Death::NoThread(error) => error.into(),
            })
        });
    }

    /// Completes when a bus dies. Cancel safe.
    pub async fn death(&mut self) -> Error {
        while let Some(ended) = self.workers.join_next().await {
            if let Ok(Some(error)) = ended {
                return error;
            }
        }
        std::future::pending().await
    }

    /// Whether every bus has gone round its loop since the last call.
    pub fn all_turn(&self) -> bool {
        // Asking clears a bus's mark, so all are asked.
        self.current.iter().filter(|running| !running.handle.has_turned()).count() == 0
    }

    /// Completes when each has finished its transaction and closed its port.
    pub async fn stop(&mut self) {
        self.current.iter().for_each(|running| running.handle.stop());
        while self.workers.join_next().await.is_some() {}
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
    async fn a_worker_that_panics_is_a_death_and_one_that_ends_is_not() {
        let watching = async {
            let (mut buses, named) =
                (Buses::default(), |name: &str| Arc::new(Mutex::new(name.into())));
            buses.watch(named("retired"), async { Ok(()) });
            buses.watch(named("broken"), async { panic!("on purpose") });
            buses.death().await.to_string()
        };
        assert_eq!(tokio::task::LocalSet::new().run_until(watching).await, "bus `broken` has died");
    }
}
