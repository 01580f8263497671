//! A socket to a device. Nothing here blocks.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::link::serial::unsent;

/// A peer that has vanished is noticed in half a minute, even while no client asks.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
const GIVE_UP: Duration = Duration::from_secs(30);
/// Bounds what the kernel keeps in each direction. One frame is at most 513 bytes.
const BUFFER: usize = 8 * 1024;

/// Dropping it resets the connection, and so does the end of the process. The kernel would
/// otherwise go on retransmitting, and could deliver a write long after its client was told 0B.
pub struct Connection {
    socket: Socket,
    pub started: Instant,
}

impl Connection {
    pub fn start(address: SocketAddr, now: Instant) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&KEEPALIVE)?;
        socket.set_tcp_user_timeout(Some(GIVE_UP))?;
        socket.set_send_buffer_size(BUFFER)?;
        socket.set_recv_buffer_size(BUFFER)?;
        socket.set_linger(Some(Duration::ZERO))?;
        match socket.connect(&address.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => Err(error),
            _ => Ok(Self { socket, started: now }),
        }
    }

    /// Whether the handshake is over.
    pub fn is_made(&self) -> io::Result<bool> {
        let peer = self.socket.peer_addr();
        if let Some(error) = self.socket.take_error()? {
            return Err(error);
        }
        let Ok(peer) = peer else { return Ok(false) };
        // On loopback, a socket that happens to get the port that it asks for connects to itself.
        if peer == self.socket.local_addr()? {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Ok(true)
    }

    /// How many bytes have arrived, or `None` if the connection has ended.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<usize> {
        match (&self.socket).read(buffer) {
            Ok(count @ 1..) => Some(count),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Some(0),
            Ok(_) | Err(_) => None,
        }
    }

    /// Whether the kernel took all of `frame`. It does not once a peer has long stopped reading.
    pub fn send(&self, frame: &[u8]) -> bool {
        self.socket.send_with_flags(frame, libc::MSG_NOSIGNAL).is_ok_and(|sent| sent == frame.len())
    }

    /// Whether the peer has acknowledged all that was sent. A kernel that cannot say gets trust.
    pub fn has_delivered(&self) -> bool {
        unsent(self.fd()).unwrap_or(0) == 0
    }

    /// Has it end in the orderly way when it is dropped, unless something is still to be delivered.
    pub fn part_gently(&self) {
        if unsent(self.fd()) == Ok(0) {
            let _ = self.socket.set_linger(None);
        }
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_has_no_delay_and_finds_a_dead_peer() {
        let device = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let Connection { socket, .. } =
            Connection::start(device.local_addr().unwrap(), Instant::now()).unwrap();
        assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap(), Duration::from_secs(15));
        assert_eq!(socket.tcp_user_timeout().unwrap(), Some(GIVE_UP));
    }
}
