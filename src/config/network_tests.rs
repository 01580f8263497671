use std::time::Duration;

use super::*;
use crate::protocol::Framing;

fn load(device: &str, keys: &str) -> Result<Config, String> {
    let text = format!("[bus.main]\ndevice = \"{device}\"\n{keys}");
    parse_bytes(text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn a_device_is_named_by_address_or_by_name() {
    for (device, host, port) in [
        ("tcp://10.0.0.1", "10.0.0.1", 502),
        ("TCP://inverter.local:1502/", "inverter.local", 1502),
        ("rtu-over-tcp://[fd00::20]:4196", "fd00::20", 4196),
        ("tcp://[fe80::1%eth0]", "fe80::1%eth0", 502),
    ] {
        let link = load(device, "").unwrap().buses.remove(0).link;
        assert_eq!(link.to_string(), device);
        let Link::Network(Network { endpoint, .. }) = link else { panic!("{device}") };
        assert_eq!((endpoint.host.as_str(), endpoint.port), (host, port));
    }
}

#[test]
fn each_kind_of_device_has_its_own_defaults() {
    let facts = |device| {
        let bus = load(device, "").unwrap().buses.remove(0);
        let times = [bus.defaults.timeout, bus.queue_timeout].map(|time| time.as_millis());
        (bus.framing, times, bus.defaults.bit_offsets.highest(), bus.is_broadcast(0))
    };
    assert_eq!(facts("/dev/x"), (Framing::Rtu, [750, 3000], 4095, true));
    assert_eq!(facts("tcp://a"), (Framing::Mbap, [3000, 10_000], 65535, false));
    assert_eq!(facts("rtu-over-tcp://a:1"), (Framing::Rtu, [3000, 10_000], 4095, true));
    let Link::Network(network) = load("tcp://a", "").unwrap().buses.remove(0).link else {
        panic!()
    };
    assert_eq!(network.connect_timeout, Duration::from_secs(3));
}

#[test]
fn a_mistake_names_its_cure() {
    for (device, keys, cure) in [
        ("udp://a:1", "", "\"tcp://HOST:PORT\""),
        ("10.0.0.1:502", "", "\"tcp://10.0.0.1:502\""),
        ("tcp://fd00::1", "", "in brackets"),
        ("tcp://192.168.1", "", "an IP address or a name"),
        ("tcp://", "", "an IP address or a name"),
        ("tcp://a:0", "", "from 1 to 65535"),
        ("rtu-over-tcp://a", "", "the converter's port"),
        ("tcp://a", "baud = 9600", "`baud` is for a serial line, and a tcp:// bus has none"),
        ("tcp://a", "[slave.s]\nunit = 1\nreply_crc = \"swapped\"", "a tcp:// bus has none"),
        ("rtu-over-tcp://a:1", "direction = \"rts\"", "is for a serial port"),
        ("rtu-over-tcp://a:1", "[slave.s]\nunit = 1\nbaud = 2400", "under [bus.main]"),
        ("rtu-over-tcp://a:1", "transaction_ids = \"ignore\"", "only with device = \"tcp://"),
        ("/dev/x", "connect_delay = \"1s\"", "only with a tcp:// or rtu-over-tcp:// device"),
        ("tcp://a", "[bus.b]\ndevice = \"tcp://A:502\"", "bus `main` has this device too"),
        ("tcp://localhost", "", "own listener `main`"),
        ("tcp://127.0.0.1:9502", "", "own status page"),
        ("tcp://[::1]", "[listener.l]\naddress = \"[::]:502\"", "own listener `l`"),
        ("tcp://10.0.0.1", "[listener.l]\naddress = \"10.0.0.1:502\"", "own listener `l`"),
    ] {
        let error = load(device, keys).unwrap_err();
        assert!(error.contains(cure), "{error}");
    }
}

#[test]
fn a_neighbour_of_our_listener_is_a_device_like_any_other() {
    load("tcp://127.0.0.1:503", "").unwrap();
    load("tcp://[::1]:502", "").unwrap();
    load("tcp://127.0.0.1", "[listener.l]\naddress = \"10.0.0.1:502\"").unwrap();
    load("tcp://127.0.0.1", "[listener.l]\nprotocol = \"udp\"").unwrap();
}

#[test]
fn the_settings_in_effect_read_back_as_themselves() {
    for (device, key) in
        [("tcp://a", "transaction_ids = \"ignore\""), ("rtu-over-tcp://a:1", "baud = 2400")]
    {
        let first = load(device, &format!("{key}\n[slave.s]\nunit = 1")).unwrap();
        let second = parse_bytes(first.effective.as_bytes()).unwrap();
        assert_eq!((first.buses, first.slaves), (second.buses, second.slaves));
    }
}
