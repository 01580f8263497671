//! How the commands reach a running gateway: its address, and its HTTP server.

use std::error::Error;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Request, Response, header};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::runtime::{Builder, Runtime};

use super::Failure;
use super::output::printable;

/// A bound on memory. The gateway's texts are a line long.
const LONGEST_TEXT: usize = 4096;

pub fn runtime() -> Result<Runtime, Failure> {
    Builder::new_current_thread().enable_all().build().map_err(refused)
}

pub fn refused(error: impl Display) -> Failure {
    Failure::Runtime(format!("the system refused a thread or a descriptor: {error}"))
}

/// Splits `HOST[:PORT]`. An IPv6 address needs its brackets only before a port.
pub fn host_and_port(address: &str, default_port: u16) -> Option<(&str, u16)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') && address.parse::<IpAddr>().is_err() => {
            (host, port.parse().ok()?)
        }
        _ => (address, default_port),
    };
    let host = host.trim_matches(['[', ']']);
    (!host.is_empty() && !host.contains('/')).then_some((host, port))
}

/// An address to connect to, which a wildcard is not.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        let v4 = address.is_ipv4();
        address.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}

pub async fn get(
    server: impl ToSocketAddrs,
    path: &str,
) -> Result<Response<Incoming>, Box<dyn Error>> {
    let socket = TcpStream::connect(server).await?;
    // The gateway accepts no host name, as a guard against DNS rebinding.
    let peer = socket.peer_addr()?;
    let host = SocketAddr::new(peer.ip(), peer.port()).to_string();
    let (mut sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    let request = Request::get(path).header(header::HOST, host).body(Empty::<Bytes>::new())?;
    Ok(sender.send_request(request).await?)
}

/// A short body as one line, unless it is too long or breaks off.
pub async fn text(body: Incoming) -> Option<String> {
    let bytes = Limited::new(body, LONGEST_TEXT).collect().await.ok()?.to_bytes();
    Some(printable(String::from_utf8_lossy(&bytes).trim()))
}
