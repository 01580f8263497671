//! mbusd's settings to the text of a configuration, with a comment at each difference.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use super::parse::{Mbusd, Trx, excerpt};
use crate::cli::output::quoted;
use crate::config::{Keyword, Polarity, show_duration};

/// Of the comments' text, so that their lines fit 100 columns.
const WIDTH: usize = 96;
/// The default of `address` under `[http]`.
const HTTP_PORT: u16 = 9502;

#[derive(Default)]
pub struct Translation {
    pub text: String,
    /// What the user must look at. The text has these too.
    pub warnings: Vec<String>,
}

pub fn translate(mbusd: &Mbusd) -> Translation {
    let mut out = Translation::default();
    out.comment(if mbusd.has_command_line {
        "Imported from mbusd."
    } else {
        "Imported from mbusd's file. If mbusd has flags too, import again with those after the file."
    });
    mbusd.surprises.iter().for_each(|(_, surprise)| out.warn(surprise));
    out.listener(mbusd);
    out.table("bus.main");
    out.device(mbusd);
    out.plain("baud", mbusd.speed);
    out.quoted("mode", mbusd.mode);
    out.direction(mbusd);
    out.requests(mbusd);
    out.log(mbusd);
    out
}

impl Translation {
    fn listener(&mut self, mbusd: &Mbusd) {
        self.table("listener.main");
        self.quoted("address", SocketAddr::new(mbusd.address, mbusd.port));
        self.comment("At the limit, a newcomer takes an idle client's place. mbusd refuses it.");
        self.plain("max_clients", mbusd.maxconn);
        match mbusd.timeout {
            0 => self.quoted("idle_timeout", "off"),
            seconds => self.quoted("idle_timeout", format!("{seconds}s")),
        }
        self.table("http");
        self.comment("The status page and metrics, which mbusd lacks. \"off\" closes them.");
        let port = HTTP_PORT + u16::from(mbusd.port == HTTP_PORT);
        self.quoted("address", SocketAddr::new(mbusd.address, port));
    }

    /// mbusd's service template takes the device from its instance's name, whatever the file says.
    fn device(&mut self, mbusd: &Mbusd) {
        let named = mbusd.instance.as_ref().map(|name| format!("/dev/{name}"));
        let device = named.as_deref().or(mbusd.device.as_deref()).unwrap_or("/dev/ttyS0");
        match (&named, mbusd.device.as_deref()) {
            (Some(_), Some(written)) if written != device => self.warn(format!(
                "the file says {}, but mbusd@.service uses {device}, from the file's name. If \
                 mbusd is started in another way, change `device`",
                excerpt(written)
            )),
            (Some(_), None) => self.comment("From the file's name, as mbusd@.service takes it."),
            (None, None) => self.warn("the set-up names no device, so `device` is mbusd's default"),
            _ => {}
        }
        self.quoted("device", device);
    }

    fn direction(&mut self, mbusd: &Mbusd) {
        let mut trx = mbusd.trx_control;
        if matches!(trx, Trx::Sysfs(_)) && mbusd.trx_sysfile.is_empty() {
            self.warn("`trx_control` asks for sysfs, but with no `trx_sysfile` it does nothing");
            trx = Trx::Automatic;
        }
        let polarity = match (trx, mbusd.enable_rs485) {
            (Trx::Automatic, false) => return self.quoted("direction", "auto"),
            (Trx::Automatic | Trx::Rts(_), true) => return self.kernel(trx),
            (Trx::Rts(polarity), false) => {
                self.quoted("direction", "rts");
                polarity
            }
            (Trx::Sysfs(polarity), _) => {
                self.gpio(mbusd);
                polarity
            }
        };
        self.quoted("direction_polarity", polarity.word());
        self.comment("mbusd switches the driver on 35 bit times early. Few boards need that.");
        let lead = Duration::from_micros((35_000_000 / mbusd.speed).min(100_000).into());
        self.quoted("delay_before_send", show_duration(lead));
    }

    fn kernel(&mut self, trx: Trx) {
        if matches!(trx, Trx::Rts(_)) {
            self.warn(
                "`enable_rs485` and `trx_control` both switch RTS. The kernel does it here; to \
                 follow `trx_control`, write direction = \"rts\"",
            );
        }
        self.quoted("direction", "kernel");
        self.comment(
            "mbusd keeps the polarity and delays that the device tree gave the port. If it sets \
             any, repeat them in direction_polarity, delay_before_send and delay_after_send.",
        );
        let inverted = matches!(trx, Trx::Rts(Polarity::Inverted));
        let polarity = if inverted { Polarity::Inverted } else { Polarity::Normal };
        self.quoted("direction_polarity", polarity.word());
    }

    fn gpio(&mut self, mbusd: &Mbusd) {
        let file = excerpt(&mbusd.trx_sysfile);
        if mbusd.enable_rs485 {
            self.warn("a bus has one direction control, so `enable_rs485` is left out");
        }
        self.quoted("direction", "gpio");
        self.warn(
            "sysfs GPIO becomes `gpio`, the character device. Unexport the pin, and remove \
             whatever exports it at boot, or the line stays busy",
        );
        match header_pin(&mbusd.trx_sysfile) {
            Some(pin) => {
                self.comment(format!(
                    "A Raspberry Pi's name for {file}. On another board, ask `gpioinfo`."
                ));
                self.quoted("gpio_line", format!("GPIO{pin}"));
            }
            // A guess could switch a relay. No board has this name, so the port stays shut.
            None => {
                self.warn(format!(
                    "{file} does not say which line it is. Set `gpio_line` to the name that \
                     `gpioinfo` shows for the line in use by sysfs"
                ));
                self.quoted("gpio_line", "CHANGE-ME");
            }
        }
    }

    fn requests(&mut self, mbusd: &Mbusd) {
        self.quoted("timeout", format!("{}ms", mbusd.wait));
        self.comment(
            "mbusd's `pause`. Most slaves need only the standard's 3.5 characters: remove `gap`, \
             and the line carries more requests.",
        );
        self.quoted("gap", format!("{}ms", mbusd.pause));
        self.quoted("turnaround", format!("{}ms", mbusd.pause));
        self.comment(
            "Writes are not retried: one whose reply was lost would act twice. To retry them as \
             mbusd does, set retry_writes = true.",
        );
        self.plain("retries", mbusd.retries);
        self.plain("retry_silence", true);
        self.comment("A read from unit 0 gets exception 0A. mbusd puts it on the line.");
        self.quoted("broadcast", if mbusd.replyonbroadcast { "acknowledge" } else { "silent" });
        self.comment("Every coil and input, as in mbusd.");
        self.quoted("bit_offsets", "0-65535");
        self.comment("These defaults differ from mbusd too:");
        for difference in [
            "- A damaged reply ends in exception 0B, not 04.",
            "- Requests and replies must have standard sizes. strict = false lifts that.",
            "- After 3 timeouts, reads of a slave fail at once until it answers a probe. \
             offline_after = 0 always asks.",
            "- A request that waits 3 s for the line gets exception 06. queue_timeout sets that.",
        ] {
            self.comment(difference);
        }
    }

    fn log(&mut self, mbusd: &Mbusd) {
        self.table("log");
        let file = mbusd.logfile.as_deref().unwrap_or("a file");
        self.comment(format!(
            "The log goes to the journal (journalctl -u rtugate), not to {file}."
        ));
        let level = match mbusd.loglevel {
            0 => "error",
            1 => "warn",
            2 => "info",
            3..=8 => "debug",
            _ => "trace",
        };
        self.quoted("level", level);
    }

    fn table(&mut self, name: &str) {
        self.text += &format!("\n[{name}]\n");
    }

    fn plain(&mut self, key: &str, value: impl Display) {
        self.text += &format!("{key} = {value}\n");
    }

    fn quoted(&mut self, key: &str, value: impl Display) {
        self.plain(key, quoted(value));
    }

    fn comment(&mut self, text: impl Display) {
        let mut line = "#".to_owned();
        for word in text.to_string().split_whitespace() {
            if line.len() + word.len() >= WIDTH {
                self.text += &(line + "\n");
                line = "#".to_owned();
            }
            line = line + " " + word;
        }
        self.text += &(line + "\n");
    }

    fn warn(&mut self, text: impl Display) {
        self.comment(format!("Check: {text}."));
        self.warnings.push(text.to_string());
    }
}

/// The Raspberry Pi header pin behind `.../gpioN/value`. Up to the Pi 4, sysfs counts the pins from
/// 0, or from 512 since Linux 6.6. The Pi 5's base differs from kernel to kernel.
fn header_pin(file: &str) -> Option<u32> {
    let folder = file.strip_suffix("/value")?.rsplit('/').next()?;
    match folder.strip_prefix("gpio")?.parse().ok()? {
        number @ (2..=27 | 514..=539) => Some(number % 512),
        _ => None,
    }
}
