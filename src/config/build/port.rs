//! The keys of a serial port, which a bus or a listener may have.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::declare::works_only_with;
use crate::config::keys::SpeedKeys;
use crate::config::{Direction, Gpio, GpioLine, KeyReader, Port};
use crate::protocol::timing::Speed;

pub fn speed(keys: &mut KeyReader<'_>) -> Speed {
    let SpeedKeys { baud, mode } = SpeedKeys::read(keys);
    Speed { baud, mode }
}

pub fn port(keys: &mut KeyReader<'_>, device: PathBuf, speed: Speed) -> Port {
    let direction = Port::direction(keys);
    if direction == Direction::Auto {
        let switched = ["direction_polarity", "delay_before_send", "delay_after_send"];
        keys.refuse(switched, &works_only_with("direction = \"kernel\", \"rts\" or \"gpio\""));
    }
    let polarity = Port::direction_polarity(keys);
    let mut port = Port::read(keys, device, speed, direction, polarity, None);
    if direction == Direction::Kernel {
        demand_milliseconds(keys, "delay_before_send", port.delay_before_send);
        demand_milliseconds(keys, "delay_after_send", port.delay_after_send);
    }
    if direction == Direction::Gpio {
        port.gpio = gpio(keys);
    } else {
        keys.refuse(["gpio_chip", "gpio_line"], &works_only_with("direction = \"gpio\""));
    }
    port
}

fn demand_milliseconds(keys: &mut KeyReader<'_>, key: &str, delay: Duration) {
    if !delay.subsec_nanos().is_multiple_of(1_000_000) {
        let next = delay.as_millis() + 1;
        keys.mistake(key, format!("the kernel counts whole milliseconds. Write \"{next}ms\""));
    }
}

fn gpio(keys: &mut KeyReader<'_>) -> Option<Gpio> {
    let line = Port::gpio_line(keys)?;
    if matches!(line, GpioLine::Offset(_)) && !keys.has("gpio_chip") {
        keys.missing("gpio_chip", "\"/dev/gpiochip0\"");
    }
    let chip = Port::gpio_chip(keys).map(|chip| Path::new("/dev").join(chip));
    Some(Gpio { chip, line })
}
