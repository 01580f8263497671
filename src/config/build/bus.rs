//! The `[bus]` tables.

use std::path::PathBuf;

use super::{network, port, slave};
use crate::config::link::DeviceAddress;
use crate::config::{Bus, KeyReader, Link, Medium, Network};
use crate::protocol::Framing;

pub fn bus(keys: &mut KeyReader<'_>, earlier: &[Bus]) -> Bus {
    let device = Bus::device(keys);
    let medium = match &device {
        Some(DeviceAddress::Endpoint(endpoint)) => endpoint.medium,
        _ => Medium::Serial,
    };
    let is_known = device.is_some();
    if is_known {
        network::fit(keys, medium);
    }
    let framing = if medium.has_line() { Bus::framing(keys) } else { Framing::Mbap };
    let listen_only = Bus::listen_only(keys);
    let defaults = slave::profile(keys, framing, listen_only);
    let link = match device.unwrap_or(DeviceAddress::Path(PathBuf::new())) {
        DeviceAddress::Path(path) => Link::Serial(port::port(keys, path, defaults.speed)),
        DeviceAddress::Endpoint(endpoint) => Link::Network(Network::read(keys, endpoint)),
    };
    if let Some(other) = earlier.iter().find(|bus| is_known && bus.link.is_same_device(&link)) {
        let differing =
            if link.medium().is_network() { "`timeout` or other keys" } else { "`baud` or `mode`" };
        let cure = format!("Use one bus, and set {differing} on the slaves that differ");
        keys.mistake("device", format!("bus `{}` has this device too. {cure}", other.name));
    }
    Bus::read(keys, keys.name(), link, framing, listen_only, defaults, Vec::new())
}
