//! `rtugate health`

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::time::Duration;

use super::settings::Settings;
use super::{Failure, print, reachable};
use crate::config::Link;
use crate::link::serial;

/// For connecting, and again for the answer.
const PATIENCE: Duration = Duration::from_secs(3);
const LONGEST_ANSWER: u64 = 4096;

pub fn run(settings: &Settings) -> Result<(), Failure> {
    // Docker gives a health check only the exit codes 0 and 1.
    let config = settings.sources().load().map_err(|error| Failure::Runtime(error.to_string()))?;
    match config.http.address {
        Some(address) => ask(reachable(address)),
        None => {
            let buses = config.buses.iter().map(|bus| (&bus.name, bus.link.clone()));
            let listeners = config.listeners.iter().filter_map(|listener| {
                Some((&listener.name, Link::Serial(listener.serial.as_ref()?.port.clone())))
            });
            buses.chain(listeners).try_for_each(|(name, link)| look(name, &link))
        }
    }
    .map_err(Failure::Runtime)?;
    print("ok\n")
}

fn ask(address: SocketAddr) -> Result<(), String> {
    const CURE: &str = "Start the gateway, or give this command the settings that it runs with";
    let answer = get(address).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            format!("no answer from {address} within {PATIENCE:?}. Restart the gateway")
        }
        _ => format!("no answer from {address}: {error}. {CURE}"),
    })?;
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
    match (head.split(' ').nth(1), body.trim()) {
        (Some("200"), "ok") => Ok(()),
        (Some("503"), why) => Err(format!("{}. The gateway's log says why", why.escape_debug())),
        _ => Err(format!("what answers at {address} is not rtugate. {CURE}")),
    }
}

fn get(address: SocketAddr) -> io::Result<String> {
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /healthz HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut answer = Vec::new();
    stream.take(LONGEST_ANSWER).read_to_end(&mut answer)?;
    Ok(String::from_utf8_lossy(&answer).into_owned())
}

/// What /healthz would say, seen from outside. Connecting to a listener could evict a client.
fn look(name: &str, link: &Link) -> Result<(), String> {
    let is_held = || match link {
        Link::Serial(port) => serial::holders(Path::new("/"), &port.device)
            .iter()
            .any(|holder| holder.name == env!("CARGO_PKG_NAME")),
        Link::Network(network) => super::doctor::has_gateway(&network.endpoint),
    };
    // A device that hangs up when it is idle is without a connection for up to a second.
    let pauses = if link.medium().is_network() { &[0, 230, 230, 230, 230, 230][..] } else { &[0] };
    for &pause in pauses {
        std::thread::sleep(Duration::from_millis(pause));
        if is_held() {
            return Ok(());
        }
    }
    Err(format!(
        "port not open: {name}. No gateway is seen to have {link}. See its log; with HTTP off, run this \
         command as root or as the gateway's user"
    ))
}
