//! What a configuration means for the running process. Pure.

use std::net::SocketAddr;

use crate::config::{Config, Error, Keyword, Listener};
use crate::protocol::Framing;

/// The line that says what is bridged to what.
pub fn summary(config: &Config, listeners: &[SocketAddr], http: Option<SocketAddr>) -> String {
    let listeners = config.listeners.iter().zip(listeners).map(|(listener, address)| {
        format!("{} on {address} ({})", listener.protocol.word(), listener.name)
    });
    let buses = config.buses.iter().map(|bus| match bus.framing {
        Framing::Mbap => format!("{} ({})", bus.link, bus.name),
        _ => format!("{} at {} ({})", bus.link, bus.defaults.speed, bus.name),
    });
    let list = |items: Vec<String>| items.join(", ");
    let http = http
        .map(|address| format!("; status and metrics on http://{address}/"))
        .unwrap_or_default();
    format!("bridging {} to {}{http}", list(listeners.collect()), list(buses.collect()))
}

/// Undoes in `new` what only a restart can change, and names it.
pub fn hold_back(old: &Config, new: &mut Config) -> Vec<String> {
    let mut held = Vec::new();
    let wanted = std::mem::take(&mut new.listeners);
    for running in &old.listeners {
        let name = &running.name;
        let same_socket = |listener: &&Listener| {
            (listener.address, listener.protocol) == (running.address, running.protocol)
        };
        let listener = wanted.iter().find(|listener| listener.name == *name);
        // Access that was written for TLS or for loopback must not apply to the old socket.
        new.listeners.push(listener.filter(same_socket).unwrap_or(running).clone());
        match listener {
            None => held.push(format!("the removal of [listener.{name}]")),
            Some(listener) if same_socket(&listener) => {}
            Some(_) => held.push(format!(
                "all of [listener.{name}], since its `address` or `protocol` has changed,"
            )),
        }
    }
    let added = wanted
        .iter()
        .filter(|listener| old.listeners.iter().all(|running| running.name != listener.name));
    held.extend(added.map(|listener| format!("the new [listener.{}]", listener.name)));
    if std::mem::replace(&mut new.http.address, old.http.address) != old.http.address {
        held.push("`address` in [http]".to_owned());
    }
    if std::mem::replace(&mut new.log.format, old.log.format) != old.log.format {
        held.push("`format` in [log]".to_owned());
    }
    held
}

/// Fails if [`hold_back`] has kept a listener whose bus is gone, which would then serve nobody.
pub fn check_held(config: &Config) -> Result<(), Error> {
    for Listener { name, bus, .. } in &config.listeners {
        let is_gone = |bus: &&String| config.buses.iter().all(|kept| kept.name != **bus);
        if let Some(bus) = bus.as_ref().filter(is_gone) {
            let why = format!(
                "it runs on until a restart, and needs [bus.{bus}], which the file no longer has. \
                 Restart rtugate to apply the file"
            );
            return Err(Error::at(format_args!("[listener.{name}]"), why));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config;

    #[test]
    fn a_listener_whose_socket_would_change_keeps_its_access_too() {
        let old =
            config("[listener.a]\nread_only = true\n[listener.gone]\naddress = \"0.0.0.0:1\"");
        let mut new = config("[listener.a]\naddress = \"127.0.0.1:2\"\n[listener.b]");
        let held = hold_back(&old, &mut new);
        assert!(held[0].starts_with("all of [listener.a]"));
        assert_eq!(held[1..], ["the removal of [listener.gone]", "the new [listener.b]"]);
        assert_eq!(new.listeners, old.listeners);
    }
}
