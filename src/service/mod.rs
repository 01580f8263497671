//! The running gateway: starts its parts, reloads them, watches them and stops them.

mod bind;
mod buses;
mod servers;
mod summary;
mod systemd;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::LocalRuntime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::config::{self, Config};
use crate::exchange::Event;
use crate::listener::{MOST_SILENT, Policy, Site, Tls};
use crate::route::Router;
use crate::telemetry::{Telemetry, log};
use bind::Claim;
use buses::Buses;
use servers::Servers;

/// How long clients get to take their last replies, and buses to stop after a failure.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error("{0}")]
    Runtime(String),
    #[error("the system refused a thread, a descriptor or memory: {0}. Raise the service's limits")]
    System(#[from] io::Error),
}

/// The addresses in use, with their real ports.
pub struct Bound {
    /// Of the listeners that have a socket, in the order of the configuration.
    pub listeners: Vec<SocketAddr>,
    pub http: Option<SocketAddr>,
}

impl Bound {
    fn of(claims: &[Claim]) -> Self {
        let listeners = claims.iter().filter(|claim| claim.owner.is_some()).map(Claim::address);
        let http = claims.iter().find(|claim| claim.owner.is_none()).map(Claim::address);
        Self { listeners: listeners.collect(), http }
    }
}

type Reload = Arc<dyn Fn() -> Result<Config, config::Error> + Send + Sync>;
type Loaded = (Config, Vec<Option<Tls>>);

/// Runs the gateway until SIGTERM or SIGINT. `reload` is asked at each SIGHUP.
pub fn run(
    config: Config,
    reload: impl Fn() -> Result<Config, config::Error> + Send + Sync + 'static,
    ready: impl FnOnce(Bound),
) -> Result<(), Error> {
    let _flush = log::start(config.log)?;
    LocalRuntime::new()?.block_on(serve(config, Arc::new(reload), ready))
}

/// Loads each listener's certificates, which the configuration only names.
pub fn certificates(config: &Config) -> Result<Vec<Option<Tls>>, config::Error> {
    let files = config.listeners.iter().map(|listener| listener.tls.as_ref());
    files.map(|files| files.map(Tls::load).transpose()).collect()
}

/// Reads the configuration and its certificates on a thread of its own, since a worn SD card can
/// block for many seconds, and clients and `tcp://` buses must go on.
async fn load(reload: Reload) -> Result<Loaded, Error> {
    let (sender, loaded) = oneshot::channel();
    let read = move || reload().and_then(|config| certificates(&config).map(|tls| (config, tls)));
    // Without a thread, the sender is dropped.
    let _ = thread::Builder::new().name("reload".into()).spawn(move || drop(sender.send(read())));
    let no_thread = "the system refused a thread to read the file. Raise the service's limits";
    Ok(loaded.await.map_err(|_| Error::Runtime(no_thread.into()))??)
}

async fn serve(config: Config, reload: Reload, ready: impl FnOnce(Bound)) -> Result<(), Error> {
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut gateway, bound) = Gateway::start(config)?;
    systemd::ready();
    ready(bound);
    // The first report waits for the ports to have been tried.
    let soon = || Instant::now() + Duration::from_millis(200);
    let (interval, mut report_at) = (systemd::report_interval(), soon());
    let mut loading = JoinSet::new();
    let failure = loop {
        tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            _ = hangup.recv(), if loading.is_empty() => {
                systemd::reloading();
                loading.spawn_local(load(reload.clone()));
            }
            Some(Ok(loaded)) = loading.join_next() => {
                if let Err(error) = gateway.reload(loaded) {
                    break Some(error);
                }
                systemd::ready();
                report_at = report_at.min(soon());
            }
            error = gateway.buses.death() => break Some(error),
            error = gateway.servers.death() => break Some(error),
            () = sleep_until(report_at), if interval.is_some() => {
                systemd::report(&gateway.status(), gateway.buses.all_turn());
                report_at = Instant::now() + interval.unwrap_or_default();
            }
        }
    };
    systemd::stopping();
    if let Some(error) = failure {
        let _ = timeout(GRACE, gateway.stop()).await;
        return Err(error);
    }
    info!("stopping");
    gateway.stop().await;
    Ok(())
}

struct Gateway {
    config: Config,
    /// What is bridged to what, as last logged.
    summary: String,
    telemetry: Arc<Telemetry>,
    buses: Buses,
    servers: Servers,
    reload_failed: bool,
}

impl Gateway {
    fn start(config: Config) -> Result<(Self, Bound), Error> {
        let certificates = certificates(&config)?;
        let telemetry = Arc::new(Telemetry::new().map_err(io::Error::other)?);
        let servers = Servers::new(&config.http, telemetry.clone())?;
        let claims = servers.claim(&config)?;
        let summary = summary::of(&config, &Bound::of(&claims));
        info!("rtugate {} is {summary}", env!("CARGO_PKG_VERSION"));
        let buses = Buses::default();
        let mut gateway = Self { config, summary, telemetry, buses, servers, reload_failed: false };
        gateway.enact(certificates, &claims)?;
        Ok((gateway, Bound::of(&claims)))
    }

    /// Puts `self.config` in force.
    fn enact(&mut self, certificates: Vec<Option<Tls>>, claims: &[Claim]) -> io::Result<()> {
        let config = &self.config;
        log::set_level(config.log.level);
        fit_descriptor_limit(config);
        self.telemetry.record(Event::Configured(config));
        let buses = self.buses.apply(&config.buses, &self.telemetry)?;
        let site = Rc::new(Site { router: Router::new(config.clone()), buses });
        let parts = config.listeners.iter().cloned().zip(certificates);
        let policies = parts.map(|(config, tls)| Policy { config, tls, site: site.clone() });
        self.servers.apply(policies.collect(), &config.http, claims);
        Ok(())
    }

    /// A configuration that is bad, or whose addresses cannot be had, changes nothing.
    /// An error is one that the process cannot survive.
    fn reload(&mut self, loaded: Result<Loaded, Error>) -> Result<(), Error> {
        let prepared = loaded.and_then(|(config, certificates)| {
            Ok((certificates, self.servers.claim(&config)?, config))
        });
        self.reload_failed = prepared.is_err();
        let (certificates, claims, mut config) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                self.telemetry.record(Event::ReloadFailed(&error.to_string()));
                return Ok(());
            }
        };
        let format = std::mem::replace(&mut config.log.format, self.config.log.format);
        self.config = config;
        self.enact(certificates, &claims)?;
        if format != self.config.log.format {
            warn!("`format` in [log] needs a restart to take effect");
        }
        let summary = summary::of(&self.config, &Bound::of(&claims));
        if summary != self.summary {
            info!("rtugate is now {summary}");
            self.summary = summary;
        }
        info!("reloaded the configuration");
        Ok(())
    }

    fn status(&self) -> String {
        let serial = self.config.listeners.iter().filter(|listener| listener.serial.is_some());
        let (all, down) =
            (self.config.buses.len() + serial.count(), self.telemetry.ports_down().len());
        let reload = if self.reload_failed { "; the last reload failed" } else { "" };
        format!("Ports open: {} of {all}; clients: {}{reload}", all - down, self.servers.clients())
    }

    async fn stop(&mut self) {
        self.servers.stop();
        self.buses.stop().await;
        let limit = Instant::now() + GRACE;
        while self.servers.clients() > 0 && Instant::now() < limit {
            sleep(Duration::from_millis(2)).await;
        }
    }
}

/// The round figures leave room for what is no client: a listener's handshakes, a bus's link and
/// its wake-ups, HTTP's connections and the process's own files.
fn fit_descriptor_limit(config: &Config) {
    let sockets = |listener: &config::Listener| {
        listener.max_clients + 64 + listener.tls.as_ref().map_or(0, |_| MOST_SILENT)
    };
    let clients: usize = config.listeners.iter().map(sockets).sum();
    let needed = (clients + 4 * config.buses.len() + 128) as u64;
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let possible = needed.min(maximum.unwrap_or(needed));
    if current < possible {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(possible), maximum });
    }
    if possible < needed {
        warn!(
            "`max_clients` needs {needed} open files, but the limit is {possible}: raise LimitNOFILE"
        );
    }
}
