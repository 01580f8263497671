//! Finds the GPIO line that enables the line driver, and claims it.

use std::path::Path;

use gpiocdev::line::Value;
use gpiocdev::{Chip, Request};

use super::PortFault;
use crate::config::{Gpio, GpioLine, Polarity};

/// Older Pi kernels name these lines by their other function, and newer ones `GPIO` and the offset.
const OLD_PI_NAMES: [(u32, &str); 8] = [
    (2, "SDA1"),
    (3, "SCL1"),
    (4, "GPIO_GCLK"),
    (7, "SPI_CE1_N"),
    (8, "SPI_CE0_N"),
    (9, "SPI_MISO"),
    (10, "SPI_MOSI"),
    (11, "SPI_SCLK"),
];

/// The names of a chip's lines, by offset.
pub fn line_names(chip: &Path) -> gpiocdev::Result<Vec<String>> {
    Chip::from_path(chip)?.line_info_iter()?.map(|info| Ok(info?.name)).collect()
}

/// The chip and offset of the line `name`, given each chip's [`line_names`]. Failing that, of a Pi's
/// line under its other name, so that a change of kernel does not stop the bus.
pub fn find_line<'a, C>(chips: &'a [(C, Vec<String>)], name: &str) -> Option<(&'a C, u32)> {
    let lines =
        || chips.iter().flat_map(|(chip, names)| (0..).zip(names).map(move |line| (chip, line)));
    let is_renamed = |offset, found: &str| {
        OLD_PI_NAMES.iter().filter(|(at, _)| *at == offset).any(|(_, old)| {
            let new = format!("GPIO{offset}");
            (found, name) == (old, &new) || (found, name) == (&new, old)
        })
    };
    lines()
        .find(|(_, (_, found))| *found == name)
        .or_else(|| lines().find(|(_, (offset, found))| is_renamed(*offset, found)))
        .map(|(chip, (offset, _))| (chip, offset))
}

/// Leaves the line driver released.
pub fn claim(gpio: &Gpio, polarity: Polarity) -> Result<Request, PortFault> {
    let (chip, offset) = match &gpio.line {
        GpioLine::Offset(offset) => gpio.chip.clone().map(|chip| (chip, *offset)),
        GpioLine::Name(name) => {
            let chips = match &gpio.chip {
                Some(chip) => vec![(chip.clone(), line_names(chip).map_err(failure)?)],
                None => (gpiocdev::chip::chips().unwrap_or_default().into_iter())
                    .filter_map(|chip| line_names(&chip).ok().map(|names| (chip, names)))
                    .collect(),
            };
            find_line(&chips, name).map(|(chip, offset)| (chip.clone(), offset))
        }
    }
    .ok_or_else(|| failure("no chip that this user may open has a line of that name"))?;
    let mut builder = Request::builder();
    builder.on_chip(chip).with_consumer("rtugate").with_line(offset).as_output(Value::Inactive);
    if polarity == Polarity::Inverted {
        builder.as_active_low();
    }
    builder.request().map_err(failure)
}

pub fn failure(error: impl ToString) -> PortFault {
    PortFault::Gpio(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(chips: &[&str], name: &str) -> Option<(usize, u32)> {
        let names = chips.iter().map(|names| names.split(' ').map(str::to_owned).collect());
        let chips: Vec<(usize, Vec<String>)> = names.enumerate().collect();
        find_line(&chips, name).map(|(chip, offset)| (*chip, offset))
    }

    const OLD: &str = "ID_SDA ID_SCL SDA1 SCL1 GPIO_GCLK GPIO5";
    const NEW: &str = "ID_SDA ID_SCL GPIO2 GPIO3 GPIO4 GPIO5";

    #[test]
    fn a_pis_line_is_found_by_its_old_or_new_name_under_either_kernel() {
        for kernel in [OLD, NEW] {
            for (name, offset) in [("GPIO4", 4), ("GPIO_GCLK", 4), ("GPIO2", 2), ("GPIO5", 5)] {
                assert_eq!(found(&["BT_ON", kernel], name), Some((1, offset)));
            }
            assert_eq!(found(&[kernel], "GPIO6"), None);
        }
    }

    #[test]
    fn the_exact_name_comes_first_and_a_namesake_at_another_offset_is_left_alone() {
        assert_eq!(found(&[OLD, "GPIO4"], "GPIO4"), Some((1, 0)));
        assert_eq!(found(&["SDA1 SCL1 LED"], "GPIO2"), None);
    }
}
