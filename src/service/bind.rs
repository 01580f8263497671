//! Takes the listen addresses.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::Error;
use crate::config::{Config, Protocol};
use crate::exchange::{Event, Peer};
use crate::link::tcp::OwnListener;
use crate::pairing::pair_up;
use crate::telemetry::Telemetry;

/// An address that DHCP brings is served this soon.
const RETRY: Duration = Duration::from_millis(500);
/// A peer that has vanished, or takes no data, is given up after a minute.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
const GIVE_UP: Duration = Duration::from_secs(60);
/// Bounds what the kernel keeps for a peer that does not read.
const SEND_BUFFER: usize = 32 * 1024;

/// All that a socket is bound by. A reload keeps each socket whose binding is still wanted.
#[derive(Clone, Copy, PartialEq)]
struct Binding {
    address: SocketAddr,
    udp: bool,
    v6_only: bool,
}

/// A listen address, which this machine may not have yet. Its clones share the socket.
#[derive(Clone)]
pub struct Claim {
    /// The name of its listener. HTTP has none.
    pub owner: Option<String>,
    binding: Binding,
    /// With what keeps the buses from connecting to a TCP socket.
    socket: Arc<OnceLock<(Socket, Option<OwnListener>)>>,
}

/// Every socket that `config` needs. Those of `held` that fit are kept, under whatever name.
pub fn claim(config: &Config, mut held: Vec<&Claim>, is_reload: bool) -> Result<Vec<Claim>, Error> {
    let mut claims = wanted(config);
    // Only with port 0 can several have one binding.
    let is_same = |old: &&Claim, new: &Claim| old.is_same(new);
    let kept = pair_up(&mut held, &claims, &[is_same, |old, new| old.binding == new.binding]);
    for (claim, kept) in claims.iter_mut().zip(kept) {
        match kept {
            Some(kept) => claim.socket = kept.socket.clone(),
            None => claim.bind_beside(&held)?,
        }
        // At boot an address may come later. In a reload it is more likely a mistake.
        if is_reload && kept.is_none() && claim.bound().is_none() {
            let address = claim.address();
            return Err(Error::Runtime(format!(
                "cannot listen on {address}: this machine has no address {}. Correct `address`, or \
                 reload again once the machine has it",
                address.ip()
            )));
        }
    }
    Ok(claims)
}

/// None is bound yet.
fn wanted(config: &Config) -> Vec<Claim> {
    let listeners = config.listeners.iter().filter_map(|listener| {
        Some((Some(&listener.name), listener.address?, listener.protocol == Protocol::Udp))
    });
    let all = listeners.chain(config.http.address.map(|address| (None, address, false)));
    let claim = |(owner, address, udp): (Option<&String>, SocketAddr, bool)| {
        // `[::]` takes IPv4 too, unless something else is to have that.
        let v6_only = address.is_ipv6()
            && all.clone().any(|(_, other, its_udp)| {
                other.is_ipv4() && other.port() == address.port() && its_udp == udp
            });
        let binding = Binding { address, udp, v6_only };
        Claim { owner: owner.cloned(), binding, socket: Arc::default() }
    };
    all.clone().map(claim).collect()
}

impl Claim {
    pub fn is_same(&self, other: &Self) -> bool {
        self.owner == other.owner && self.binding == other.binding
    }

    fn bound(&self) -> Option<&Socket> {
        self.socket.get().map(|(socket, _)| socket)
    }

    /// With the real port, where port 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.bound().and_then(local_address).unwrap_or(self.binding.address)
    }

    /// Keeps trying while the address is not up, as at boot before DHCP has answered.
    pub async fn socket(&self, telemetry: &Telemetry) -> Result<Socket, Error> {
        if self.bound().is_none() {
            let ip = self.binding.address.ip();
            let waiting = format!("this machine has no address {ip} yet: trying until it has");
            match &self.owner {
                Some(listener) => {
                    telemetry.record(Event::Listening { listener, result: Err(&waiting) });
                }
                None => tracing::warn!("HTTP: {waiting}"),
            }
        }
        loop {
            if let Some(socket) = self.bound() {
                if let Some(listener) = &self.owner {
                    let address = Peer::Socket(self.address());
                    telemetry.record(Event::Listening { listener, result: Ok(&address) });
                }
                return Ok(socket.try_clone()?);
            }
            tokio::time::sleep(RETRY).await;
            self.try_bind(false)?;
        }
    }

    /// The sockets that are `leaving` are no obstacle, though they stay open: a reload that moves a
    /// listener from `0.0.0.0:502` to `127.0.0.1:502` may still fail for another reason.
    fn bind_beside(&self, leaving: &[&Self]) -> Result<(), Error> {
        let port = |claim: &Self| (claim.address().port(), claim.binding.udp);
        let same_port = leaving.iter().filter(|old| port(old) == port(self));
        let shared: Vec<&Socket> = same_port.filter_map(|old| old.bound()).collect();
        // Linux lets two sockets overlap if both have this option when the second is bound.
        let share = |on| shared.iter().try_for_each(|socket| socket.set_reuse_port(on));
        share(true)?;
        let bound = self.try_bind(!shared.is_empty());
        share(false)?;
        bound
    }

    /// Fails if waiting would not help.
    fn try_bind(&self, share_port: bool) -> Result<(), Error> {
        let error = match self.binding.bind(share_port) {
            Ok(socket) => {
                let tcp = local_address(&socket).filter(|_| !self.binding.udp);
                let own = tcp.map(|address| OwnListener::new(address, self.binding.v6_only));
                self.socket.get_or_init(|| (socket, own));
                return Ok(());
            }
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => return Ok(()),
            Err(error) => error,
        };
        let (address, port) = (self.binding.address, self.binding.address.port());
        let flag = if self.owner.is_some() { "--listen" } else { "--http" };
        let cure = match error.kind() {
            ErrorKind::AddrInUse => format!(
                "the address is in use. Stop what has it (`ss -tulpn sport = :{port}` shows that), \
                 or choose another with {flag} or `address`"
            ),
            ErrorKind::PermissionDenied => format!(
                "port {port} needs a right that this process lacks. Run it as the systemd service, \
                 grant the right with `setcap cap_net_bind_service=+ep` on the program, or choose \
                 a port above 1023 with {flag} or `address`"
            ),
            _ => format!("{error}. Choose another address with {flag} or `address`"),
        };
        Err(Error::Runtime(format!("cannot listen on {address}: {cure}")))
    }
}

fn local_address(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}

impl Binding {
    fn bind(self, share_port: bool) -> io::Result<Socket> {
        let kind = if self.udp { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(Domain::for_address(self.address), kind.nonblocking(), None)?;
        if self.address.is_ipv6() {
            socket.set_only_v6(self.v6_only)?;
        }
        if !self.udp {
            socket.set_reuse_address(true)?;
            // Accepted connections inherit these.
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&KEEPALIVE)?;
            socket.set_tcp_user_timeout(Some(GIVE_UP))?;
            socket.set_send_buffer_size(SEND_BUFFER)?;
        }
        socket.set_reuse_port(share_port)?;
        socket.bind(&self.address.into())?;
        if !self.udp {
            socket.listen(1024)?;
        }
        socket.set_reuse_port(false)?;
        Ok(socket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config;

    #[test]
    fn an_accepted_connection_has_no_delay_and_keepalive() {
        let config = config("[listener.l]\naddress = \"127.0.0.1:0\"\n[http]\naddress = \"off\"");
        let claim = claim(&config, Vec::new(), false).unwrap().remove(0);
        let _client = std::net::TcpStream::connect(claim.address()).unwrap();
        let socket = claim.bound().unwrap();
        socket.set_nonblocking(false).unwrap();
        let (accepted, _) = socket.accept().unwrap();
        assert!(accepted.tcp_nodelay().unwrap() && accepted.keepalive().unwrap());
        assert_eq!(accepted.tcp_keepalive_time().unwrap(), Duration::from_secs(30));
        assert_eq!(accepted.tcp_user_timeout().unwrap(), Some(GIVE_UP));
    }
}
