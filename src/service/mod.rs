//! The running gateway: starts its parts, reloads them, watches them and stops them.

mod bind;
mod buses;
mod changes;
mod systemd;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setpriority_process, setrlimit};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::config::{self, Config, Protocol};
use crate::exchange::Event;
use crate::listener::{self, Listener, Policy, Site, Tls};
use crate::route::Router;
use crate::telemetry::{Telemetry, log};
use bind::Claim;
use buses::Buses;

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
    /// In the order of the configuration.
    pub listeners: Vec<SocketAddr>,
    pub http: Option<SocketAddr>,
}

/// Runs the gateway until SIGTERM or SIGINT. `reload` is asked at each SIGHUP.
pub fn run(
    config: Config,
    reload: impl Fn() -> Result<Config, config::Error>,
    ready: impl FnOnce(Bound),
) -> Result<(), Error> {
    log::start(config.log)?;
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, serve(config, reload, ready));
    log::flush();
    result
}

/// Loads each listener's certificates, which the configuration only names.
pub fn certificates(config: &Config) -> Result<Vec<Option<Tls>>, config::Error> {
    config
        .listeners
        .iter()
        .map(|listener| listener.tls.as_ref().map(Tls::load).transpose())
        .collect()
}

async fn serve(
    config: Config,
    reload: impl Fn() -> Result<Config, config::Error>,
    ready: impl FnOnce(Bound),
) -> Result<(), Error> {
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut gateway, bound) = Gateway::start(config)?;
    systemd::ready();
    ready(bound);
    // The first report waits for the ports to have been tried.
    let soon = || Instant::now() + Duration::from_millis(200);
    let (interval, mut report_at) = (systemd::report_interval(), soon());
    let failure = loop {
        tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            _ = hangup.recv() => {
                systemd::reloading();
                if let Err(error) = gateway.reload(reload()) {
                    break Some(error);
                }
                systemd::ready();
                report_at = report_at.min(soon());
            }
            name = gateway.buses.death() => break Some(Error::Runtime(format!("bus `{name}` has died"))),
            Some(ended) = gateway.servers.join_next() => {
                let died = || Error::Runtime("a listener has died".to_owned());
                break Some(ended.ok().and_then(Result::err).unwrap_or_else(died));
            }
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
    telemetry: Arc<Telemetry>,
    buses: Buses,
    listeners: Vec<Rc<Listener>>,
    /// The tasks that accept clients, which never end unless something is wrong.
    servers: JoinSet<Result<(), Error>>,
    reload_failed: bool,
}

impl Gateway {
    fn start(config: Config) -> Result<(Self, Bound), Error> {
        let certificates = certificates(&config)?;
        let claim = |listener: &config::Listener| {
            Claim::new(
                &config,
                Some(&listener.name),
                listener.address,
                listener.protocol == Protocol::Udp,
            )
        };
        let claims: Vec<Claim> = config.listeners.iter().map(claim).collect::<Result<_, _>>()?;
        let http = config
            .http
            .address
            .map(|address| Claim::new(&config, None, address, false))
            .transpose()?;
        let bound = Bound {
            listeners: claims.iter().map(Claim::address).collect(),
            http: http.as_ref().map(Claim::address),
        };
        info!(
            "rtugate {} is {}",
            env!("CARGO_PKG_VERSION"),
            changes::summary(&config, &bound.listeners, bound.http)
        );

        let telemetry = Arc::new(Telemetry::new().map_err(io::Error::other)?);
        let mut gateway = Self {
            config,
            telemetry: telemetry.clone(),
            buses: Buses::default(),
            listeners: Vec::new(),
            servers: JoinSet::new(),
            reload_failed: false,
        };
        let background = background()?;
        for (policy, claim) in gateway.enact(certificates)?.into_iter().zip(claims) {
            let udp = policy.config.protocol == Protocol::Udp;
            let listener = Listener::new(policy, telemetry.clone());
            gateway.listeners.push(listener.clone());
            let (socket, background) = (claim.socket(telemetry.clone()), background.clone());
            gateway.servers.spawn_local(async move {
                let socket = socket.await?;
                if udp {
                    listener::serve_udp(listener, UdpSocket::from_std(socket.into())?).await;
                } else {
                    listener::serve_tcp(
                        listener,
                        TcpListener::from_std(socket.into())?,
                        background,
                    )
                    .await;
                }
                Ok(())
            });
        }
        if let Some(claim) = http {
            let serve = async move {
                let socket = claim.socket(telemetry.clone()).await?;
                crate::http::serve(TcpListener::from_std(socket.into())?, telemetry).await;
                Ok(())
            };
            gateway.servers.spawn_on(serve, &background);
        }
        Ok((gateway, bound))
    }

    /// Puts `self.config` in force, and returns each listener's part of it.
    fn enact(&mut self, certificates: Vec<Option<Tls>>) -> io::Result<Vec<Policy>> {
        let config = &self.config;
        log::set_level(config.log.level);
        fit_descriptor_limit(config);
        self.telemetry.record(Event::Configured(config));
        let buses = self.buses.apply(&config.buses, &self.telemetry)?;
        let site = Rc::new(Site { router: Router::new(config.clone()), buses });
        let parts = config.listeners.iter().cloned().zip(certificates);
        Ok(parts.map(|(config, tls)| Policy { config, tls, site: site.clone() }).collect())
    }

    /// A bad configuration changes nothing. An error is one that the process cannot survive.
    fn reload(&mut self, loaded: Result<Config, config::Error>) -> Result<(), Error> {
        let checked = loaded.and_then(|mut config| {
            // As a restart would see it, and then as it will run until one.
            certificates(&config)?;
            let held = changes::hold_back(&self.config, &mut config);
            changes::check_held(&config)?;
            Ok((certificates(&config)?, config, held))
        });
        self.reload_failed = checked.is_err();
        match checked {
            Err(error) => self.telemetry.record(Event::ReloadFailed(&error.to_string())),
            Ok((certificates, config, held)) => {
                self.config = config;
                let policies = self.enact(certificates)?;
                self.listeners
                    .iter()
                    .zip(policies)
                    .for_each(|(listener, policy)| listener.apply(policy));
                held.iter().for_each(|what| warn!("{what} needs a restart to take effect"));
                info!("reloaded the configuration");
            }
        }
        Ok(())
    }

    fn clients(&self) -> usize {
        self.listeners.iter().map(|listener| listener.clients()).sum()
    }

    fn status(&self) -> String {
        let (all, down) = (self.config.buses.len(), self.telemetry.buses_down().len());
        let reload = if self.reload_failed { "; the last reload failed" } else { "" };
        format!("Ports open: {} of {all}; clients: {}{reload}", all - down, self.clients())
    }

    async fn stop(&mut self) {
        self.servers.abort_all();
        self.listeners.iter().for_each(|listener| listener.stop());
        self.buses.stop().await;
        let limit = Instant::now() + GRACE;
        while self.clients() > 0 && Instant::now() < limit {
            sleep(Duration::from_millis(2)).await;
        }
    }
}

/// A thread of low priority for work that is heavy and not urgent: HTTP and TLS handshakes.
fn background() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("background".into()).spawn(move || {
        // On Linux this concerns the calling thread alone.
        let _ = setpriority_process(Some(rustix::thread::gettid()), 10);
        runtime.block_on(std::future::pending::<()>());
    })?;
    Ok(handle)
}

fn fit_descriptor_limit(config: &Config) {
    let clients: usize = config.listeners.iter().map(|listener| listener.max_clients + 64).sum();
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
