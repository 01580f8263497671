//! How a scan asks one address, and what the response says about it.

use std::thread::sleep;
use std::time::Duration;

use super::survey::{Doubt, Whereabouts};
use crate::cli::Failure;
use crate::cli::client::{BusClient, Destination, Response};
use crate::config::{Medium, Profile};
use crate::protocol::exception::{BUSY, PATH_UNAVAILABLE, TARGET_FAILED};
use crate::protocol::timing::Speed;

/// With the request's own time, this covers 247 addresses at 9600 baud in under 30 s.
const SHORT: Duration = Duration::from_millis(90);
/// Twice a port's default `timeout`, so that a slave that needs a longer one is found too.
const LONG: Duration = Duration::from_millis(1500);
/// Leaves room for a round trip over Wi-Fi, and for a converter that waits before it sends a packet.
const SHORT_ON_NETWORK: Duration = Duration::from_millis(300);
/// The four pauses between five tries outlast one default `timeout` of a gateway's port.
const BUSY_PAUSE: Duration = Duration::from_millis(200);

/// What one request brought.
pub enum Sign {
    /// With the exception, if it was one.
    Present(Duration, Option<u8>),
    Absent,
    Unclear(Doubt),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// Enough for most slaves, and little enough to get through all addresses.
    Short,
    Long,
}

pub struct Prober {
    pub to: Destination,
    /// A request fails once another master has been heard.
    pub yields: bool,
}

impl Prober {
    pub fn ask(
        &mut self,
        at: Whereabouts,
        request: &[u8],
        patience: Patience,
    ) -> Result<Sign, Failure> {
        let (response, time) = match &mut self.to {
            // How long a slave may take is the gateway's to say.
            Destination::Gateway(gateway) => gateway.ask(at.address, request)?,
            Destination::Bus(client) => {
                let asked = client.ask(at.address, request, profile(client, at.speed, patience));
                if self.yields && client.master.heard_rival() {
                    return Err(Failure::Rival);
                }
                asked?
            }
        };
        // Any Modbus TCP device may be a gateway, which speaks for units that are absent.
        let forwards = !self.to.medium().has_line();
        Ok(match response {
            Response::Exception(PATH_UNAVAILABLE | TARGET_FAILED) if forwards => Sign::Absent,
            Response::Exception(BUSY) if forwards => {
                sleep(BUSY_PAUSE);
                Sign::Unclear(Doubt::Busy)
            }
            Response::Exception(code) => Sign::Present(time, Some(code)),
            Response::Normal(_) => Sign::Present(time, None),
            Response::Silence | Response::Broadcast => Sign::Absent,
            Response::Damaged => Sign::Unclear(Doubt::Damaged),
        })
    }

    /// The addresses whose replies came too late, since the last call.
    pub fn overheard(&mut self) -> Vec<u8> {
        match &mut self.to {
            Destination::Gateway(_) => Vec::new(),
            Destination::Bus(client) => client.master.overheard(),
        }
    }
}

fn profile(client: &BusClient, speed: Option<Speed>, patience: Patience) -> Profile {
    let defaults = Profile::clone(&client.bus.defaults);
    let speed = speed.unwrap_or(defaults.speed);
    let (short, long) = match client.bus.link.medium() {
        Medium::Serial => (SHORT, LONG),
        Medium::RtuOverTcp | Medium::Tcp => (SHORT_ON_NETWORK, defaults.timeout),
    };
    // A slave cannot answer before t3.5, which is long on a slow line.
    let short = client.timeout.unwrap_or(short.max(3 * speed.t35()));
    let timeout = if patience == Patience::Long { long.max(short) } else { short };
    // The search does its own asking again.
    Profile { speed, timeout, late_window: Some(SHORT), retries: 0, ..defaults }
}

/// How long it takes to ask `count` addresses if no slave answers.
pub fn duration(
    client: &BusClient,
    request: &[u8],
    count: usize,
    speed: Option<Speed>,
) -> Duration {
    let [short, long] = [Patience::Short, Patience::Long].map(|it| profile(client, speed, it));
    let size = client.bus.framing.encode(1, request).len();
    let sending = speed.map_or(Duration::ZERO, |speed| speed.wire_time(size));
    (sending + short.timeout) * count.saturating_sub(1) as u32 + long.timeout
}
