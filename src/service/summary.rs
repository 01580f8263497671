//! The line of the log that says what is bridged to what.

use super::Bound;
use crate::config::{Config, Keyword};
use crate::protocol::Framing;

pub fn of(config: &Config, Bound { listeners, http }: &Bound) -> String {
    let mut addresses = listeners.iter().map(ToString::to_string);
    let listeners = config.listeners.iter().map(|listener| {
        let place = match listener.serial.as_ref().map(|serial| &serial.port) {
            Some(port) => format!("{} at {}", port.device.display(), port.speed),
            None => addresses.next().unwrap_or_default(),
        };
        format!("{} on {place} ({})", listener.protocol.word(), listener.name)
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
