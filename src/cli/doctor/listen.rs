//! Whether the gateway can have a listen address.

use std::net::SocketAddr;

use super::sockets::{self, SocketOwner};
use super::system::Machine;
use super::{Finding, OWN_NAME, serial};
use crate::link::serial::Holder;

/// `table` is where the configuration has the address.
pub fn judge(system: &Machine, table: &str, address: SocketAddr, udp: bool) -> Vec<Finding> {
    let (port, owner) = (address.port(), sockets::listener(system, address, udp));
    let elsewhere = format!("Or set another `address` under {table}.");
    let mut findings = vec![match &owner {
        _ if !sockets::is_local(address) => {
            Finding::problem(format!("no interface has the address {}", address.ip()))
                .advise(format!("Write address = \"0.0.0.0:{port}\" under {table}."))
        }
        None => Finding::ok(format!("{address} is free")),
        Some(SocketOwner::Known(Holder { pid, name, .. })) if name == OWN_NAME => {
            Finding::ok(format!("{address} is served by a running rtugate (pid {pid})"))
        }
        Some(SocketOwner::LikelyGateway(Holder { pid, .. })) => {
            Finding::ok(format!("{address} seems to be served by a running rtugate (pid {pid})"))
        }
        Some(SocketOwner::Known(Holder { pid, name, .. })) => {
            let finding = Finding::problem(format!("{address} is in use by {name} (pid {pid})"));
            serial::stop(finding, name, *pid).advise(elsewhere)
        }
        Some(SocketOwner::Hidden) => Finding::problem(format!("{address} is in use"))
            .advise("Find the program, and stop it:")
            .command(format!("sudo ss -{}lnp 'sport = :{port}'", if udp { 'u' } else { 't' }))
            .advise(elsewhere),
    }];
    // The service has the capability, and a gateway that runs has managed somehow.
    let lowest = system.lowest_port();
    if (1..lowest).contains(&port) && !system.has_service() && owner.is_none() {
        findings.push(
            Finding::problem(format!("user {} may not listen on port {port}", system.user()))
                .advise("Install the service, or give the program the right:")
                .command("sudo setcap cap_net_bind_service=+ep \"$(command -v rtugate)\"")
                .advise(format!("Or use a port from {lowest} up.")),
        );
    }
    findings
}
