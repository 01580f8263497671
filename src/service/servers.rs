//! Starts, changes and stops the listeners and the HTTP server, and notices when one dies.
//!
//! A change has two steps. [`Servers::claim`] takes the new addresses, and may fail without harm.
//! [`Servers::apply`] puts them to use.

use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use rustix::process::setpriority_process;
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use super::Error;
use super::bind::{self, Claim};
use crate::config::{Config, Http, Protocol};
use crate::listener::{self, Listener, Policy};
use crate::pairing::pair_up;
use crate::telemetry::Telemetry;

pub struct Servers {
    telemetry: Arc<Telemetry>,
    background: Handle,
    http: watch::Sender<Http>,
    listeners: Vec<Rc<Listener>>,
    /// Those that have stopped, while their clients take their last replies.
    stopped: Vec<Weak<Listener>>,
    sockets: Vec<Served>,
    tasks: JoinSet<Result<(), Error>>,
}

/// Dropping it ends the task that takes clients from the socket.
struct Served {
    claim: Claim,
    task: AbortHandle,
}

impl Drop for Served {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Servers {
    pub fn new(http: &Http, telemetry: Arc<Telemetry>) -> io::Result<Self> {
        Ok(Self {
            telemetry,
            background: background()?,
            http: watch::Sender::new(http.clone()),
            listeners: Vec::new(),
            stopped: Vec::new(),
            sockets: Vec::new(),
            tasks: JoinSet::new(),
        })
    }

    pub fn claim(&self, config: &Config) -> Result<Vec<Claim>, Error> {
        let held = self.sockets.iter().map(|served| &served.claim).collect();
        bind::claim(config, held, self.has_started())
    }

    fn has_started(&self) -> bool {
        !self.listeners.is_empty()
    }

    /// A listener keeps its clients if its name, `protocol` and socket or port stay. Any other stops.
    pub fn apply(&mut self, policies: Vec<Policy>, http: &Http, claims: &[Claim]) {
        self.http.send_replace(http.clone());
        let is_reload = self.has_started();
        let is_same = |old: &Rc<Listener>, new: &Policy| old.continues_as(&new.config);
        let kept = pair_up(&mut self.listeners, &policies, &[is_same]);
        self.stop_listeners();
        self.sockets.retain(|served| claims.iter().any(|claim| claim.is_same(&served.claim)));
        for (policy, kept) in policies.into_iter().zip(kept) {
            let listener = match kept {
                Some(listener) => {
                    listener.apply(policy);
                    listener
                }
                None => self.start(policy, is_reload),
            };
            self.listeners.push(listener);
        }
        for claim in claims {
            if !self.sockets.iter().any(|served| served.claim.is_same(claim)) {
                let task = self.serve(claim.clone());
                self.sockets.push(Served { claim: claim.clone(), task });
            }
        }
    }

    fn start(&mut self, policy: Policy, is_reload: bool) -> Rc<Listener> {
        let serial = policy.config.serial.clone();
        let listener = Listener::new(policy, self.telemetry.clone());
        if let Some(serial) = serial {
            let serve = listener::serial::serve(listener.clone(), serial, is_reload);
            self.tasks.spawn_local(async { Ok(serve.await?) });
        }
        listener
    }

    fn serve(&mut self, claim: Claim) -> AbortHandle {
        let (telemetry, background) = (self.telemetry.clone(), self.background.clone());
        let Some(listener) = self.listeners.iter().find(|it| owns(it, &claim)).cloned() else {
            let settings = self.http.subscribe();
            let serve = async move {
                let socket = TcpListener::from_std(claim.socket(&telemetry).await?.into())?;
                crate::http::serve(socket, settings, telemetry).await;
                Ok(())
            };
            return self.tasks.spawn_on(serve, &background);
        };
        self.tasks.spawn_local(async move {
            let socket = claim.socket(&telemetry).await?;
            if listener.policy().config.protocol == Protocol::Udp {
                listener::serve_udp(listener, UdpSocket::from_std(socket.into())?).await;
            } else {
                let socket = TcpListener::from_std(socket.into())?;
                listener::serve_tcp(listener, socket, background).await;
            }
            Ok(())
        })
    }

    /// Completes when a server has failed. Cancel safe.
    pub async fn death(&mut self) -> Error {
        while let Some(ended) = self.tasks.join_next().await {
            match ended {
                Ok(Err(error)) => return error,
                Err(error) if error.is_panic() => {
                    return Error::Runtime("a listener has died".to_owned());
                }
                Ok(Ok(())) | Err(_) => {}
            }
        }
        std::future::pending().await
    }

    pub fn clients(&self) -> usize {
        let all = self.stopped.iter().filter_map(Weak::upgrade).chain(self.listeners.clone());
        all.map(|listener| listener.clients()).sum()
    }

    /// Takes no more clients, and closes each once it has its replies.
    pub fn stop(&mut self) {
        self.stop_listeners();
        self.sockets.clear();
    }

    fn stop_listeners(&mut self) {
        self.stopped.retain(|listener| listener.strong_count() > 0);
        for listener in self.listeners.drain(..) {
            listener.stop();
            self.sockets.retain(|served| !owns(&listener, &served.claim));
            self.stopped.push(Rc::downgrade(&listener));
        }
    }
}

fn owns(listener: &Listener, claim: &Claim) -> bool {
    claim.owner.as_ref() == Some(&listener.policy().config.name)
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
