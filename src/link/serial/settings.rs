//! Sets a port's speed and character shape, and reads them back: drivers fail silently.

use std::os::fd::BorrowedFd;

use rustix::termios::{
    ControlModes as Control, InputModes as Input, OptionalActions, SpecialCodeIndex, Termios,
    tcgetattr, tcsetattr,
};

use super::{PortFault, sys};
use crate::config::{self, Direction, Polarity};
use crate::protocol::timing::{Mode, Parity, Speed};

/// The major device numbers of ptys.
const PTY: std::ops::RangeInclusive<u32> = 136..=143;

pub fn apply(fd: BorrowedFd<'_>, wanted: Speed, config: &config::Port) -> Result<(), PortFault> {
    let mut termios = tcgetattr(fd)?;
    termios.make_raw();
    // With INPCK, a character with a bad parity or stop bit becomes 00. ftdi_sio and pl2303 mark
    // a whole USB packet for one such character, so noise just before a reply would wipe the
    // reply out. Without parity there is nothing to gain for that: the checksum judges the bytes.
    termios.input_modes = Input::empty();
    termios.input_modes.set(Input::INPCK, wanted.mode.parity != Parity::None);
    // With this, a read of 0 bytes can only mean that the device has gone.
    termios.special_codes[SpecialCodeIndex::VMIN] = 1;
    termios.special_codes[SpecialCodeIndex::VTIME] = 0;
    let Mode { data_bits, parity, stop_bits } = wanted.mode;
    let control = &mut termios.control_modes;
    control.remove(Control::CSIZE | Control::CRTSCTS | Control::CMSPAR);
    control.insert(Control::CREAD | Control::CLOCAL);
    control.insert(if data_bits == 7 { Control::CS7 } else { Control::CS8 });
    control.set(Control::PARENB, parity != Parity::None);
    control.set(Control::PARODD, parity == Parity::Odd);
    control.set(Control::CSTOPB, stop_bits == 2);
    // Closing drops RTS, which with inverted polarity would leave the line driver on.
    let inverted = config.direction == Direction::Rts && config.polarity == Polarity::Inverted;
    control.set(Control::HUPCL, !inverted);
    termios.set_speed(wanted.baud)?;
    match tcsetattr(fd, OptionalActions::Now, &termios) {
        Ok(()) | Err(rustix::io::Errno::INVAL) => {}
        Err(errno) => return Err(errno.into()),
    }
    check(wanted, speed_of(&tcgetattr(fd)?), is_pty(fd))?;
    sys::sc16is7xx_baud_base(fd).map_or(Ok(()), |base| check_divisor(wanted, base))
}

pub fn is_pty(fd: BorrowedFd<'_>) -> bool {
    rustix::fs::fstat(fd).is_ok_and(|file| PTY.contains(&rustix::fs::major(file.st_rdev)))
}

fn speed_of(termios: &Termios) -> Speed {
    let control = termios.control_modes;
    let mode = Mode {
        data_bits: if control & Control::CSIZE == Control::CS7 { 7 } else { 8 },
        parity: match (control.contains(Control::PARENB), control.contains(Control::PARODD)) {
            (false, _) => Parity::None,
            (true, false) => Parity::Even,
            (true, true) => Parity::Odd,
        },
        stop_bits: if control.contains(Control::CSTOPB) { 2 } else { 1 },
    };
    Speed { baud: termios.output_speed(), mode }
}

/// Some drivers report the rate that their divisor gives. The serial guide lets a receiver be 2% off.
fn check(wanted: Speed, found: Speed, is_pty: bool) -> Result<(), PortFault> {
    let near = wanted.baud.abs_diff(found.baud) <= wanted.baud / 50;
    if near && (is_pty || wanted.mode == found.mode) {
        Ok(())
    } else {
        Err(PortFault::Speed { wanted, found })
    }
}

/// sc16is7xx rounds its divisor down, and reports the rate that was asked for. Only a rate that
/// cannot work is refused: at 4% off, the stop bit is sampled at its very edge.
fn check_divisor(wanted: Speed, baud_base: u32) -> Result<(), PortFault> {
    let baud = baud_base / (baud_base / wanted.baud).max(1);
    if wanted.baud.abs_diff(baud) <= wanted.baud / 25 {
        Ok(())
    } else {
        Err(PortFault::Speed { wanted, found: Speed { baud, ..wanted } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speed(baud: u32, mode: &str) -> Speed {
        Speed { baud, mode: mode.parse().unwrap() }
    }

    #[test]
    fn an_sc16is7xx_is_judged_by_the_rate_that_its_crystal_gives() {
        let base = 14_745_600 / 16;
        let (wanted, found) = (speed(256_000, "8N1"), speed(307_200, "8N1"));
        assert_eq!(check_divisor(wanted, base), Err(PortFault::Speed { wanted, found }));
        assert!(check_divisor(speed(1_000_000, "8N1"), base).is_err());
        for baud in [50, 1200, 9600, 14_400, 115_200, 128_000, 921_600] {
            assert_eq!(check_divisor(speed(baud, "8N1"), base), Ok(()));
        }
    }

    #[test]
    fn a_driver_that_keeps_another_rate_or_drops_parity_is_refused() {
        assert!(check(speed(250_000, "8N1"), speed(9600, "8N1"), false).is_err());
        assert!(check(speed(250_000, "8N1"), speed(9600, "8N1"), true).is_err());
        assert!(check(speed(9600, "8E1"), speed(9600, "8N1"), false).is_err());
    }

    #[test]
    fn a_divisors_rounding_and_a_ptys_lack_of_parity_are_accepted() {
        assert!(check(speed(256_000, "8N1"), speed(255_319, "8N1"), false).is_ok());
        assert!(check(speed(9600, "7E1"), speed(9600, "8N1"), true).is_ok());
    }
}
