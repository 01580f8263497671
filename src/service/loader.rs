//! Reads the configuration and its certificates for a reload. That happens on a thread of its own,
//! since a worn SD card can block for many seconds, and clients and `tcp://` buses must go on.

use std::future::pending;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Error, certificates};
use crate::config::{self, Config};
use crate::listener::Tls;

pub type Loaded = (Config, Vec<Option<Tls>>);

pub struct Loader {
    read: Arc<dyn Fn() -> Result<Config, config::Error> + Send + Sync>,
    running: Option<oneshot::Receiver<Result<Loaded, config::Error>>>,
}

impl Loader {
    pub fn new(read: impl Fn() -> Result<Config, config::Error> + Send + Sync + 'static) -> Self {
        Self { read: Arc::new(read), running: None }
    }

    pub fn is_busy(&self) -> bool {
        self.running.is_some()
    }

    pub fn begin(&mut self) {
        let (read, (sender, receiver)) = (self.read.clone(), oneshot::channel());
        let load = move || read().and_then(|config| certificates(&config).map(|tls| (config, tls)));
        // Without a thread, the sender is dropped, which `result` reports.
        let _ = std::thread::Builder::new()
            .name("reload".into())
            .spawn(move || drop(sender.send(load())));
        self.running = Some(receiver);
    }

    /// Never ends unless a reload has begun.
    pub async fn result(&mut self) -> Result<Loaded, Error> {
        let Some(running) = &mut self.running else { return pending().await };
        let result = running.await;
        self.running = None;
        let no_thread = "the system refused a thread to read the file. Raise the service's limits";
        Ok(result.map_err(|_| Error::Runtime(no_thread.into()))??)
    }
}
