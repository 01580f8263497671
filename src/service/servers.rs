//! Starts, changes and stops the listeners and the HTTP server, and notices when one dies.
//!
//! A change has two steps. [`Servers::claim`] takes the new addresses, and may fail without harm.
//! [`Servers::apply`] puts them to use.

use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use rustix::process::setpriority_process;
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use super::bind::{Binding, Claim};
use super::{Bound, Error};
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
    sockets: Vec<RunningListener>,
    tasks: JoinSet<Result<(), Error>>,
}

/// A socket, and the name of the listener that it is for. HTTP has none.
#[derive(Clone)]
struct Owned {
    owner: Option<String>,
    claim: Arc<Claim>,
}

/// Dropping it ends the task that takes clients from the socket.
struct RunningListener(Owned, AbortHandle);

impl Drop for RunningListener {
    fn drop(&mut self) {
        self.1.abort();
    }
}

/// Every socket that a configuration needs.
pub struct Claims(Vec<Owned>);

impl Claims {
    fn of(&self, owner: Option<&str>) -> Option<&Owned> {
        self.0.iter().find(|socket| socket.owner.as_deref() == owner)
    }

    pub fn bound(&self) -> Bound {
        let address = |socket: &Owned| socket.claim.address();
        let listeners = self.0.iter().filter(|socket| socket.owner.is_some()).map(address);
        Bound { listeners: listeners.collect(), http: self.of(None).map(address) }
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

    /// Keeps the sockets that `config` still needs, under whatever name, and binds the others.
    pub fn claim(&self, config: &Config) -> Result<Claims, Error> {
        let listeners = config.listeners.iter().filter_map(|listener| {
            let udp = listener.protocol == Protocol::Udp;
            Some((Some(listener.name.clone()), Binding::new(config, listener.address?, udp)))
        });
        let http = config.http.address.map(|address| (None, Binding::new(config, address, false)));
        let wanted: Vec<(Option<String>, Binding)> = listeners.chain(http).collect();
        let mut held: Vec<&Owned> = self.sockets.iter().map(|served| &served.0).collect();
        // Only with port 0 can several have one binding.
        let kept = pair_up(
            &mut held,
            &wanted,
            &[
                |old, (owner, binding)| old.owner == *owner && old.claim.binding == *binding,
                |old, (_, binding)| old.claim.binding == *binding,
            ],
        );
        let leaving: Vec<&Claim> = held.iter().map(|socket| &*socket.claim).collect();
        let mut claims = Vec::new();
        for ((owner, binding), kept) in wanted.into_iter().zip(kept) {
            let claim = match kept {
                Some(kept) => kept.claim.clone(),
                None => Arc::new(Claim::new(binding, owner.as_deref(), &leaving)?),
            };
            // At boot an address may come later. In a reload it is more likely a mistake.
            if kept.is_none() && !claim.is_bound() && !self.listeners.is_empty() {
                return Err(lacking(claim.address()));
            }
            claims.push(Owned { owner, claim });
        }
        Ok(Claims(claims))
    }

    /// A listener keeps its clients if its name, `protocol` and socket or port stay. Any other stops.
    pub fn apply(&mut self, policies: Vec<Policy>, http: &Http, claims: &Claims) {
        self.http.send_replace(http.clone());
        let is_reload = !self.listeners.is_empty();
        let is_same = |old: &Rc<Listener>, new: &Policy| old.continues_as(&new.config);
        let kept = pair_up(&mut self.listeners, &policies, &[is_same]);
        self.stop_listeners();
        self.sockets.retain(|RunningListener(old, _)| {
            let new = claims.of(old.owner.as_deref());
            new.is_some_and(|new| Arc::ptr_eq(&new.claim, &old.claim))
        });
        for (policy, kept) in policies.into_iter().zip(kept) {
            let socket = claims.of(Some(&policy.config.name));
            let listener = match kept {
                Some(listener) => {
                    listener.apply(policy);
                    listener
                }
                None => self.start(policy, is_reload),
            };
            if let Some(socket) = socket.filter(|socket| !self.serves(socket)) {
                self.serve_listener(listener.clone(), socket);
            }
            self.listeners.push(listener);
        }
        if let Some(socket) = claims.of(None).filter(|socket| !self.serves(socket)) {
            self.serve_http(socket);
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

    fn serves(&self, socket: &Owned) -> bool {
        self.sockets.iter().any(|served| served.0.owner == socket.owner)
    }

    fn serve_listener(&mut self, listener: Rc<Listener>, socket: &Owned) {
        let (telemetry, background) = (self.telemetry.clone(), self.background.clone());
        let Owned { owner, claim } = socket.clone();
        let task = self.tasks.spawn_local(async move {
            let socket = claim.socket(owner.as_deref(), &telemetry).await?;
            if listener.policy().config.protocol == Protocol::Udp {
                listener::serve_udp(listener, UdpSocket::from_std(socket.into())?).await;
            } else {
                let socket = TcpListener::from_std(socket.into())?;
                listener::serve_tcp(listener, socket, background).await;
            }
            Ok(())
        });
        self.sockets.push(RunningListener(socket.clone(), task));
    }

    fn serve_http(&mut self, socket: &Owned) {
        let (telemetry, claim) = (self.telemetry.clone(), socket.claim.clone());
        let settings = self.http.subscribe();
        let serve = async move {
            let socket = claim.socket(None, &telemetry).await?;
            crate::http::serve(TcpListener::from_std(socket.into())?, settings, telemetry).await;
            Ok(())
        };
        self.sockets
            .push(RunningListener(socket.clone(), self.tasks.spawn_on(serve, &self.background)));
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
            let name = Some(listener.policy().config.name.clone());
            self.sockets.retain(|served| served.0.owner != name);
            self.stopped.push(Rc::downgrade(&listener));
        }
    }
}

fn lacking(address: SocketAddr) -> Error {
    Error::Runtime(format!(
        "cannot listen on {address}: this machine has no address {}. Correct `address`, or reload \
         again once the machine has it",
        address.ip()
    ))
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
