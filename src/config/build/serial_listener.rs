//! The keys of a `[listener]` that serves a master on a serial port.

use std::path::{Path, PathBuf};

use super::{Earlier, port};
use crate::config::kind::{TableKind, serial_listener_keys};
use crate::config::link::DeviceAddress;
use crate::config::{KeyReader, SerialListener};

pub fn read(keys: &mut KeyReader<'_>, earlier: &Earlier<'_>) -> SerialListener {
    let device = device(keys, earlier);
    let units = SerialListener::units(keys);
    if units.as_ref().is_some_and(|units| units.highest() > 255) {
        keys.mistake("units", "addresses end at 255. Write them like [1, 3] or \"1-10\"");
    }
    let speed = port::speed(keys);
    if speed.mode.data_bits != 8 {
        keys.mistake("mode", "RTU needs 8 data bits. Write one such as \"8E1\"");
    }
    let reply_within = SerialListener::reply_within(keys);
    if reply_within <= speed.t35() {
        let least = speed.t35().as_millis() + 1;
        let why = format!("at {speed}, a reply must first wait for {least} ms of silence");
        keys.mistake("reply_within", format!("{why}. Raise `reply_within`"));
    }
    let port = port::port(keys, device, speed);
    SerialListener::read(keys, port, units.unwrap_or_else(|| (1..=1).into()), reply_within)
}

/// Reports these keys on any other listener, where most are a bus's that have gone astray.
pub fn refuse(keys: &mut KeyReader<'_>) {
    for key in serial_listener_keys() {
        if keys.has(key) {
            let home = TableKind::home_of(key).filter(|home| *home != TableKind::Listener);
            let cure = home.map_or("Set that, or remove it".to_owned(), |home| {
                format!("It belongs under {} otherwise", home.heading())
            });
            keys.mistake(
                key,
                format!("a listener has `{key}` only with protocol = \"rtu\". {cure}"),
            );
        }
    }
}

fn device(keys: &mut KeyReader<'_>, earlier: &Earlier<'_>) -> PathBuf {
    let path = match SerialListener::device(keys) {
        Some(DeviceAddress::Path(path)) => path,
        Some(DeviceAddress::Endpoint(_)) => {
            let cure =
                "For a master on the network, write protocol = \"rtu-over-tcp\" and `address`";
            keys.mistake("device", format!("this `device` must be a serial port. {cure}"));
            return PathBuf::new();
        }
        None => return PathBuf::new(),
    };
    let buses = earlier.buses.iter().filter_map(|bus| Some(("bus", &bus.name, bus.link.serial()?)));
    let listeners = (earlier.listeners.iter())
        .filter_map(|other| Some(("listener", &other.name, &other.serial.as_ref()?.port)));
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let user = buses.chain(listeners).find(|(.., port)| real(&port.device) == real(&path));
    if let Some((kind, name, _)) = user {
        let cure = "The master's line needs a serial port of its own";
        keys.mistake("device", format!("{kind} `{name}` has this device too. {cure}"));
    }
    path
}

#[cfg(test)]
mod tests {
    use crate::config::parse_bytes;
    use crate::testing::config;

    const PLC: &str = "[listener.plc]\nprotocol = \"rtu\"\ndevice = \"/plc\"";

    #[test]
    fn each_mistake_names_its_cure() {
        for (keys, cure) in [
            ("", "needs `units`"),
            ("units = \"1-256\"", "end at 255"),
            ("units = [1]\nmode = \"7E1\"", "8 data bits"),
            ("units = [1]\naddress = \"0.0.0.0:502\"", "of the network"),
            ("units = [1]\nreply_within = \"4ms\"", "Raise `reply_within`"),
            ("units = [1]\n[listener.b]\nbaud = 1200", "belongs under [bus.NAME]"),
            ("units = [1]\n[log]\nbaud = 1200", "belongs under [bus.NAME]"),
            (
                "units = [1]\n[listener.b]\nprotocol = \"rtu\"\ndevice = \"/plc\"",
                "listener `plc` has",
            ),
            ("units = [1]\n[listener.b]\nprotocol = \"rtu\"\ndevice = \"/bus\"", "bus `main` has"),
            (
                "units = [1]\n[listener.b]\nprotocol = \"rtu\"\ndevice = \"tcp://a\"",
                "a serial port",
            ),
        ] {
            let text = format!("[bus.main]\ndevice = \"/bus\"\n{PLC}\n{keys}");
            let error = parse_bytes(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cure), "{error}");
        }
    }

    #[test]
    fn its_settings_read_back_as_themselves() {
        let keys = "units = [0, 5]\necho = true\ndirection = \"gpio\"\ngpio_line = \"GPIO4\"";
        let first = config(&format!("{PLC}\n{keys}"));
        assert_eq!(first.listeners, parse_bytes(first.effective.as_bytes()).unwrap().listeners);
        assert!(first.listeners[0].serial.as_ref().unwrap().port.gpio.is_some());
    }
}
