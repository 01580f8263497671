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
pub struct Binding {
    address: SocketAddr,
    udp: bool,
    v6_only: bool,
}

impl Binding {
    pub fn new(config: &Config, address: SocketAddr, udp: bool) -> Self {
        // `[::]` takes IPv4 too, unless something else is to have that.
        let listeners = config
            .listeners
            .iter()
            .filter_map(|other| Some((other.address?, other.protocol == Protocol::Udp)));
        let mut all = listeners.chain(config.http.address.map(|http| (http, false)));
        let v6_only = address.is_ipv6()
            && all.any(|(other, its_udp)| {
                other.is_ipv4() && other.port() == address.port() && its_udp == udp
            });
        Self { address, udp, v6_only }
    }
}

/// A listen address, which this machine may not have yet.
pub struct Claim {
    pub binding: Binding,
    socket: OnceLock<Socket>,
    /// Keeps the buses from connecting to a TCP socket.
    own: OnceLock<OwnListener>,
}

impl Claim {
    /// Fails if waiting would not help. `listener` is its name, or none for HTTP.
    ///
    /// The sockets that are `leaving` are no obstacle, though they stay open: a reload that moves a
    /// listener from `0.0.0.0:502` to `127.0.0.1:502` may still fail for another reason.
    pub fn new(binding: Binding, listener: Option<&str>, leaving: &[&Self]) -> Result<Self, Error> {
        let same_port = |old: &&&Self| {
            (old.address().port(), old.binding.udp) == (binding.address.port(), binding.udp)
        };
        let shared: Vec<_> =
            leaving.iter().filter(same_port).filter_map(|old| old.socket.get()).collect();
        // Linux lets two sockets overlap if both have this option when the second is bound.
        let share = |on| shared.iter().try_for_each(|socket| socket.set_reuse_port(on));
        let claim = Self { binding, socket: OnceLock::new(), own: OnceLock::new() };
        share(true)?;
        let bound = claim.try_bind(listener, !shared.is_empty());
        share(false)?;
        bound.map(|()| claim)
    }

    pub fn is_bound(&self) -> bool {
        self.socket.get().is_some()
    }

    /// With the real port, where port 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        let bound = self.socket.get().and_then(|socket| socket.local_addr().ok()?.as_socket());
        bound.unwrap_or(self.binding.address)
    }

    /// Keeps trying while the address is not up, as at boot before DHCP has answered.
    pub async fn socket(
        self: Arc<Self>,
        listener: Option<&str>,
        telemetry: &Telemetry,
    ) -> Result<Socket, Error> {
        if !self.is_bound() {
            let ip = self.binding.address.ip();
            let waiting = format!("this machine has no address {ip} yet: trying until it has");
            match listener {
                Some(listener) => {
                    telemetry.record(Event::Listening { listener, result: Err(&waiting) });
                }
                None => tracing::warn!("HTTP: {waiting}"),
            }
        }
        loop {
            if let Some(socket) = self.socket.get() {
                if let Some(listener) = listener {
                    let address = Peer::Socket(self.address());
                    telemetry.record(Event::Listening { listener, result: Ok(&address) });
                }
                return Ok(socket.try_clone()?);
            }
            tokio::time::sleep(RETRY).await;
            self.try_bind(listener, false)?;
        }
    }

    fn try_bind(&self, listener: Option<&str>, share_port: bool) -> Result<(), Error> {
        let error = match self.binding.bind(share_port) {
            Ok(socket) => {
                self.socket.get_or_init(|| socket);
                if !self.binding.udp {
                    self.own.get_or_init(|| OwnListener::new(self.address(), self.binding.v6_only));
                }
                return Ok(());
            }
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => return Ok(()),
            Err(error) => error,
        };
        let (address, port) = (self.binding.address, self.binding.address.port());
        let flag = if listener.is_some() { "--listen" } else { "--http" };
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
        let binding = Binding::new(&config(""), "127.0.0.1:0".parse().unwrap(), false);
        let claim = Claim::new(binding, None, &[]).unwrap();
        let _client = std::net::TcpStream::connect(claim.address()).unwrap();
        let socket = claim.socket.get().unwrap();
        socket.set_nonblocking(false).unwrap();
        let (accepted, _) = socket.accept().unwrap();
        assert!(accepted.tcp_nodelay().unwrap() && accepted.keepalive().unwrap());
        assert_eq!(accepted.tcp_keepalive_time().unwrap(), Duration::from_secs(30));
        assert_eq!(accepted.tcp_user_timeout().unwrap(), Some(GIVE_UP));
    }
}
