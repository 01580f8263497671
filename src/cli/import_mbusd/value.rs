//! The text of one setting, read as mbusd reads it.

use std::ops::RangeInclusive;

use super::parse::{Trx, excerpt};
use crate::config::Polarity;

pub struct MbusdValue<'a> {
    pub key: &'a str,
    pub text: &'a str,
    /// What mbusd makes of the text, if that is not what it seems to say.
    pub taken_as: Option<String>,
}

impl MbusdValue<'_> {
    pub fn wrong(&self, wanted: &str) -> String {
        let comment =
            if self.text.contains('#') { ", with comments on their own lines" } else { "" };
        format!("`{}` cannot be `{}`. Write {wanted}{comment}", self.key, excerpt(self.text))
    }

    /// The text without a trailing comment, which mbusd's numbers happen to survive.
    fn meant(&self) -> &str {
        self.text.split('#').next().unwrap_or_default().trim()
    }

    pub fn device(&self) -> Result<String, String> {
        let plain = !self.text.contains(|c: char| c.is_control() || c.is_whitespace());
        let device = (plain && self.text.starts_with('/')).then(|| self.text.to_owned());
        device.ok_or_else(|| self.wrong("a full path without quotes, as /dev/ttyUSB0"))
    }

    pub fn number(&mut self, allowed: RangeInclusive<u32>) -> Result<u32, String> {
        let meant = self.meant().to_lowercase();
        // mbusd refuses to start on a speed that is not all digits, so there is no reading to keep.
        let whole = self.key != "speed" || meant.chars().all(|c| c.is_ascii_hexdigit() || c == 'x');
        let number = leading_number(&meant).filter(|number| whole && allowed.contains(number));
        let wanted = format!("a whole number from {} to {}", allowed.start(), allowed.end());
        let number = number.ok_or_else(|| self.wrong(&wanted))?;
        let hex = meant.strip_prefix("0x").and_then(|hex| u32::from_str_radix(hex, 16).ok());
        if hex.or(meant.parse().ok()) != Some(number) {
            self.taken_as = Some(number.to_string());
        }
        Ok(number)
    }

    /// Only `y` and `yes` are true, and nothing is a mistake.
    pub fn flag(&mut self) -> bool {
        let flag = matches!(&*self.text.to_lowercase(), "y" | "yes");
        if !flag
            && !matches!(&*self.meant().to_lowercase(), "" | "n" | "no" | "0" | "false" | "off")
        {
            self.taken_as = Some("no".to_owned());
        }
        flag
    }

    pub fn trx(&self) -> Result<Trx, String> {
        Ok(match &*self.text.to_lowercase() {
            "addc" => Trx::Automatic,
            "rts" | "rts_1" => Trx::Rts(Polarity::Normal),
            "rts_0" => Trx::Rts(Polarity::Inverted),
            "sysfs_1" => Trx::Sysfs(Polarity::Normal),
            "sysfs_0" => Trx::Sysfs(Polarity::Inverted),
            _ => return Err(self.wrong("addc, rts, rts_0, rts_1, sysfs_0 or sysfs_1")),
        })
    }
}

/// Reads as C does: hex after `0x`, octal after `0`, and up to the first thing that is no digit.
fn leading_number(text: &str) -> Option<u32> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (digits, radix) = match text.strip_prefix("0x") {
        Some(digits) => (digits, 16),
        None => (text, if text.starts_with('0') { 8 } else { 10 }),
    };
    match digits.split(|c: char| !c.is_digit(radix)).next() {
        Some("") | None => Some(0),
        Some(digits) => u32::from_str_radix(digits, radix).ok(),
    }
}
