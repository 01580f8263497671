//! What the facts about a listen address mean.

use super::sockets::{Address, Owner};
use super::system::{Process, System};
use super::{Finding, OWN_NAME, serial};

/// `table` is where the configuration has the address.
pub fn judge(system: &System, table: &str, facts: &Address) -> Vec<Finding> {
    let (address, port) = (facts.address, facts.address.port());
    let elsewhere = format!("Or set another `address` under {table}.");
    let mut findings = vec![match &facts.owner {
        _ if !facts.is_local => {
            Finding::problem(format!("no interface has the address {}", address.ip()))
                .advise(format!("Write address = \"0.0.0.0:{port}\" under {table}."))
        }
        None => Finding::ok(format!("{address} is free")),
        Some(Owner::Known(Process { pid, name, .. })) if name == OWN_NAME => {
            Finding::ok(format!("{address} is served by a running rtugate (pid {pid})"))
        }
        Some(Owner::LikelyGateway(Process { pid, .. })) => {
            Finding::ok(format!("{address} seems to be served by a running rtugate (pid {pid})"))
        }
        Some(Owner::Known(Process { pid, name, .. })) => {
            let finding = Finding::problem(format!("{address} is in use by {name} (pid {pid})"));
            serial::stop(finding, name, *pid).advise(elsewhere)
        }
        Some(Owner::Hidden) => Finding::problem(format!("{address} is in use"))
            .advise("Find the program, and stop it:")
            .command(format!("sudo ss -{}lnp 'sport = :{port}'", if facts.udp { 'u' } else { 't' }))
            .advise(elsewhere),
    }];
    // The service has the capability, and a gateway that runs has managed somehow.
    let needs_right = (1..system.user.lowest_port).contains(&port);
    if needs_right && !system.service_installed && facts.owner.is_none() {
        findings.push(
            Finding::problem(format!("user {} may not listen on port {port}", system.user.name))
                .advise("Install the service, or give the program the right:")
                .command("sudo setcap cap_net_bind_service=+ep \"$(command -v rtugate)\"")
                .advise(format!("Or use a port from {} up.", system.user.lowest_port)),
        );
    }
    findings
}
