//! Takes the listen addresses.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::Error;
use crate::config::{Config, Protocol};
use crate::exchange::Event;
use crate::telemetry::Telemetry;

const RETRY: Duration = Duration::from_millis(500);
/// A peer that has vanished, or takes no data, is given up after a minute.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
const GIVE_UP: Duration = Duration::from_secs(60);
/// Bounds what the kernel keeps for a peer that does not read.
const SEND_BUFFER: usize = 32 * 1024;

/// A listen address, which this machine may not have yet.
pub struct Claim {
    /// The listener's name, or none for HTTP.
    listener: Option<String>,
    address: SocketAddr,
    udp: bool,
    v6_only: bool,
    socket: Option<Socket>,
}

impl Claim {
    /// Fails if waiting would not help.
    pub fn new(
        config: &Config,
        listener: Option<&str>,
        address: SocketAddr,
        udp: bool,
    ) -> Result<Self, Error> {
        // `[::]` takes IPv4 too, unless something else is to have that.
        let listeners =
            config.listeners.iter().map(|other| (other.address, other.protocol == Protocol::Udp));
        let mut all = listeners.chain(config.http.address.map(|http| (http, false)));
        let v6_only = all.any(|(other, its_udp)| {
            other.is_ipv4() && other.port() == address.port() && its_udp == udp
        });
        let mut claim =
            Self { listener: listener.map(str::to_owned), address, udp, v6_only, socket: None };
        claim.socket = claim.try_bind()?;
        Ok(claim)
    }

    /// With the real port, where port 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        let bound = self.socket.as_ref().and_then(|socket| socket.local_addr().ok()?.as_socket());
        bound.unwrap_or(self.address)
    }

    /// Keeps trying while the address is not up, as at boot before DHCP has answered.
    pub async fn socket(mut self, telemetry: Arc<Telemetry>) -> Result<Socket, Error> {
        let listener = self.listener.clone();
        let waiting =
            format!("this machine has no address {} yet: trying until it has", self.address.ip());
        match (&listener, &self.socket) {
            (Some(listener), None) => {
                telemetry.record(Event::Listening { listener, result: Err(&waiting) })
            }
            (None, None) => tracing::warn!("HTTP: {waiting}"),
            _ => {}
        }
        loop {
            let address = self.address();
            if let Some(socket) = self.socket.take() {
                listener.inspect(|listener| {
                    telemetry.record(Event::Listening { listener, result: Ok(address) })
                });
                return Ok(socket);
            }
            tokio::time::sleep(RETRY).await;
            self.socket = self.try_bind()?;
        }
    }

    fn try_bind(&self) -> Result<Option<Socket>, Error> {
        let error = match self.bind() {
            Ok(socket) => return Ok(Some(socket)),
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => return Ok(None),
            Err(error) => error,
        };
        let (address, port) = (self.address, self.address.port());
        let flag = if self.listener.is_some() { "--listen" } else { "--http" };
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

    fn bind(&self) -> io::Result<Socket> {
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
        socket.bind(&self.address.into())?;
        if !self.udp {
            socket.listen(1024)?;
        }
        Ok(socket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config;

    #[test]
    fn an_accepted_connection_has_no_delay_and_keepalive() {
        let claim = Claim::new(&config(""), None, "127.0.0.1:0".parse().unwrap(), false).unwrap();
        let _client = std::net::TcpStream::connect(claim.address()).unwrap();
        let socket = claim.socket.unwrap();
        socket.set_nonblocking(false).unwrap();
        let (accepted, _) = socket.accept().unwrap();
        assert!(accepted.tcp_nodelay().unwrap() && accepted.keepalive().unwrap());
        assert_eq!(accepted.tcp_keepalive_time().unwrap(), Duration::from_secs(30));
        assert_eq!(accepted.tcp_user_timeout().unwrap(), Some(GIVE_UP));
    }
}
