//! Whether a bus's device on the network can be reached.

use std::net::SocketAddr;

use super::Finding;
use super::sockets::{self, SocketOwner};
use super::system::Machine;
use crate::config::{Endpoint, Network};
use crate::link::serial::Holder;
use crate::link::tcp::{self, Cause};

/// `own` has the addresses of the configuration's TCP sockets.
pub fn judge(system: &Machine, network: &Network, own: &[SocketAddr]) -> Vec<Finding> {
    let endpoint = &network.endpoint;
    let addresses = match tcp::resolve(&endpoint.host, endpoint.port) {
        Ok(addresses) => addresses,
        Err(error) => return vec![problem(endpoint, &Cause::of_resolving(error))],
    };
    let mut findings = Vec::new();
    if endpoint.address().is_none() {
        let all: Vec<String> = addresses.iter().map(|address| address.ip().to_string()).collect();
        findings.push(Finding::ok(format!("{} is {}", endpoint.host, all.join(", "))));
    }
    let is_own = |to: &&SocketAddr| own.iter().any(|&on| tcp::reaches(**to, on, true));
    // A second connection could make the device drop the first, so none is made beside one.
    findings.push(match (addresses.iter().find(is_own), sockets::clients(system, &addresses)) {
        (Some(&address), _) => problem(endpoint, &Cause::OwnListener(address)),
        (None, clients) if !clients.is_empty() => in_use(endpoint, &clients),
        (None, _) => match tcp::probe(network) {
            Ok(()) => Finding::ok(format!("{endpoint} takes a connection")),
            Err(cause) => problem(endpoint, &cause),
        },
    });
    findings
}

fn in_use(endpoint: &Endpoint, clients: &[SocketOwner]) -> Finding {
    if let Some(Holder { pid, .. }) = clients.iter().find_map(SocketOwner::gateway) {
        return Finding::ok(format!("a running rtugate (pid {pid}) is connected to {endpoint}"));
    }
    let who = match clients {
        [SocketOwner::Known(Holder { name, pid, .. }), ..] => format!("{name} (pid {pid})"),
        _ => "another program".to_owned(),
    };
    Finding::note(format!("{who} is connected to {endpoint}, so this made no connection"))
        .advise("Many devices take only one. Point that program at rtugate instead.")
}

fn problem(endpoint: &Endpoint, cause: &Cause) -> Finding {
    let (what, cure) = cause.words();
    Finding::problem(format!("{endpoint} {what}")).advise(format!("{cure}."))
}
