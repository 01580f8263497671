//! `rtugate health`

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hyper::StatusCode;
use tokio::time::timeout;

use super::settings::Settings;
use super::{Failure, doctor, net, print};
use crate::config::{Config, Link};

/// Less than the time that the Dockerfile gives its health check.
const PATIENCE: Duration = Duration::from_secs(3);
/// A device that hangs up when it is idle has no connection for up to a second (`link/tcp/backoff.rs`).
const RECONNECT: Duration = Duration::from_millis(1200);

pub fn run(settings: &Settings) -> Result<(), Failure> {
    // Docker gives a health check only the exit codes 0 and 1.
    let config = settings.sources().load().map_err(|error| Failure::Runtime(error.to_string()))?;
    let health = match config.http.address {
        Some(address) => net::runtime()?.block_on(async {
            let address = net::reachable(address);
            let silent =
                format!("no answer from {address} within {PATIENCE:?}. Restart the gateway");
            timeout(PATIENCE, ask(address)).await.unwrap_or(Err(silent))
        }),
        None => look(&config),
    };
    health.map_err(Failure::Runtime)?;
    print("ok\n")
}

async fn ask(address: SocketAddr) -> Result<(), String> {
    const CURE: &str = "Start the gateway, or give this command the settings that it runs with";
    let response = net::get(address, "/healthz").await;
    let response = response.map_err(|why| format!("no answer from {address}: {why}. {CURE}"))?;
    match (response.status(), net::text(response.into_body()).await.as_deref()) {
        (StatusCode::OK, Some("ok")) => Ok(()),
        (StatusCode::SERVICE_UNAVAILABLE, Some(why)) => {
            Err(format!("{why}. The gateway's log says why"))
        }
        _ => Err(format!("what answers at {address} is not rtugate. {CURE}")),
    }
}

/// What /healthz would say, seen from outside. Connecting to a listener could evict a client.
fn look(config: &Config) -> Result<(), String> {
    let buses = config.buses.iter().map(|bus| (&bus.name, bus.link.clone()));
    let listeners = config.listeners.iter().filter_map(|listener| {
        Some((&listener.name, Link::Serial(listener.serial.as_ref()?.port.clone())))
    });
    for (name, link) in buses.chain(listeners) {
        let start = Instant::now();
        while !doctor::has_gateway(&link) {
            if !link.medium().is_network() || start.elapsed() > RECONNECT {
                return Err(format!(
                    "port not open: {name}. No gateway is seen to have {link}. See its log; with \
                     HTTP off, run this command as root or as the gateway's user"
                ));
            }
            sleep(RECONNECT / 10);
        }
    }
    Ok(())
}
