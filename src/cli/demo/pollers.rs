//! The demo's own clients, which give the status page and the metrics something to show.

use std::io;
use std::net::SocketAddr;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::cli::client::GatewayClient;
use crate::protocol::request::simple;
use crate::sim::faults::{DEAD, SLOW};

/// One connection, which sends its reads once in each period.
struct DemoClient {
    start_ms: u64,
    period_ms: u64,
    /// Unit, function, offset and count.
    reads: &'static [(u8, u8, u16, u16)],
}

/// Together they take about 15% of the line.
static SOUND: [DemoClient; 2] = [
    DemoClient {
        start_ms: 0,
        period_ms: 1000,
        reads: &[(1, 1, 0, 4), (2, 2, 0, 12), (5, 2, 0, 64)],
    },
    DemoClient { start_ms: 150, period_ms: 1000, reads: &[(3, 3, 1, 1), (4, 4, 0, 8)] },
];

/// They start so that the slow slave's late replies fall between the other polls.
static FAULTY: [DemoClient; 2] = [
    DemoClient { start_ms: 300, period_ms: 1000, reads: &[(DEAD, 1, 0, 4)] },
    DemoClient { start_ms: 500, period_ms: 2000, reads: &[(SLOW, 4, 0, 2)] },
];

/// Polls the gateway until the process ends.
pub fn start(gateway: SocketAddr, faults: bool) -> io::Result<()> {
    for client in SOUND.iter().chain(FAULTY.iter().filter(|_| faults)) {
        thread::Builder::new().name("demo-client".to_owned()).spawn(move || client.run(gateway))?;
    }
    Ok(())
}

impl DemoClient {
    fn run(&self, gateway: SocketAddr) {
        sleep(Duration::from_millis(self.start_ms));
        let (start, mut connection) = (Instant::now(), None);
        loop {
            connection =
                connection.or_else(|| GatewayClient::connect(&gateway.to_string(), None).ok());
            for &(unit, function, offset, count) in self.reads {
                // Failures are the gateway's to show.
                let _ =
                    connection.as_mut().map(|it| it.ask(unit, &simple(function, offset, count)));
            }
            let spent_ms = start.elapsed().as_millis() as u64 % self.period_ms;
            sleep(Duration::from_millis(self.period_ms - spent_ms));
        }
    }
}
