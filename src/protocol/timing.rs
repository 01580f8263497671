//! How long characters and silences last on a serial line.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

/// The shape of a character, such as 8N1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl Mode {
    pub const DEFAULT: Self = Self { data_bits: 8, parity: Parity::None, stop_bits: 1 };

    fn bits(self) -> u64 {
        u64::from(1 + self.data_bits + u8::from(self.parity != Parity::None) + self.stop_bits)
    }
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "data bits (7 or 8), parity (N, E or O) and stop bits (1 or 2), such as \"8E1\"";
        let text = text.to_ascii_uppercase().replace(['-', ' '], "");
        let &[data @ (b'7' | b'8'), parity, stop @ (b'1' | b'2')] = text.as_bytes() else {
            return Err(EXPECTED);
        };
        Ok(Self {
            data_bits: data - b'0',
            parity: match parity {
                b'N' => Parity::None,
                b'E' => Parity::Even,
                b'O' => Parity::Odd,
                _ => return Err(EXPECTED),
            },
            stop_bits: stop - b'0',
        })
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{}{parity}{}", self.data_bits, self.stop_bits)
    }
}

/// A baud rate with its character shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speed {
    pub baud: u32,
    pub mode: Mode,
}

impl Speed {
    /// How long `characters` occupy the wire.
    pub fn wire_time(self, characters: usize) -> Duration {
        self.time_of(characters as u64 * self.mode.bits())
    }

    /// The silence between frames (the serial guide, section 2.5.1.1). Slaves count it in the
    /// guide's characters of 11 bits, even where the line's have 10.
    pub fn t35(self) -> Duration {
        if self.baud > 19200 {
            Duration::from_micros(1750)
        } else {
            self.time_of(7 * self.mode.bits().max(11)) / 2
        }
    }

    /// The longest that a receiver holds back the first of `bytes`. It hands over at most 32 at once,
    /// or fewer after 4 idle characters, and a slave may leave 1.5 characters between two.
    pub fn lump_time(self, bytes: usize) -> Duration {
        self.wire_time(bytes.min(32) * 5 / 2 + 4)
    }

    fn time_of(self, bits: u64) -> Duration {
        Duration::from_nanos((bits * 1_000_000_000).div_ceil(u64::from(self.baud.max(1))))
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.baud, self.mode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speed(baud: u32, mode: &str) -> Speed {
        let mode = mode.parse().unwrap();
        Speed { baud, mode }
    }

    #[test]
    fn t35_counts_at_least_eleven_bits_and_is_fixed_above_19200() {
        assert_eq!(speed(9600, "8N1").t35().as_micros(), 4010);
        assert_eq!(speed(9600, "8E2").t35().as_micros(), 4375);
        assert_eq!(speed(19200, "8E1").t35().as_micros(), 2005);
        assert_eq!(speed(28800, "8N1").t35().as_micros(), 1750);
    }

    #[test]
    fn wire_time_counts_the_real_character() {
        assert_eq!(speed(9600, "8N1").wire_time(96).as_millis(), 100);
        assert_eq!(speed(9600, "8o2").wire_time(96).as_millis(), 120);
    }

    #[test]
    fn only_real_modes_parse() {
        assert_eq!("7-e-1".parse::<Mode>().unwrap().to_string(), "7E1");
        for text in ["", "9N1", "8X1", "8N3", "8N11", "ü1"] {
            assert!(text.parse::<Mode>().is_err(), "{text}");
        }
    }
}
