//! The keys of a `[listener]` that serves a master on a serial port.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::access::Known;
use crate::config::keys::{DIRECTION, Kind, SERIAL_LISTENER};
use crate::config::link::Device;
use crate::config::reader::Reader;
use crate::config::setting::{Number, OrAuto, Time};
use crate::config::{Ranges, SerialListener};
use crate::protocol::timing::{Mode, Speed};

const SOCKET_KEYS: [&str; 4] = ["address", "allow", "max_clients", "idle_timeout"];

type Timeout = Time<1, 600_000>;

pub fn read(keys: &mut Reader<'_>, known: &Known<'_>) -> SerialListener {
    keys.forbid(&SOCKET_KEYS, "a `protocol` of the network, such as \"tcp\"");
    let device = device(keys, known);
    let units: Option<Ranges> = keys.required("units", "\"1-3\", the addresses to answer for");
    if units.as_ref().is_some_and(|units| units.highest() > 255) {
        keys.mistake("units", "addresses end at 255. Write them like [1, 3] or \"1-10\"");
    }
    let speed = Speed {
        baud: keys.get("baud", Number::<50, 12_000_000>(9600)).0,
        mode: keys.get("mode", Mode::DEFAULT),
    };
    if speed.mode.data_bits != 8 {
        keys.mistake("mode", "RTU needs 8 data bits. Write one such as \"8E1\"");
    }
    let reply_within = keys.get::<Timeout>("reply_within", Time(Duration::from_secs(1))).0;
    if reply_within <= speed.t35() {
        let least = speed.t35().as_millis() + 1;
        let why = format!("at {speed}, a reply must first wait for {least} ms of silence");
        keys.mistake("reply_within", format!("{why}. Raise `reply_within`"));
    }
    SerialListener {
        port: super::line::port(keys, device, speed),
        units: units.unwrap_or_else(|| (1..=1).into()),
        reply_within,
        echo: keys.get("echo", OrAuto(None)).0,
        byte_timeout: keys.get::<OrAuto<Timeout>>("byte_timeout", OrAuto(None)).0.map(|it| it.0),
    }
}

/// Reports these keys on any other listener, where most are a bus's that have gone astray.
pub fn refuse(keys: &mut Reader<'_>) {
    for key in SERIAL_LISTENER.iter().chain(DIRECTION) {
        if keys.has(key) {
            let home = Kind::home_of(key).filter(|home| *home != Kind::Listener);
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

fn device(keys: &mut Reader<'_>, known: &Known<'_>) -> PathBuf {
    let path = match keys.required("device", "\"/dev/ttyUSB1\"") {
        Some(Device::Path(path)) => path,
        Some(Device::Endpoint(_)) => {
            let cure =
                "For a master on the network, write protocol = \"rtu-over-tcp\" and `address`";
            keys.mistake("device", format!("this `device` must be a serial port. {cure}"));
            return PathBuf::new();
        }
        None => return PathBuf::new(),
    };
    let buses = known.buses.iter().filter_map(|bus| Some(("bus", &bus.name, bus.link.serial()?)));
    let listeners = (known.listeners.iter())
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
