//! The `[bus]` and `[slave]` tables.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::network;
use crate::config::link::Device;
use crate::config::reader::Reader;
use crate::config::setting::{Number, OrAuto, OrOff, Time};
use crate::config::{
    Broadcast, Bus, Direction, Gpio, GpioLine, Link, Medium, Polarity, Port, Profile, ReadAhead,
    Slave, TransactionIds,
};
use crate::protocol::Framing;
use crate::protocol::rtu::CrcOrder;
use crate::protocol::timing::{Mode, Speed};

const MINUTE: u64 = 60_000;
const DAY: u64 = 24 * 60 * MINUTE;

/// A wait that cannot be zero.
type Timeout = Time<1, { 10 * MINUTE }>;
type Pause = Time<0, { 10 * MINUTE }>;
/// The kernel's limit for RS-485 delays.
type Delay = Time<0, 100>;
type Byte = Number<0, 255>;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn bus(mut keys: Reader<'_>, earlier: &[Bus]) -> Bus {
    let device: Option<Device> = keys.required("device", "\"/dev/serial0\"");
    let medium = match &device {
        Some(Device::Endpoint(endpoint)) => endpoint.medium,
        _ => Medium::Serial,
    };
    let is_known = device.is_some();
    if is_known {
        network::refuse_bus_keys(&mut keys, medium);
    }
    let has_line = medium.has_line();
    let framing =
        keys.get_if(has_line, "framing", if has_line { Framing::Rtu } else { Framing::Mbap });
    let defaults = Arc::new(profile(&mut keys, &built_in_profile(medium), framing, has_line));
    let link = match device.unwrap_or(Device::Path(PathBuf::new())) {
        Device::Path(path) => Link::Serial(port(&mut keys, path, defaults.speed)),
        Device::Endpoint(endpoint) => Link::Network(network::link(&mut keys, endpoint)),
    };
    if let Some(other) = earlier.iter().find(|bus| is_known && bus.link.is_same_device(&link)) {
        let differing =
            if link.medium().is_network() { "`timeout` or other keys" } else { "`baud` or `mode`" };
        let cure = format!("Use one bus, and set {differing} on the slaves that differ");
        keys.mistake("device", format!("bus `{}` has this device too. {cure}", other.name));
    }
    let queue_timeout = ms(if link.medium().is_network() { 10_000 } else { 3000 });
    Bus {
        name: keys.table.name.clone(),
        link,
        framing,
        transaction_ids: keys.get_if(!has_line, "transaction_ids", TransactionIds::Check),
        echo: keys.get_if(has_line, "echo", false),
        broadcast: keys.get_if(has_line, "broadcast", Broadcast::Silent),
        turnaround: keys.get_if::<Pause>(has_line, "turnaround", Time(ms(100))).0,
        queue_timeout: keys.get::<Timeout>("queue_timeout", Time(queue_timeout)).0,
        byte_timeout: keys
            .get::<OrAuto<Timeout>>("byte_timeout", OrAuto(None))
            .0
            .map(|time| time.0),
        defaults,
        slaves: Vec::new(),
    }
}

pub fn port(keys: &mut Reader<'_>, device: PathBuf, speed: Speed) -> Port {
    let mut port = Port {
        device,
        speed,
        direction: keys.get("direction", Direction::Auto),
        polarity: Polarity::Normal,
        delay_before_send: Duration::ZERO,
        delay_after_send: Duration::ZERO,
        gpio: None,
    };
    if port.direction == Direction::Auto {
        let switched = ["direction_polarity", "delay_before_send", "delay_after_send"];
        keys.forbid(&switched, "direction = \"kernel\", \"rts\" or \"gpio\"");
    } else {
        port.polarity = keys.get("direction_polarity", port.polarity);
        port.delay_before_send = delay(keys, "delay_before_send", port.direction);
        port.delay_after_send = delay(keys, "delay_after_send", port.direction);
    }
    if port.direction == Direction::Gpio {
        port.gpio = gpio(keys);
    } else {
        keys.forbid(&["gpio_chip", "gpio_line"], "direction = \"gpio\"");
    }
    port
}

fn delay(keys: &mut Reader<'_>, key: &str, direction: Direction) -> Duration {
    let delay = keys.get::<Delay>(key, Time(Duration::ZERO)).0;
    if direction == Direction::Kernel && !delay.subsec_nanos().is_multiple_of(1_000_000) {
        let next = delay.as_millis() + 1;
        keys.mistake(key, format!("the kernel counts whole milliseconds. Write \"{next}ms\""));
    }
    delay
}

fn gpio(keys: &mut Reader<'_>) -> Option<Gpio> {
    let line = keys.required("gpio_line", "\"GPIO17\"")?;
    let chip: Option<PathBuf> = match line {
        GpioLine::Offset(_) => keys.required("gpio_chip", "\"/dev/gpiochip0\""),
        GpioLine::Name(_) => keys.optional("gpio_chip"),
    };
    let chip = chip.map(|chip| Path::new("/dev").join(chip));
    Some(Gpio { chip, line })
}

pub fn slave(
    mut keys: Reader<'_>,
    buses: &[Bus],
    listeners: &[&str],
    earlier: &[Slave],
) -> Option<Slave> {
    let unit = keys.required::<Byte>("unit", "1")?;
    let listeners = super::scope(&mut keys, listeners);
    let collides =
        |slave: &&Slave| u32::from(slave.unit) == unit.0 && slave.listeners.overlaps(&listeners);
    if let Some(other) = earlier.iter().find(collides) {
        let cure = "Give each its own `unit`, or its own `listeners`; `address` says where it is on the line";
        keys.mistake("unit", format!("slave `{}` has unit {} too. {cure}", other.name, unit.0));
    }
    let address = keys.get("address", unit);
    super::demand_bus(&mut keys, buses);
    let bus = super::chosen_bus(&mut keys, buses)?;
    network::refuse_slave_keys(&mut keys, bus);
    Some(Slave {
        name: keys.table.name.clone(),
        unit: unit.0 as u8,
        address: address.0 as u8,
        bus: bus.name.clone(),
        listeners,
        profile: Arc::new(profile(
            &mut keys,
            &bus.defaults,
            bus.framing,
            !bus.link.medium().is_network(),
        )),
    })
}

fn built_in_profile(medium: Medium) -> Profile {
    Profile {
        speed: Speed { baud: 9600, mode: Mode::DEFAULT },
        timeout: ms(if medium.is_network() { 3000 } else { 750 }),
        late_window: None,
        gap: None,
        rest: Duration::ZERO,
        reply_address: None,
        reply_crc: CrcOrder::Standard,
        retries: 1,
        retry_silence: false,
        retry_exceptions: Vec::new(),
        retry_writes: false,
        strict: true,
        bit_offsets: (0..=if medium.has_line() { 4095 } else { 65535 }).into(),
        offline_after: 3,
        probe_interval: ms(5000),
        share_reads: true,
        merge_reads: false,
        cache: None,
        read_ahead: ReadAhead::Off,
        max_block: 125,
    }
}

fn profile(keys: &mut Reader<'_>, base: &Profile, framing: Framing, sets_speed: bool) -> Profile {
    let pause = |keys: &mut Reader<'_>, key, base: Option<Duration>| {
        keys.get::<OrAuto<Pause>>(key, OrAuto(base.map(Time))).0.map(|time| time.0)
    };
    let codes: Vec<Number<1, 255>> =
        base.retry_exceptions.iter().map(|&c| Number(c.into())).collect();
    let profile = Profile {
        speed: Speed {
            baud: keys.get_if(sets_speed, "baud", Number::<50, 12_000_000>(base.speed.baud)).0,
            mode: keys.get_if(sets_speed, "mode", base.speed.mode),
        },
        timeout: keys.get::<Timeout>("timeout", Time(base.timeout)).0,
        late_window: pause(keys, "late_window", base.late_window),
        gap: pause(keys, "gap", base.gap),
        rest: keys.get::<Pause>("rest", Time(base.rest)).0,
        reply_address: keys
            .get::<OrAuto<Byte>>(
                "reply_address",
                OrAuto(base.reply_address.map(|address| Number(address.into()))),
            )
            .0
            .map(|address| address.0 as u8),
        reply_crc: keys.get_if(framing != Framing::Mbap, "reply_crc", base.reply_crc),
        retries: keys.get("retries", Number::<0, 15>(base.retries.into())).0 as u8,
        retry_silence: keys.get("retry_silence", base.retry_silence),
        retry_exceptions: keys.get("retry_exceptions", codes).iter().map(|c| c.0 as u8).collect(),
        retry_writes: keys.get("retry_writes", base.retry_writes),
        strict: keys.get("strict", base.strict),
        bit_offsets: keys.get("bit_offsets", base.bit_offsets.clone()),
        offline_after: keys.get("offline_after", Number::<0, 1_000_000>(base.offline_after)).0,
        probe_interval: keys.get("probe_interval", Time::<1, DAY>(base.probe_interval)).0,
        share_reads: keys.get("share_reads", base.share_reads),
        merge_reads: keys.get("merge_reads", base.merge_reads),
        cache: keys.get("cache", OrOff(base.cache.map(Time::<1, DAY>))).0.map(|time| time.0),
        read_ahead: keys.get("read_ahead", base.read_ahead),
        max_block: keys.get("max_block", Number::<1, 125>(base.max_block.into())).0 as u16,
    };
    if profile.read_ahead != ReadAhead::Off {
        let key = |other| if keys.has("read_ahead") { "read_ahead" } else { other };
        let (cache, strict) = (key("cache"), key("strict"));
        if profile.cache.is_none() {
            let cure = "Write one such as cache = \"2s\", or read_ahead = \"off\"";
            keys.mistake(cache, format!("`read_ahead` needs `cache`, the age of the oldest value that a client may get. {cure}"));
        }
        if !profile.strict {
            let cause = "blocks are cut up by their standard sizes, which strict = false gives up";
            keys.mistake(strict, format!("{cause}. Write read_ahead = \"off\" here"));
        }
    }
    if framing == Framing::Rtu && profile.speed.mode.data_bits != 8 && keys.has("mode") {
        keys.mistake("mode", "RTU needs 8 data bits. Write \"8E1\", or set framing = \"ascii\"");
    }
    if profile.merge_reads && !profile.strict {
        let key = if keys.has("merge_reads") { "merge_reads" } else { "strict" };
        let cause =
            "merged reads are cut up by their standard sizes, which strict = false gives up";
        keys.mistake(key, format!("{cause}. Write merge_reads = false here"));
    }
    profile
}
