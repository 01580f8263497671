//! The flags that say what a scan asks, for `scan` and `setup`.

use super::search::Search;
use crate::cli::Failure;
use crate::cli::client::{Destination, values};
use crate::config::{Bus, Medium, Ranges};
use crate::protocol::Framing;
use crate::protocol::request::{Table, simple};
use crate::protocol::timing::{Mode, Parity, Speed};

/// The most common first.
const COMMON_BAUDS: [u32; 8] = [9600, 19200, 38400, 115_200, 57600, 4800, 2400, 1200];

#[derive(clap::Args)]
#[group(skip)]
pub struct SearchOptions {
    /// The units or addresses to ask, such as 1-10,100
    #[arg(short, long, alias = "unit", value_name = "RANGES", default_value = "1-247", value_parser = values::units)]
    units: Ranges,
    /// On a port, try the common baud rates, each with no, even and odd parity
    #[arg(long)]
    search: bool,
    /// On a port, try these baud rates, such as 9600,14400
    #[arg(long, value_name = "RATES", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(50..=12_000_000))]
    bauds: Vec<u32>,
    /// On a port, try these modes, such as 8N1,8E1
    #[arg(long, value_delimiter = ',')]
    modes: Vec<Mode>,
    /// The table to read, for slaves that ignore what they do not have
    #[arg(long, default_value = "holding", ignore_case = true)]
    pub table: Table,
    /// The offset to read
    #[arg(long, default_value_t = 0, value_parser = values::offset)]
    pub offset: u16,
}

impl SearchOptions {
    /// Works out what to ask there.
    pub fn search(&self, to: &Destination) -> Result<Search, Failure> {
        self.check_units(to.medium() == Medium::Tcp)?;
        let speeds = match to.bus() {
            Some(client) => self.speeds(&client.bus, false)?,
            None => vec![None],
        };
        let (units, request) =
            (self.units.units().collect(), simple(self.table as u8, self.offset, 1));
        Ok(Search { units, request, speeds, is_for_speed: false })
    }

    pub fn names_speeds(&self) -> bool {
        self.search || !self.bauds.is_empty() || !self.modes.is_empty()
    }

    pub fn check_units(&self, zero_is_a_unit: bool) -> Result<(), Failure> {
        if self.units.contains(0) && !zero_is_a_unit {
            let message =
                "unit 0 is the broadcast, except on a tcp:// device. Write --units within 1-255";
            return Err(Failure::Usage(message.to_owned()));
        }
        Ok(())
    }

    /// The bus's own speed comes first, where it is among them. On the network, one `None`.
    /// If the speed `is_unknown` and no flag says which to try, the common ones are tried.
    pub fn speeds(&self, bus: &Bus, is_unknown: bool) -> Result<Vec<Option<Speed>>, Failure> {
        if bus.link.medium().is_network() {
            let message = "only the device itself can change the speed of a line behind it. \
                           Leave out --search, --bauds and --modes";
            return if self.names_speeds() {
                Err(Failure::Usage(message.to_owned()))
            } else {
                Ok(vec![None])
            };
        }
        let (own, search) = (bus.defaults.speed, self.search || is_unknown && !self.names_speeds());
        let parities = [Parity::None, Parity::Even, Parity::Odd];
        let common_modes = parities.map(|parity| Mode { parity, stop_bits: 1, ..own.mode });
        let bauds = choices(&self.bauds, own.baud, search.then_some(&COMMON_BAUDS));
        let modes = choices(&self.modes, own.mode, search.then_some(&common_modes));
        if bus.framing == Framing::Rtu && modes.iter().any(|mode| mode.data_bits != 8) {
            let message = "RTU needs 8 data bits. Change --modes, or add --set framing=ascii";
            return Err(Failure::Usage(message.to_owned()));
        }
        let with_bauds = |&mode| bauds.iter().map(move |&baud| Some(Speed { baud, mode }));
        Ok(modes.iter().flat_map(with_bauds).collect())
    }
}

/// What was `given`, or else the bus's `own` value and then the `common` ones.
fn choices<T: Copy + PartialEq, const N: usize>(
    given: &[T],
    own: T,
    common: Option<&[T; N]>,
) -> Vec<T> {
    let others = common.into_iter().flatten().copied().filter(|value| *value != own);
    if given.is_empty() { [own].into_iter().chain(others).collect() } else { given.to_vec() }
}
